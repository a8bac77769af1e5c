"""Ranks and tests the detectors, and sets them beside published scores."""

from pathlib import Path

from vigilflow.datasets import OpenedDataset
from vigilflow.evaluation.leaderboard import compare_with_published, leaderboard
from vigilflow.evaluation.scoring import warn_of_unscored_subjects
from vigilflow.io.store import read_table
from vigilflow.pipeline.jobs import running

with running(globals()["snakemake"]) as job:
    paths = sorted(Path(job.input.predictions).glob("[!.]*.parquet"))
    folds = read_table(job.input.folds)
    warn_of_unscored_subjects(folds)
    job.write_each(leaderboard(map(read_table, paths), folds, **job.params.settings))
    datasets = [OpenedDataset(**fields) for fields in job.params.published]
    recordings = read_table(job.input.recording_scores)
    job.write(
        compare_with_published(datasets, recordings, map(read_table, paths)), job.output.published
    )
