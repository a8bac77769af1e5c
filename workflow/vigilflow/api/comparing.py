"""The comparison, from recordings to the leaderboard, in this process."""

import inspect
import math
import shutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, TypeAlias
from weakref import finalize

import pandas as pd

from vigilflow import datasets as kinds
from vigilflow.api.data import Dataset
from vigilflow.api.explanations import KeptInputs, PreparedSubject
from vigilflow.api.results import Results
from vigilflow.api.running import ConfigLike, Cores, Workers, as_written, sections_of
from vigilflow.config import Options
from vigilflow.config.settings import Cleaning, Features
from vigilflow.core.errors import InputError, warn
from vigilflow.core.registry import NotAPartError, title_of
from vigilflow.core.users_files import explain_user_errors, working_in
from vigilflow.datasets.epoch_table import open_table
from vigilflow.datasets.epochs import subject_epochs
from vigilflow.datasets.loading import cleaner_of
from vigilflow.datasets.simulated import on_disk
from vigilflow.detectors import ALL_BASELINES, BASELINES, maker_of
from vigilflow.evaluation.fitting import fit_and_predict
from vigilflow.evaluation.leaderboard import leaderboard
from vigilflow.evaluation.one_fit import Fitting
from vigilflow.evaluation.protocols import PROTOCOLS
from vigilflow.evaluation.published import beside_published
from vigilflow.evaluation.ranking import require_scores
from vigilflow.evaluation.scoring import score_run
from vigilflow.evaluation.tasks import Task, list_tasks
from vigilflow.features.samples import Windows, write_samples
from vigilflow.io.recording import Entry
from vigilflow.io.store import stack, stack_each
from vigilflow.resolving import (
    check_restrictions,
    detector_sources,
    leaderboard_settings,
    located_detector,
    resolve,
)
from vigilflow.signals import quality
from vigilflow.signals.storage import read_cleaned, write_cleaned

_WHERE = "vf.compare"
_Data: TypeAlias = Dataset | pd.DataFrame
_RUN = ("dataset", "detector", "protocol")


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

    Args:
        datasets: What `vigilflow.dataset` gave: one, a list, or a dict by name.
        detectors: A list, or a dict by the names for the tables. Each is one of our names, a
            scikit-learn classifier or regressor, `OnSignals`, a class with our interface, or
            `file.py:name`. Your objects are cloned, and never changed.
        protocols: How to split the data. By default `chronological` and `leave-subject-out`.
        seed: Seeds every random choice. By default 0.
        config: Sections of a config, such as `grid` and `cleaning`, or the path of one.
        cores: How many processes to use, or "all". It changes no result.
        progress: Whether to show a bar. By default a terminal and a notebook do.
        **keys: Other keys of the config's section `compare`, such as `primary_metric` and `folds`.

    Example:
        >>> results = vf.compare(
        ...     {"eegmat": vf.dataset("eegmat", root="data/eegmat")},
        ...     detectors={"ours": "hybrid-hmm", "forest": RandomForestClassifier()},
        ...     protocols=["leave-subject-out"],
        ... )
        >>> results.leaderboard
    """
    if "n_jobs" in keys:
        raise InputError(f"{_WHERE} has no n_jobs. Write cores={keys['n_jobs']!r} instead.")
    workers, given = Workers(cores, progress, _WHERE), sections_of(config, _WHERE)
    named = _named_datasets(datasets)
    wanted = None if detectors is None else _named(detectors, _detector_name, "detectors")
    restricted = _unwrap_detectors(wanted or {})
    keys |= {"datasets": list(named)}
    if protocols is not None:
        keys["protocols"] = [protocols] if isinstance(protocols, str) else list(protocols)
    if wanted is not None:
        # The config checks those that it can name.
        names = [source for source in wanted.values() if isinstance(source, str)]
        keys["detectors"] = list(dict.fromkeys(names or BASELINES))
    given["compare"] = (given.get("compare") or {}) | as_written(keys, _WHERE)
    listed = {name: data for name, data in named.items() if isinstance(data, Dataset)}
    tabled = {name: open_table(name, named[name], _WHERE) for name in named if name not in listed}
    given["datasets"] = {name: dataset.keys for name, dataset in listed.items()}
    given |= {} if seed is None else as_written({"seed": seed}, _WHERE)
    starts = {name: dataset.folder for name, dataset in listed.items()}
    complete, opened = resolve(given, _WHERE, starts=starts, tables=tabled)
    sources = _sources(wanted, complete)
    complete["compare"]["restricted"] |= restricted
    check_restrictions(complete["compare"], opened, _WHERE)
    unrestricted = (name for name in sources if name not in complete["compare"]["restricted"])
    complete["compare"]["detectors"] = list(unrestricted)
    tasks = list(list_tasks(complete, opened, sources))

    # The report needs the cleaned signals, so they stay for as long as the results do.
    folder = Path(mkdtemp(prefix="vigilflow-"))
    finalize(kept := KeptInputs(complete, opened, tasks), shutil.rmtree, folder, ignore_errors=True)
    subjects = kept.subjects = _prepare(opened, starts, complete, folder, workers)
    windows = kept.windows = _windows(tasks, opened, subjects, folder, workers)
    runs = _fit(tasks, opened, subjects, windows, complete, workers)
    tables = stack_each(runs)
    chosen = [run["predictions"] for run in runs]
    tables |= leaderboard(chosen, tables["folds"], **leaderboard_settings(complete, opened))
    tables["published"] = beside_published(opened.values(), tables["recording_scores"], chosen)
    require_scores(tables["leaderboard"])
    for run in tables["leaderboard"].dropna(subset="problem").drop_duplicates([*_RUN]).itertuples():
        warn(f"{run.detector} has no score on {run.dataset} under {run.protocol}: {run.problem}.")
    for name, columns in (
        ("quality", quality.COLUMNS),
        ("quality_by_class", quality.CLASS_COLUMNS),
    ):
        own = (
            (key, opened[key].options["origin"], getattr(subject, name))
            for key in opened
            for subject in subjects[key].values()
            if opened[key].has_signals
        )
        tables[name] = quality.stack_subject_tables(own, columns)
    return Results(complete, tables, kept.overview(), kept.references(), workers.notes, inputs=kept)


def _named(given: Any, name_of: Any, what: str) -> dict[str, Any]:
    if isinstance(given, Mapping):
        named = dict(given)
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        named = {name_of(item): item for item in listed}
        if len(named) < len(listed):
            raise InputError(f"{_WHERE}: two {what} have the same name. Give them as a dict.")
    if not named or not all(isinstance(name, str) and name.strip() for name in named):
        raise InputError(f"{_WHERE}: {what} needs at least one entry, and text as their names.")
    return named


def _named_datasets(given: Any) -> dict[str, _Data]:
    def name_of(item: Any) -> str:
        if isinstance(item, pd.DataFrame):
            return "table"
        if not isinstance(item, Dataset):
            raise InputError(
                f"{_WHERE}: {type(item).__name__} is no data set. Make one first, as in "
                "vf.dataset('sheet', path=...)."
            )
        return title_of(item.options["kind"])

    named = _named(given, name_of, "data sets")
    for item in named.values():
        name_of(item)
    return named


def _unwrap_detectors(sources: dict[str, Any]) -> Options:
    """Replace each `Detector` by what it holds, and return the config's `restricted`."""
    restricted = {}
    for name, source in sources.items():
        if _is_wrapped(source):
            from vigilflow.api.estimators import restriction_of

            if source.config is not None:
                raise InputError(f"{_WHERE}: '{name}' has a config. Give that to {_WHERE} instead.")
            sources[name] = source.detector
            if features := restriction_of(source):
                if name in ALL_BASELINES:
                    raise InputError(f"{_WHERE}: '{name}' is a baseline's name. Give it another.")
                restricted[name] = {"detector": _detector_name(sources[name]), "features": features}
    return restricted


def _is_wrapped(source: Any) -> bool:
    """Say whether it is a `Detector`, without importing scikit-learn to find out."""
    estimators = sys.modules.get("vigilflow.api.estimators")
    return estimators is not None and isinstance(source, estimators.Detector)


def _detector_name(source: Any) -> str:
    if _is_wrapped(source):
        from vigilflow.api.estimators import restriction_of

        name, features = _detector_name(source.detector), restriction_of(source)
        return f"{name} on {' and '.join(features)}" if features else name
    if isinstance(source, str):
        return title_of(source)
    inner = getattr(source, "estimator", source) if hasattr(source, "samples") else source
    return (
        inner.__name__
        if inspect.isclass(inner) or inspect.isfunction(inner)
        else type(inner).__name__
    )


@explain_user_errors()
def _sources(wanted: dict[str, Any] | None, config: Options) -> dict[str, Any]:
    """By their names in the tables, with the baselines."""
    sources = detector_sources(config["compare"])
    if wanted:
        sources = wanted | {name: sources[name] for name in config["compare"]["restricted"]}
    for name, source in sources.items():
        if isinstance(source, str):
            sources[name] = source = located_detector(source, _WHERE, config["working_folder"])
        else:
            try:
                sources[name] = source = maker_of(source)
            except NotAPartError as error:
                raise InputError(f"{_WHERE}: '{name}' is no detector: {error}") from None
        # Released programs may use this one name. Their detector then takes the baseline's place.
        if name in ALL_BASELINES and name not in (source, "smoothed-logistic"):
            raise InputError(f"{_WHERE}: '{name}' is a baseline's name. Give yours another.")
    return sources | {name: name for name in BASELINES if name not in sources}


_Subjects = dict[str, dict[str, PreparedSubject]]


def _prepare(
    opened: dict[str, kinds.Dataset],
    starts: dict[str, Path],
    config: Options,
    folder: Path,
    workers: Workers,
) -> _Subjects:
    """`starts` are the folders in which the data sets' relative paths start."""
    keys = [(name, subject) for name in starts for subject in opened[name].subjects]
    calls = [
        (
            opened[name].subjects[subject],
            opened[name].options,
            config,
            starts[name],
            folder / f"{n}.parquet",
        )
        for n, (name, subject) in enumerate(keys)
    ]
    subjects: _Subjects = {name: {} for name in opened}
    for (name, subject), found in zip(keys, workers.each("Features", _subject, calls), strict=True):
        subjects[name][subject] = found
    for name in opened.keys() - starts.keys():
        for subject, epochs in opened[name].epochs.groupby("subject", sort=False):
            subjects[name][subject] = PreparedSubject(epochs.reset_index(drop=True), Path())
    return subjects


def _subject(
    listed: list[Entry], options: Options, config: Options, start: Path, path: Path
) -> PreparedSubject:
    features = Features.of(config["features"])
    with working_in(start), on_disk(listed, options, config["seed"]) as entries:
        if has_signals := not kinds.comes_as_features(options):
            cleaned = map(cleaner_of(options, Cleaning.of(config["cleaning"])), entries)
            marked, stretches = write_cleaned(cleaned, path, config)
        epochs = subject_epochs(lambda e: read_cleaned(path, e), entries, options, features)
    if not has_signals:
        return PreparedSubject(epochs, path)
    by_class = quality.shares_by_class(marked, stretches, epochs, options["epoch_s"])
    return PreparedSubject(epochs, path, marked, by_class)


def _windows(
    tasks: list[Task],
    opened: dict[str, kinds.Dataset],
    subjects: _Subjects,
    folder: Path,
    workers: Workers,
) -> dict[str, Windows]:
    wanted = {task.samples_key: task for task in tasks if task.samples}
    calls = []
    for key, task in wanted.items():
        recordings = [
            (read_cleaned(subjects[name][e["subject"]].cleaned, e), opened[name].options["epoch_s"])
            for name in task.datasets
            for e in opened[name].entries
        ]
        (folder / key).mkdir()
        calls.append((folder / key, recordings, *(task.samples or {}).values()))
    list(workers.each("Samples", write_samples, calls))
    return {key: Windows.open(folder / key) for key in wanted}


def _fit(
    tasks: list[Task],
    opened: dict[str, kinds.Dataset],
    subjects: _Subjects,
    windows: dict[str, Windows],
    config: Options,
    workers: Workers,
) -> list[dict[str, pd.DataFrame]]:
    """The scored tables of each data set, detector and protocol."""
    cohorts = {name: stack([own.epochs for own in subjects[name].values()]) for name in opened}
    calls = []
    for task in tasks:
        name, within = task.dataset, PROTOCOLS[task.protocol].within_subject
        settings = Fitting.of(config, opened[name].options)
        foreign = task.transfer and cohorts[task.transfer.trained_on]
        own = windows[task.samples_key] if task.samples else None
        groups = task.subject_groups(task.subjects, settings.subject_folds)
        # Each call makes its cohort anew, and every third subject shares a pilot fit.
        count = min(len(groups), 3 * math.ceil(workers.cores / 3))
        for group in (list(chain(*groups[first::count])) for first in range(count)):
            epochs = [subjects[name][s].epochs for s in group] if within else [cohorts[name]]
            calls.append((replace(task, subjects=group), settings, epochs, foreign, own))
    fits = zip(calls, workers.each("Fits", fit_and_predict, calls), strict=True)
    by_run = groupby(fits, lambda pair: [getattr(pair[0][0], key) for key in _RUN])
    return [score_run([tables for _, tables in own]) for _, own in by_run]
