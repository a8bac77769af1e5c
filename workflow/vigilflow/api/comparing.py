"""Runs the comparison, from recordings to the leaderboard, in this process."""

import math
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, TypeAlias
from weakref import finalize

import pandas as pd

from vigilflow.api.data import (
    Dataset,
    cleaned_files,
    name_sources,
    naming_sources,
    prepare_subjects,
)
from vigilflow.api.explanations import KeptInputs, PreparedSubject
from vigilflow.api.planning import name_datasets, name_detectors, resolve_call
from vigilflow.api.results import Results
from vigilflow.api.running import ConfigLike, Cores, Workers, sections_of
from vigilflow.config import Options
from vigilflow.core.errors import InputError, warn
from vigilflow.datasets import OpenedDataset
from vigilflow.datasets.epochs import store_windows
from vigilflow.evaluation.fitting import Fitting, fit_and_predict
from vigilflow.evaluation.leaderboard import leaderboard
from vigilflow.evaluation.protocols import PROTOCOLS
from vigilflow.evaluation.published import beside_published
from vigilflow.evaluation.ranking import require_scores
from vigilflow.evaluation.scoring import score_run, warn_of_unscored_subjects
from vigilflow.evaluation.tasks import Task, list_tasks
from vigilflow.features.samples import Windows
from vigilflow.io.store import stack, stack_by_name
from vigilflow.resolving import leaderboard_settings
from vigilflow.signals import quality

_WHERE = "vf.compare"
_Data: TypeAlias = Dataset | pd.DataFrame
_RUN = ("dataset", "detector", "protocol")


@naming_sources()
def compare(
    datasets: _Data | Sequence[_Data] | Mapping[str, _Data],
    detectors: str | Sequence[Any] | Mapping[str, Any] | None = None,
    protocols: str | Sequence[str] | None = None,
    *,
    seed: int | None = None,
    config: ConfigLike = None,
    cores: Cores = 1,
    progress: bool | None = None,
    **keys: Any,
) -> Results:
    """Score every detector on every data set under every protocol, beside the baselines.

    The predictions are those that the workflow gives for the same detectors and seed.

    Parameters
    ----------
    datasets : Dataset, pandas.DataFrame, list or dict
        What `dataset` or `extract_features` gave: one, a list, or a dict by name.
    detectors : str, list or dict, optional
        A list, or a dict by the names for the tables. Each is one of our names, a scikit-learn
        classifier or regressor, a `Detector`, `OnSignals`, a class with our interface, or
        `file.py:name`. Your objects are cloned, and never changed.
    protocols : str or list of str, optional
        How to split the data. By default `chronological` and `leave-subject-out`.
    seed : int, optional
        The seed of every random choice. By default 0.
    config : dict or path, optional
        Sections of a config, such as `grid` and `cleaning`, or the path of one.
    cores : int or "all", default 1
        How many processes to use. It changes no result.
    progress : bool, optional
        Whether to show a bar. By default a terminal and a notebook do.
    **keys
        Other keys of the config's section `compare`, such as `primary_metric` and `folds`.

    Returns
    -------
    Results
        The leaderboard, the predictions and the other tables.

    Examples
    --------
    >>> results = vf.compare(
    ...     {"eegmat": vf.dataset("eegmat", root="data/eegmat")},
    ...     detectors={"ours": "hybrid-hmm", "forest": RandomForestClassifier()},
    ...     protocols=["leave-subject-out"],
    ... )
    >>> results.leaderboard
    """
    if "n_jobs" in keys:
        raise InputError(f"{_WHERE} has no n_jobs. Write cores={keys['n_jobs']!r} instead.")
    workers, sections = Workers(cores, progress, _WHERE), sections_of(config, _WHERE, seed)
    named = name_datasets(datasets, _WHERE)
    wanted = None if detectors is None else name_detectors(detectors, _WHERE)
    if protocols is not None:
        keys["protocols"] = [protocols] if isinstance(protocols, str) else list(protocols)
    complete, opened, sources, starts = resolve_call(named, wanted, sections, keys, _WHERE)
    tasks = list(list_tasks(complete, opened, sources))

    # The report needs the cleaned signals, so they stay for as long as the results do.
    folder = Path(mkdtemp(prefix="vigilflow-"))
    finalize(kept := KeptInputs(complete, opened, tasks), shutil.rmtree, folder, ignore_errors=True)
    subjects = kept.subjects = _prepare(opened, starts, complete, folder, workers)
    windows = kept.windows = _windows(tasks, opened, subjects, folder, workers)
    runs = _fit(tasks, opened, subjects, windows, complete, workers)
    workers.notes = list(map(name_sources, workers.notes))
    tables = stack_by_name(runs)
    chosen = [run["predictions"] for run in runs]
    tables |= leaderboard(chosen, tables["folds"], **leaderboard_settings(complete, opened))
    tables["published"] = beside_published(opened.values(), tables["recording_scores"], chosen)
    require_scores(tables["leaderboard"])
    unscored = tables["leaderboard"].dropna(subset="problem").drop_duplicates([*_RUN])
    for run in unscored.itertuples():
        warn(f"{run.detector} has no score on {run.dataset} under {run.protocol}: {run.problem}.")
    warn_of_unscored_subjects(tables["folds"])
    for name, columns in (
        ("quality", quality.COLUMNS),
        ("quality_by_class", quality.CLASS_COLUMNS),
    ):
        by_subject = (
            (key, opened[key].options["origin"], getattr(subject, name))
            for key in opened
            for subject in subjects[key].values()
            if opened[key].has_signals
        )
        tables[name] = quality.stack_subject_tables(by_subject, columns)
    return Results(complete, tables, kept.overview(), kept.references(), workers.notes, inputs=kept)


_Subjects = dict[str, dict[str, PreparedSubject]]


def _prepare(
    opened: dict[str, OpenedDataset],
    starts: dict[str, Path],
    config: Options,
    folder: Path,
    workers: Workers,
) -> _Subjects:
    """Return each data set's subjects, with their cleaned signals stored in the folder."""
    subjects: _Subjects = {}
    for place, (name, dataset) in enumerate(opened.items()):
        files = cleaned_files(dataset, folder / str(place))
        prepared = prepare_subjects(dataset, starts[name], config, workers, files)
        subjects[name] = {
            subject: PreparedSubject(
                tables.epochs, files[subject], tables.quality, tables.quality_by_class
            )
            for subject, tables in prepared.items()
        }
    return subjects


def _windows(
    tasks: list[Task],
    opened: dict[str, OpenedDataset],
    subjects: _Subjects,
    folder: Path,
    workers: Workers,
) -> dict[str, Windows]:
    """Write the samples that the detectors on signals take, and return them by `samples_key`."""
    wanted = {task.samples_key: task for task in tasks if task.samples}
    calls = []
    for key, task in wanted.items():
        stored = [
            (subjects[name][subject].cleaned, entries, opened[name].options["epoch_s"])
            for name in task.datasets
            for subject, entries in opened[name].subjects.items()
        ]
        (folder / key).mkdir()
        calls.append((folder / key, stored, task.samples))
    list(workers.run("Samples", store_windows, calls))
    return {key: Windows.open(folder / key) for key in wanted}


def _fit(
    tasks: list[Task],
    opened: dict[str, OpenedDataset],
    subjects: _Subjects,
    windows: dict[str, Windows],
    config: Options,
    workers: Workers,
) -> list[dict[str, pd.DataFrame]]:
    """Fit all tasks, and return the scored tables of each data set, detector and protocol."""
    cohorts = {
        name: stack([subject.epochs for subject in subjects[name].values()]) for name in opened
    }
    calls = []
    for task in tasks:
        name, within = task.dataset, PROTOCOLS[task.protocol].within_subject
        settings = Fitting.of(config, opened[name].options)
        foreign = task.transfer and cohorts[task.transfer.trained_on]
        samples = windows[task.samples_key] if task.samples else None
        groups = task.subject_groups(task.subjects, settings.subject_folds)
        # Each call makes its cohort anew, and every third subject shares a pilot fit.
        count = min(len(groups), 3 * math.ceil(workers.cores / 3))
        for group in (list(chain(*groups[first::count])) for first in range(count)):
            epochs = [subjects[name][s].epochs for s in group] if within else [cohorts[name]]
            calls.append((replace(task, subjects=group), settings, epochs, foreign, samples))
    fits = zip(calls, workers.run("Fits", fit_and_predict, calls), strict=True)
    by_run = groupby(fits, lambda pair: [getattr(pair[0][0], key) for key in _RUN])
    return [score_run([tables for _, tables in pairs]) for _, pairs in by_run]
