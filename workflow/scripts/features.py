"""Computes one subject's table of epochs from their cleaned signals."""

from vigilflow.config.settings import Features
from vigilflow.datasets.epochs import subject_epochs
from vigilflow.pipeline.jobs import running

with running(globals()["snakemake"]) as job:
    options, features = job.params.settings["dataset"], Features.of(job.params.settings["features"])
    job.write(subject_epochs(job.cleaned, job.params.entries, options, features), job.output.epochs)
