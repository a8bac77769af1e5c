from pathlib import Path

import pandas as pd

from vigilflow.evaluation.explaining import MOST_SUBJECTS
from vigilflow.evaluation.one_fit import Fitting
from vigilflow.evaluation.tasks import Task
from vigilflow.features.samples import Windows
from vigilflow.io.store import read_table
from vigilflow.pipeline.jobs import running
from vigilflow.report.explanation import explain

with running(globals()["snakemake"]) as job:
    name, samples = job.params.name, map(Path, job.input.samples)
    names = ("leaderboard", "meta_analysis", "folds", "subject_scores", "quality", "spectra")
    tables = {table: read_table(job.input[table]) for table in names}
    tables["predictions"] = pd.read_parquet(
        job.input.predictions, filters=[("dataset", "==", name)]
    )
    brief = ["recording", "time_s", "reference", "label"]
    epochs = {
        subject: pd.read_parquet(path, columns=None if number < MOST_SUBJECTS else brief)
        for number, (subject, path) in enumerate(
            zip(job.params.subjects, job.input.epochs, strict=True)
        )
    }
    fits = [
        (
            Task.from_record(task),
            Fitting.of(own, own["dataset"]),
            Windows.open(next(samples)) if task["samples"] else None,
        )
        for task, own in job.params.fits
    ]
    explain(job.folder(job.output[0]), name, tables, epochs, job.params.viewed, fits, job.config)
