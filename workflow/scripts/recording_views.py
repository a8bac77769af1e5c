import pandas as pd

from vigilflow.pipeline.jobs import running
from vigilflow.report.views import views_of
from vigilflow.signals.storage import read_cleaned

with running(globals()["snakemake"]) as job:
    labels = (
        pd.read_parquet(p, columns=["recording", "time_s", "label"]) for p in job.input.epochs
    )
    # A data set of ready features has no signals.
    subjects = zip(job.input.signals, labels, job.params.entries, strict=False)
    recordings = ((read_cleaned(path, e), own) for path, own, entries in subjects for e in entries)
    job.write_each(views_of(recordings, job.params.size_bytes, job.params.eye_channel))
