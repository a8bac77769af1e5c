"""Counts what the cleaning marked in the epochs of each class."""

from vigilflow.io.store import read_table
from vigilflow.pipeline.jobs import running
from vigilflow.signals.quality import CLASS_COLUMNS, flag_fractions_by_class, stack_subject_tables

with running(globals()["snakemake"]) as job:
    files = zip(job.input.quality, job.input.stretches, job.input.epochs, strict=True)
    tables = []
    for (name, origin, epoch_s), paths in zip(job.params.datasets, files, strict=True):
        quality, stretches, epochs = map(read_table, paths)
        tables.append((name, origin, flag_fractions_by_class(quality, stretches, epochs, epoch_s)))
    job.write(stack_subject_tables(tables, CLASS_COLUMNS), job.output[0])
