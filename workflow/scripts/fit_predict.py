"""Fits one batch of a detector's folds, and writes its predictions."""

from pathlib import Path

from vigilflow.evaluation.fitting import Fitting, fit_and_predict
from vigilflow.evaluation.tasks import Task
from vigilflow.io.store import read_large_table, read_table
from vigilflow.pipeline.jobs import running

with running(globals()["snakemake"]) as job:
    settings = Fitting.of(job.params.settings, job.params.settings["dataset"], job.threads)
    foreign, windows = next(map(read_table, job.input.foreign), None), None
    for folder in job.input.samples:
        from vigilflow.features.samples import Windows

        windows = Windows.open(Path(folder))
    task, epochs = Task.from_record(job.params.task), map(read_large_table, job.input.epochs)
    job.write_each(fit_and_predict(task, settings, epochs, foreign, windows))
    job.write_json(job.params.task, job.output.task)
