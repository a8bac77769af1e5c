"""Makes one subject's epochs with a paper's features and reference."""

from vigilflow.pipeline.jobs import running
from vigilflow.studies.experiments import study_epochs

with running(globals()["snakemake"]) as job:
    epochs = study_epochs(job.wildcards.study, job.cleaned, job.params.entries, job.params.settings)
    job.write(epochs, job.output.epochs)
