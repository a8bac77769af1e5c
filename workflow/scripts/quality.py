"""Gathers what the cleaning marked in every channel."""

from vigilflow.io.store import read_table
from vigilflow.pipeline.jobs import running
from vigilflow.signals.quality import COLUMNS, stack_subject_tables

with running(globals()["snakemake"]) as job:
    subjects = zip(job.params.datasets, job.input, strict=True)
    tables = ((name, origin, read_table(path)) for (name, origin), path in subjects)
    job.write(stack_subject_tables(tables, COLUMNS), job.output[0])
