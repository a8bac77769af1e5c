"""Makes one subject's features, blinks and references for the thesis."""

from vigilflow.pipeline.jobs import running
from vigilflow.studies.thesis import ThesisSettings
from vigilflow.studies.thesis.inputs import subject_inputs

with running(globals()["snakemake"]) as job:
    study, settings = ThesisSettings.of(job.params.study), job.params.settings
    epochs, blinks = subject_inputs(job.cleaned, job.params.entries, study=study, **settings)
    job.write_each({"epochs": epochs, "blinks": blinks})
