"""Remembers what was found out about files, for as long as they and our code stay the same.

The plan is made at each start of Snakemake, and only the first may be slow.
The answers lie in the user's cache, since `vigilflow run` plans before it has a folder of results.
"""

import json
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from vigilflow.core.files import atomic_output, file_stamp
from vigilflow.core.naming import digest

_PACKAGES = ("core", "config", "io", "datasets", "signals", "features", "references")
_KEPT_S = 90 * 86400


class Memory:
    def __init__(self, answers: dict[str, Any]) -> None:
        self.answers = answers

    def recall(self, files: Iterable[str], work: Callable[[], Any], detail: object = None) -> Any:
        """What `work` gives, which is plain data, unless it is known for these files and detail."""
        files = list(files)
        slot, state = _digest(files), _digest([detail, _code(), *map(file_stamp, files)])
        if self.answers.get(slot, [None])[0] != state:
            # Through JSON, so that the first answer has the same types as the later ones.
            self.answers[slot] = [state, json.loads(json.dumps(work()))]
        return self.answers[slot][1]

    def forget(self, files: Iterable[str]) -> None:
        self.answers.pop(_digest(list(files)), None)


@contextmanager
def remembering(*topic: object) -> Iterator[Memory]:
    """Saves on an error or Ctrl-C too. Without a cache to read or write, it is only slower."""
    path = _folder() / f"{_digest(topic)}.json"
    before = _load(path)
    memory = Memory(dict(before))
    try:
        yield memory
    finally:
        if memory.answers != before:
            with suppress(OSError):
                _save(path, memory.answers)


def _folder() -> Path:
    if chosen := os.environ.get("VIGILFLOW_CACHE"):
        return Path(chosen, "checked")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "vigilflow", "checked")


def _load(path: Path) -> dict[str, Any]:
    try:
        saved = json.loads(path.read_bytes())
        return {slot: [state, answer] for slot, (state, answer) in saved.items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def _save(path: Path, answers: dict[str, Any]) -> None:
    with atomic_output(path) as partial:
        partial.write_text(json.dumps(answers), encoding="utf-8")
    for other in path.parent.glob(f"{'[0-9a-f]' * 32}.json"):
        if other.stat().st_mtime < time.time() - _KEPT_S:
            other.unlink()


@cache
def _code() -> str:
    package = Path(__file__).parents[1]
    modules = sorted(path for name in _PACKAGES for path in (package / name).rglob("*.py"))
    return digest("".join(path.read_text(encoding="utf-8") for path in modules))


def _digest(value: object) -> str:
    return digest(json.dumps(value, sort_keys=True))[:32]
