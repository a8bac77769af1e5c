"""Joins the subjects into the thesis's tables, also as CSV and LaTeX."""

from vigilflow.io.store import read_table
from vigilflow.pipeline.jobs import running
from vigilflow.studies.findings import write_study
from vigilflow.studies.thesis import ThesisSettings
from vigilflow.studies.thesis.tables import build_tables

with running(globals()["snakemake"]) as job:
    subjects = (
        (subject, {name: read_table(paths[index]) for name, paths in job.input.items()})
        for index, subject in enumerate(job.params.subjects)
    )
    tables = build_tables(subjects, job.params.origin, ThesisSettings.of(job.params.study))
    write_study("thesis", tables, job.output, job.params.origin, job.config)
