"""The report: one HTML file that opens offline."""

from collections.abc import Mapping
from itertools import accumulate
from pathlib import Path

from vigilflow.config import Options
from vigilflow.datasets import Dataset

TEMPLATES = Path(__file__).with_name("templates")
_LEAST_VIEW_BYTES = 15_000


def viewed(config: Options, datasets: Mapping[str, Dataset], name: str) -> tuple[list[str], int]:
    """The subjects of a data set whose recordings get a view, and the bytes for each view."""
    recordings = sum(len(datasets[own].entries) for own in config["compare"]["datasets"])
    each_bytes, subjects = config["report"]["views_mb"] * 1e6 / recordings, datasets[name].subjects
    room = len(datasets[name].entries) * each_bytes / _LEAST_VIEW_BYTES
    counts = zip(subjects, accumulate(map(len, subjects.values())), strict=True)
    return [own for own, count in counts if count <= room], int(max(each_bytes, _LEAST_VIEW_BYTES))
