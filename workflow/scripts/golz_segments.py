"""Draws one subject's events and non-events, and computes the features of their segments."""

from vigilflow.config.settings import Extraction, Features
from vigilflow.pipeline.jobs import running
from vigilflow.studies.golz import GolzSettings
from vigilflow.studies.golz.segments import SubjectSegments

with running(globals()["snakemake"]) as job:
    options, features, seed = (job.params.settings[key] for key in ("dataset", "features", "seed"))
    settings = Extraction.of_dataset(options, Features.of(features))
    recordings = [job.cleaned(entry) for entry in job.params.entries]
    study = GolzSettings.of(job.params.study)
    job.write_each(SubjectSegments(recordings, options["origin"], settings, study, seed).tables())
