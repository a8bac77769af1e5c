"""Sums up the Golz trials in the paper's tables, also as CSV and LaTeX."""

from vigilflow.io.store import read_tables
from vigilflow.pipeline.jobs import running
from vigilflow.studies.findings import write_study
from vigilflow.studies.golz import GolzSettings
from vigilflow.studies.golz.tables import build_tables, left_out_table

with running(globals()["snakemake"]) as job:
    inputs = {name: read_tables(paths) for name, paths in job.input.items()}
    tables = build_tables(inputs, GolzSettings.of(job.params.study))
    tables["left_out"] = left_out_table(inputs, job.params.origin)
    write_study("golz", tables, job.output, job.params.origin, job.config)
