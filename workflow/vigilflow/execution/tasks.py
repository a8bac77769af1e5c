"""The comparison's fit jobs, and a guess at what each costs before any recording is read."""

from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path

from vigilflow.config import Options
from vigilflow.datasets import Dataset
from vigilflow.detectors import grid_points
from vigilflow.evaluation import PROTOCOLS, trains_elsewhere
from vigilflow.evaluation.transfer import transfer
from vigilflow.execution.batches import Block, batches
from vigilflow.execution.costs import fit_cpu_s
from vigilflow.naming import digest, slug

# Data set, detector, protocol and batch, as they are in paths.
TaskKey = tuple[str, ...]
_USUAL_RECORDING_S = 3600


def fit_tasks(config: Options, compared: Mapping[str, Dataset]) -> dict[TaskKey, Options]:
    tasks: dict[TaskKey, Options] = {}
    compare = config.get("compare", {})
    for key, dataset in compared.items():
        epochs = guessed_epochs(dataset)
        sources = {name: list(_sources(dataset, name, compared)) for name in compare["protocols"]}
        for detector, protocol in product(compare["detectors"], sources):
            run = (key, slug(detector), protocol)
            folder = Path(config["results"], "fits", *run)
            for source, training_epochs in sources[protocol]:
                whole = _whole_task(config, dataset, detector, protocol) | source
                blocks = list(blocks_of(whole, epochs, training_epochs, compare))
                for name, task in batches(whole, blocks, config["jobs"], folder).items():
                    tasks[*run, name] = task
    return tasks


def guessed_epochs(dataset: Dataset) -> dict[str, float]:
    each = (dataset.options["duration_s"] or _USUAL_RECORDING_S) / dataset.options["epoch_s"]
    return {subject: each * len(entries) for subject, entries in dataset.subjects.items()}


def blocks_of(
    task: Options, epochs: Mapping[str, float], training_epochs: float, compare: Options
) -> Iterator[Block]:
    """`epochs` are by subject. `training_epochs` are those of the whole data set trained on."""
    subjects, within = task["subjects"], PROTOCOLS[task["protocol"]].WITHIN_SUBJECT
    if "trained_on" in task:
        apart = set(task["same_people"].values())
        groups = [[s] for s in subjects if s in apart] + [[s for s in subjects if s not in apart]]
    elif not within and (count := compare["subject_folds"]):
        fold_of = {subject: index % count for index, subject in enumerate(epochs)}
        groups = [[s for s in subjects if fold_of[s] == fold] for fold in range(count)]
    else:
        groups = [[subject] for subject in subjects]
    folds = {"blocked-kfold": compare["folds"], "shuffled": compare["folds"], "cross-session": 2}
    fits = folds.get(task["protocol"], 1) * (2 if task["validate"] else 1)
    for group in filter(None, groups):
        tested = sum(epochs[subject] for subject in group)
        cpu_s = fit_cpu_s(task["detector"], tested if within else training_epochs)
        yield Block(group, fits * cpu_s, tested)


def _whole_task(config: Options, dataset: Dataset, detector: str, protocol: str) -> Options:
    grid = config["grid"]
    models, axes = grid_points(detector, grid), PROTOCOLS[protocol].AXES
    return {
        "dataset": dataset.name,
        "detector": detector,
        "protocol": protocol,
        "subjects": list(dataset.subjects),
        "points": [
            {**model, **dict(zip(axes, values, strict=True))}
            for model, *values in product(models, *(grid[axis] for axis in axes))
        ],
        "validate": len(models) > 1,
    }


def _sources(
    dataset: Dataset, protocol: str, compared: Mapping[str, Dataset]
) -> Iterator[tuple[Options, float]]:
    """For each data set trained on, what its tasks must know and its number of epochs."""
    if PROTOCOLS[protocol].WITHIN_SUBJECT:
        yield {}, 0
        return
    across = trains_elsewhere(protocol)
    for other in (d for d in compared.values() if (d is not dataset) == across):
        # Other subjects change every fit, so the batches are then cut anew for their new cost.
        source = {"cohort": digest(repr([list(dataset.subjects), list(other.subjects)]))[:12]}
        source |= transfer(other, dataset) if across else {}
        yield source, sum(guessed_epochs(other).values())
