"""Cuts the fits of one detector under one protocol into jobs of a sensible size.

A batch that has been run stays as it was, so that only new subjects and grid points are fitted.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

from vigilflow.config import GridPoint
from vigilflow.config.settings import Jobs
from vigilflow.core.naming import digest, slug
from vigilflow.evaluation.tasks import Task

RECORD = "task.json"
# A job holds its predictions in memory until it ends.
_MOST_PREDICTIONS = 1_000_000
_ROUNDING = 1e-9


class Block(NamedTuple):
    """Subjects that share their fits, and what these cost for one grid point."""

    subjects: list[str]
    cpu_s: float
    predictions: float


def batches(whole: Task, blocks: Sequence[Block], jobs: Jobs, folder: Path) -> dict[str, Task]:
    """`whole` is the task of all subjects and points, and `folder` has a folder per batch."""
    missing = {subject: {_key(point) for point in whole.points} for subject in whole.subjects}
    kept = {}
    # In this order, the batches that are added below never displace one that is kept.
    for name, task in sorted(_finished(whole, folder), key=lambda item: (-_size(item[1]), item[0])):
        keys = {_key(point) for point in task.points}
        if all(keys <= missing.get(subject, set()) for subject in task.subjects):
            kept[name] = task
            for subject in task.subjects:
                missing[subject] -= keys
    fan_out = jobs.fan_out
    whole_minutes = len(whole.points) * sum(block.cpu_s for block in blocks) / 60
    minutes = max(jobs.batch_minutes, whole_minutes / jobs.max_batches)
    for points, lacking in _by_missing_points(whole.points, blocks, missing):
        alike: dict[tuple[str, ...], list[GridPoint]] = {}
        for point in points:
            label = tuple(f"{axis}-{value}" for axis, value in point.items() if axis in fan_out)
            alike.setdefault(label, []).append(point)
        for label, its_points in alike.items():
            for subjects, share in _cut(lacking, its_points, minutes, "subject" in fan_out):
                task = replace(whole, subjects=subjects, points=share)
                who = slug(subjects[0]) + (f"-and-{len(subjects) - 1}" if subjects[1:] else "")
                kept["+".join([who, *label, digest(_key(asdict(task)))[:12]])] = task
    return dict(sorted(kept.items()))


def _finished(whole: Task, folder: Path) -> Iterator[tuple[str, Task]]:
    for path in folder.glob(f"*/{RECORD}"):
        try:
            task = Task.from_record(json.loads(path.read_bytes()))
        except (OSError, ValueError, KeyError, TypeError):
            continue
        if replace(task, subjects=whole.subjects, points=whole.points) == whole:
            yield path.parent.name, task


def _by_missing_points(
    points: list[GridPoint], blocks: Iterable[Block], missing: Mapping[str, set[str]]
) -> Iterator[tuple[list[GridPoint], list[Block]]]:
    groups: dict[frozenset[str], list[Block]] = {}
    for block in blocks:
        parts: dict[frozenset[str], list[str]] = {}
        for subject in filter(missing.get, block.subjects):
            parts.setdefault(frozenset(missing[subject]), []).append(subject)
        for keys, subjects in parts.items():
            groups.setdefault(keys, []).append(block._replace(subjects=subjects))
    for keys, lacking in groups.items():
        yield [point for point in points if _key(point) in keys], lacking


def _cut(
    blocks: list[Block], points: list[GridPoint], minutes: float, one_by_one: bool
) -> Iterator[tuple[list[str], list[GridPoint]]]:
    def share_of_job(block: Block) -> float:
        return max(block.cpu_s / 60 / minutes, block.predictions / _MOST_PREDICTIONS)

    step = max(1, int(1 / max(map(share_of_job, blocks))))
    for share in (points[start : start + step] for start in range(0, len(points), step)):
        if one_by_one:
            yield from (([subject], share) for block in blocks for subject in block.subjects)
            continue
        subjects: list[str] = []
        filled = 0.0
        for block in blocks:
            if subjects and filled + len(share) * share_of_job(block) > 1 + _ROUNDING:
                yield subjects, share
                subjects, filled = [], 0.0
            subjects += block.subjects
            filled += len(share) * share_of_job(block)
        yield subjects, share


def _size(task: Task) -> int:
    return len(task.subjects) * len(task.points)


def _key(value: object) -> str:
    return json.dumps(value, sort_keys=True)
