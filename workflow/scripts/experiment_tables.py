"""Joins a study's parts into its tables, also as CSV and LaTeX."""

from pathlib import Path

from vigilflow.io.store import read_tables_by_name, stack_by_name
from vigilflow.pipeline.jobs import running
from vigilflow.studies import STUDIES
from vigilflow.studies.experiments import join_parts
from vigilflow.studies.findings import write_study

with running(globals()["snakemake"]) as job:
    name, origin = job.params.name, job.params.origin
    parts = stack_by_name(
        [read_tables_by_name(sorted(Path(part).glob("[!.]*.parquet"))) for part in job.input]
    )
    tables = join_parts(name, parts, STUDIES[name].Settings.of(job.params.study), origin)
    write_study(name, tables, job.output, origin, job.config)
