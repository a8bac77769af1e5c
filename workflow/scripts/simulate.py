from vigilflow.datasets.simulator import simulate_subject
from vigilflow.pipeline.jobs import running

with running(globals()["snakemake"]) as job:
    settings = job.params.settings
    simulate_subject(
        job.folder(job.output[0]),
        job.wildcards.subject,
        settings["dataset"]["sessions"],
        settings["dataset"]["duration_s"],
        settings["seed"],
        job.config,
    )
