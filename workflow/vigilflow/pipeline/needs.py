"""The memory and time that a job asks for."""

import stat
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

from vigilflow.core.naming import slug
from vigilflow.detectors import DETECTORS
from vigilflow.evaluation.protocols import PROTOCOLS
from vigilflow.evaluation.tasks import Task
from vigilflow.pipeline.plan import Plan
from vigilflow.pipeline.tasks import blocks_of, guessed_epochs

# The libraries, compiling the kernels, and on a cluster two processes of Snakemake's.
BASE_MB = 1000
_BYTES_PER_PREDICTION = 600
# A fit holds the cohort, its training part and a standardised copy. A user's estimator adds more.
_BYTES_PER_VALUE = 32
_USERS_BYTES_PER_VALUE = 100
_BYTES_PER_SAMPLE = 32
_FIT_BASE_MINUTES = 15
# For slower nodes, and because the cost of a fit is only guessed.
_TIME_MARGIN = 5


def size_mb(paths: Iterable[str | Path]) -> float:
    """Snakemake's own sum takes milliseconds for a job, and leaves out what is in a folder."""
    total_mb = 0.0
    for path in paths:
        # An error for an input that is yet to be made has Snakemake ask again later.
        status = Path(path).stat()
        is_folder = stat.S_ISDIR(status.st_mode)
        total_mb += size_mb(Path(path).iterdir()) if is_folder else status.st_size / 1e6
    return total_mb


def prediction_rows(predictions: str | Sequence[str]) -> int:
    """All in a folder; or of fit jobs' files, the most of one detector and protocol."""
    if isinstance(predictions, str):
        return sum(_shape(str(p))[0] for p in Path(predictions).iterdir() if p.suffix == ".parquet")
    rows: Counter[Path] = Counter()
    for path in predictions:
        rows[Path(path).parents[1]] += _shape(path)[0]
    return max(rows.values(), default=0)


def fit_needs(
    plan: Plan,
    task: Task,
    paths: Sequence[str],
    foreign_paths: Sequence[str],
    samples: Sequence[str],
) -> dict[str, float]:
    """From the tables' real lengths, which Parquet's compression would hide in their sizes."""
    epochs = guessed_epochs(plan.datasets[slug(task.dataset)])
    own, foreign = list(map(_shape, paths)), list(map(_shape, foreign_paths))
    if PROTOCOLS[task.protocol].within_subject:
        epochs |= {subject: rows for subject, (rows, _) in zip(task.subjects, own, strict=True)}
        values = max(rows * columns for rows, columns in own)
    else:
        scale = own[0][0] / sum(epochs.values())
        epochs = {subject: scale * guess for subject, guess in epochs.items()}
        values = sum(rows * columns for rows, columns in own + foreign)
    blocks = list(blocks_of(task, epochs, (foreign or own)[0][0], plan.config["compare"]))
    predictions = len(task.points) * sum(block.predictions for block in blocks)
    cpu_s = len(task.points) * sum(block.cpu_s for block in blocks)
    each_bytes = _BYTES_PER_VALUE if task.source in DETECTORS else _USERS_BYTES_PER_VALUE
    size_bytes = _BYTES_PER_PREDICTION * predictions + each_bytes * values
    if samples:
        from vigilflow.features.samples import Windows

        windows = Windows.open(Path(samples[0]))
        trained = min(len(windows), plan.config["classifiers"]["max_epochs"])
        size_bytes += _BYTES_PER_SAMPLE * trained * windows.length * windows.samples.shape[1]
    return {
        "mem_mb": BASE_MB + size_bytes / 1e6,
        "runtime": _FIT_BASE_MINUTES + _TIME_MARGIN * cpu_s / 60,
    }


def _shape(path: str) -> tuple[int, int]:
    return _shape_at(str(path), Path(path).stat().st_mtime_ns)


@cache
def _shape_at(path: str, _mtime_ns: int) -> tuple[int, int]:
    from pyarrow.parquet import read_metadata

    try:
        metadata = read_metadata(path)
    except ValueError:
        return 0, 0  # The job will say what is wrong with the file.
    return metadata.num_rows, metadata.num_columns
