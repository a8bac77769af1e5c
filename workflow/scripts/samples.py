"""Writes the samples that detectors on signals take."""

from vigilflow.datasets.epochs import store_windows
from vigilflow.pipeline.jobs import running

with running(globals()["snakemake"]) as job:
    pairs = zip(job.input, job.params.subjects, strict=True)
    subjects = [(path, entries, epoch_s) for path, (entries, epoch_s) in pairs]
    store_windows(job.folder(job.output.folder), subjects, job.params.samples)
