from vigilflow.config.settings import Cleaning
from vigilflow.datasets.loading import cleaner_of
from vigilflow.pipeline.jobs import checksum_table, running
from vigilflow.signals.storage import write_cleaned

with running(globals()["snakemake"]) as job:
    settings = job.params.settings
    cleaned = cleaner_of(settings["dataset"], Cleaning.of(settings["cleaning"]))
    recordings = map(cleaned, job.params.entries)
    quality, stretches = write_cleaned(recordings, job.output.signals, job.config)
    job.write_each({"quality": quality, "stretches": stretches})
    job.write(checksum_table(job.params.files), job.output.checksums)
