"""Lists every input file with its checksum."""

from vigilflow.io.store import read_table, stack
from vigilflow.pipeline.jobs import checksum_table, running

with running(globals()["snakemake"]) as job:
    tables = [checksum_table(job.params.files), *map(read_table, job.input)]
    job.write(stack(tables).drop_duplicates("path").sort_values("path"), job.output[0])
