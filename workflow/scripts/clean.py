"""Cleans one subject's recordings, and tabulates what was marked."""

from vigilflow.config.settings import Cleaning
from vigilflow.datasets.epochs import store_cleaned
from vigilflow.pipeline.jobs import checksum_table, running

with running(globals()["snakemake"]) as job:
    options, cleaning = job.params.settings["dataset"], Cleaning.of(job.params.settings["cleaning"])
    entries, path = job.params.entries, job.output.signals
    # Each simulated data set has its files in another folder, so only their contents count.
    sources = None if options["kind"] == "simulated" else entries
    if not job.copy_equal_work(options, cleaning, sources):
        quality, stretches = store_cleaned(entries, options, cleaning, path, job.config)
        job.write_each({"quality": quality, "stretches": stretches})
    job.write(checksum_table(job.params.files), job.output.checksums)
