"""The comparison's fit jobs, and a guess at what each costs."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from vigilflow.config import Options
from vigilflow.config.settings import Jobs
from vigilflow.core.naming import digest, slug
from vigilflow.datasets import Dataset
from vigilflow.evaluation.protocols import FEWEST_FOR_PILOTS, PROTOCOLS
from vigilflow.evaluation.tasks import Task, list_tasks
from vigilflow.pipeline.batches import Block, batches
from vigilflow.resolving import detector_sources

# Data set, detector, protocol and batch, as they are in paths.
TaskKey = tuple[str, ...]
_USUAL_RECORDING_S = 3600
# These only size jobs, and change no result.
# CPU seconds for a fit, and for each 1,000 epochs that it trains on. Measured with 60 features.
_COSTS_S = {
    "majority": (0.03, 0.002),
    "elapsed-time": (0.05, 0.004),
    "perclos": (0.05, 0.004),
    "calibration-distance": (0.05, 0.01),
    "logistic": (0.05, 0.015),
    "smoothed-logistic": (0.1, 0.015),
    "ghmm": (0.05, 0.02),
    "shmm": (0.05, 0.02),
    "class-hmm": (0.05, 0.02),
    "phmm": (0.2, 0.1),
    "hgmm": (0.05, 0.06),
    "lda": (0.1, 0.01),
    "knn": (0.1, 0.025),
    "olvq1": (0.1, 0.01),
    "grlvq": (0.15, 0.01),
    "olvq1-ga": (1.5, 0.05),
    "svm": (0.1, 0.15),
    "hybrid-hmm": (0.7, 0.1),
    "riemann": (0.5, 0.4),
    "eegnet": (5.0, 30.0),
}
# Of that cost, where the subjects share the tuning.
_SHARES_WITH_PILOT = dict.fromkeys(("ghmm", "shmm", "class-hmm", "olvq1", "grlvq", "knn"), 0.25)
_SHARES_WITH_PILOT |= dict.fromkeys(("phmm", "hgmm", "olvq1-ga", "svm"), 0.15)
# Users' estimators.
_OTHER_COST_S = (2.0, 2.0)


def fit_tasks(config: Options, datasets: Mapping[str, Dataset]) -> dict[TaskKey, Task]:
    tasks: dict[TaskKey, Task] = {}
    if not (compare := config.get("compare")):
        return tasks
    for whole in list_tasks(config, datasets, detector_sources(compare)):
        trained, tested = (datasets[whole.datasets[end]] for end in (0, -1))
        if not PROTOCOLS[whole.protocol].within_subject:
            # Other subjects change every fit, so the batches are then cut anew for their new cost.
            names = repr([list(tested.subjects), list(trained.subjects)])
            whole = replace(whole, cohort_digest=digest(names)[:12])
        run = (slug(whole.dataset), slug(whole.detector), whole.protocol)
        training_epochs = sum(guessed_epochs(trained).values())
        blocks = list(blocks_of(whole, guessed_epochs(tested), training_epochs, compare))
        folder = Path(config["results"], "fits", *run)
        for name, task in batches(whole, blocks, Jobs.of(config["jobs"]), folder).items():
            tasks[*run, name] = task
    return tasks


def guessed_epochs(dataset: Dataset) -> dict[str, float]:
    known_s = filter(None, (dataset.recording_s, dataset.options["duration_s"]))
    each = min(known_s, default=_USUAL_RECORDING_S) / dataset.options["epoch_s"]
    return {subject: each * len(entries) for subject, entries in dataset.subjects.items()}


def blocks_of(
    task: Task, epochs: Mapping[str, float], training_epochs: float, compare: Options
) -> Iterator[Block]:
    """`epochs` are by subject. `training_epochs` are those of the whole data set trained on."""
    within = PROTOCOLS[task.protocol].within_subject
    folds = {"blocked-kfold": compare["folds"], "shuffled": compare["folds"], "cross-session": 2}
    fits: float = folds.get(task.protocol, 1) * (2 if task.validate else 1)
    is_one_out = not (within or compare["subject_folds"] or task.official_folds or task.transfer)
    if is_one_out and len(epochs) >= FEWEST_FOR_PILOTS and task.source in _SHARES_WITH_PILOT:
        fits = _SHARES_WITH_PILOT[task.source]
    for group in task.subject_groups(list(epochs), compare["subject_folds"]):
        tested = sum(epochs[subject] for subject in group)
        cpu_s = fit_cpu_s(task.source, tested if within else training_epochs)
        yield Block(group, fits * cpu_s, tested)


def fit_cpu_s(detector: str, training_epochs: float) -> float:
    fixed_s, per_thousand_s = _COSTS_S.get(detector, _OTHER_COST_S)
    return fixed_s + per_thousand_s * training_epochs / 1000


def task_cpu_s(task: Task, datasets: Mapping[str, Dataset], compare: Options) -> float:
    trained, tested = (guessed_epochs(datasets[task.datasets[end]]) for end in (0, -1))
    blocks = blocks_of(task, tested, sum(trained.values()), compare)
    return len(task.points) * sum(block.cpu_s for block in blocks)
