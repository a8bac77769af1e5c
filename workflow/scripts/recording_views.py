"""Packs one data set's signals for the report's viewer, and takes their spectra by class."""

import pandas as pd

from vigilflow.pipeline.jobs import running
from vigilflow.report.views import views_of
from vigilflow.signals.storage import read_cleaned

with running(globals()["snakemake"]) as job:
    columns = ["recording", "time_s", "label"]
    labels = (pd.read_parquet(path, columns=columns) for path in job.input.epochs)
    # A data set of ready features has no signals.
    subjects = zip(job.input.signals, labels, job.params.entries, strict=False)
    recordings = (
        (read_cleaned(path, entry), epochs)
        for path, epochs, entries in subjects
        for entry in entries
    )
    job.write_each(views_of(recordings, job.params.size_bytes, job.params.eye_channel))
