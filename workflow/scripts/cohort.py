"""Joins a data set's tables of epochs."""

from vigilflow.io.store import read_tables
from vigilflow.pipeline.jobs import running

with running(globals()["snakemake"]) as job:
    job.write(read_tables(job.input), job.output[0])
