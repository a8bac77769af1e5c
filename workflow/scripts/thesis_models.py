"""Fits all of the thesis's models to one subject."""

from vigilflow.io.store import read_table
from vigilflow.pipeline.jobs import running
from vigilflow.studies.thesis import ThesisSettings
from vigilflow.studies.thesis.models import SubjectModels

with running(globals()["snakemake"]) as job:
    epochs, study = read_table(job.input[0]), ThesisSettings.of(job.params.study)
    job.write_each(SubjectModels(epochs, study, job.params.seed).tables())
