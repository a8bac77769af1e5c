from vigilflow.io.store import read_tables
from vigilflow.pipeline.jobs import running
from vigilflow.studies.golz import GolzSettings
from vigilflow.studies.golz.tables import build_tables, left_out_table
from vigilflow.studies.outputs import write_study

with running(globals()["snakemake"]) as job:
    inputs = {name: read_tables(paths) for name, paths in job.input.items()}
    tables = build_tables(inputs, GolzSettings.of(job.params.study))
    tables["left_out"] = left_out_table(inputs, job.params.origin)
    write_study("golz", tables, job.output, job.params.origin, job.config)
