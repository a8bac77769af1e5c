"""Timing on a machine that may be doing other things."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any

_TURN_S = 0.2
_SHARE_S = 20.0


def best_times(
    tasks: Sequence[Callable[[], Any]],
    rounds: int = 10,
    clock: Callable[[], float] = time.process_time,
) -> tuple[list[float], list[Any]]:
    """Each task's shortest run, and its result.

    The tasks take turns, so that a slow spell of the machine hits them all. A quick task repeats
    within its turn, and a slow one drops out once it has had its share of time.
    """
    best, spent, results = [math.inf] * len(tasks), [0.0] * len(tasks), [None] * len(tasks)
    for _, (i, task) in product(range(rounds), enumerate(tasks)):
        turn_ends = min(spent[i] + _TURN_S, _SHARE_S)
        while spent[i] < turn_ends:
            before = clock()
            results[i] = task()
            elapsed = clock() - before
            best[i], spent[i] = min(best[i], elapsed), spent[i] + elapsed
    return best, results


def duration(seconds: float) -> str:
    """Return a time in s, ms or µs, with three digits."""
    for unit, size in ("s", 1.0), ("ms", 1e-3):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def print_row(cells: Iterable[object]) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*titles: str) -> None:
    """Print the head of a Markdown table."""
    print_row(titles)
    print("|---" * len(titles) + "|")
