"""Writes one simulated subject's raw files."""

from vigilflow.datasets.simulator import simulate_subject
from vigilflow.pipeline.jobs import running

with running(globals()["snakemake"]) as job:
    folder, subject = job.folder(job.output[0]), job.wildcards.subject
    options, seed = job.params.settings["dataset"], job.params.settings["seed"]
    simulate_subject(folder, subject, options["sessions"], options["duration_s"], seed, job.config)
