from vigilflow.io.store import read_table
from vigilflow.pipeline.jobs import running
from vigilflow.signals.quality import COLUMNS, stack_subject_tables

with running(globals()["snakemake"]) as job:
    owners = [(name, origin) for name, origin, count in job.params.datasets for _ in range(count)]
    tables = ((*owner, read_table(path)) for owner, path in zip(owners, job.input, strict=True))
    job.write(stack_subject_tables(tables, COLUMNS), job.output[0])
