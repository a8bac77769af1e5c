"""Writes one simulated subject's raw files."""

from vigilflow.datasets.simulator import simulate_subject
from vigilflow.pipeline.jobs import running

with running(globals()["snakemake"]) as job:
    options, seed = job.params.settings["dataset"], job.params.settings["seed"]
    settings = job.wildcards.subject, options["sessions"], options["duration_s"], seed
    if not job.copy_equal_work(*settings):
        simulate_subject(job.folder(job.output[0]), *settings, job.config)
