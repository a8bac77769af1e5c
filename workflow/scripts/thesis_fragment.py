"""Keeps a stretch of the first recording's raw eye signal, for the thesis's figure 7.2."""

from vigilflow.pipeline.jobs import running
from vigilflow.studies.thesis.inputs import raw_fragment

with running(globals()["snakemake"]) as job:
    fragment = raw_fragment(job.cleaned, job.params.entry, job.params.settings["dataset"])
    job.write(fragment, job.output[0])
