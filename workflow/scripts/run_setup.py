"""Saves the complete config and the versions of the software."""

from vigilflow.pipeline.jobs import running

with running(globals()["snakemake"]) as job:
    job.write_json(job.params.config, job.output.config)
    job.write_json(job.params.versions, job.output.versions)
