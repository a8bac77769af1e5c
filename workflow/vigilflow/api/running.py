"""Turns the API's arguments into a config, spreads work over cores, and keeps temporary files."""

import json
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib import import_module
from numbers import Integral
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, Literal, TypeVar
from weakref import WeakValueDictionary, finalize

import numpy as np
import scipy.linalg  # noqa: F401  Its threads can be limited only once it is loaded.
from tqdm import tqdm

from vigilflow.config import Options
from vigilflow.config.loading import load_config
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.core.threads import one_thread
from vigilflow.core.users_files import explain_user_errors

Cores = int | Literal["all"]
ConfigLike = Mapping[str, Any] | str | os.PathLike[str] | None
# The text and the category of each warning.
Caught = list[tuple[str, type[Warning]]]
_Result = TypeVar("_Result")


def to_plain_types(values: Mapping[str, Any], where: str) -> Options:
    """Return a copy of the values in the plain types of a config file: text, numbers, lists, dicts.

    Paths and keys become text, and arrays, tuples and ranges become lists. Any other object raises
    an input error that begins with `where`.
    """

    def plain(value: Any) -> Any:
        """Convert a path or an array, and refuse anything else."""
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if hasattr(value, "tolist") or isinstance(value, range):
            return np.asarray(value).tolist()
        raise InputError(
            f"{where}: {value!r:.80} cannot be an option. Give text, numbers or lists."
        )

    return json.loads(json.dumps(dict(values), default=plain))


def load_run_settings(
    config: ConfigLike, where: str, seed: int | None = None, scores: bool = False
) -> Options:
    """Load a config from a dict or a path, and return it without `datasets` and `studies`.

    The section `score` is left out too, or `compare` if the caller `scores`. `seed`, if given,
    replaces the config's. `where` names the caller in error messages.
    """
    is_path = isinstance(config, str | os.PathLike)
    sections = load_config(Path(config)) if is_path else to_plain_types(config or {}, where)  # type: ignore[arg-type]
    sections |= {} if seed is None else to_plain_types({"seed": seed}, where)
    unused = ("datasets", "studies", "compare" if scores else "score")
    return {key: value for key, value in sections.items() if key not in unused}


class TemporaryFolder:
    """A folder that stays as long as this object. Unlike tempfile's, it goes without a warning."""

    def __init__(self, prefix: str = "vigilflow-") -> None:
        self.path = Path(mkdtemp(prefix=prefix))
        _FOLDERS[self.path] = self
        finalize(self, _remove_folder, self.path, os.getpid())

    def __reduce__(self) -> tuple[Callable[[Path], Any], tuple[Path]]:
        """Make each copy in this process the object itself, so that it keeps the folder too."""
        return _living_folder, (self.path,)


_FOLDERS: WeakValueDictionary[Path, TemporaryFolder] = WeakValueDictionary()


def _living_folder(path: Path) -> TemporaryFolder | None:
    """Return the object that keeps the folder at `path`, or None if this process has none."""
    return _FOLDERS.get(path)


def _remove_folder(path: Path, owner_pid: int) -> None:
    """Remove a folder, unless this is a fork of the process that made it."""
    if os.getpid() == owner_pid:
        shutil.rmtree(path, ignore_errors=True)


class Workers:
    """Runs calls in order, with a progress bar, and gives each warning once."""

    def __init__(self, cores: Cores, progress: bool | None, where: str) -> None:
        if cores not in ("all", -1) and not (isinstance(cores, Integral) and cores > 0):
            raise InputError(f"{where}: cores must be a number from 1, or 'all', not {cores!r}.")
        self.cores = import_module("joblib").cpu_count() if cores in ("all", -1) else int(cores)
        is_watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        self._shows = is_watched if progress is None else progress
        self._warned: set[str] = set()
        #: The warnings about the input, for the report.
        self.notes: list[str] = []

    def run(
        self, title: str, work: Callable[..., _Result], calls: Sequence[tuple]
    ) -> Iterator[_Result]:
        """Yield the result of `work` for each tuple of arguments in `calls`, in order.

        The calls run in parallel, under a progress bar named `title`. Each distinct warning is
        raised again once, and input warnings are also kept in `notes`.
        """
        for result, caught in self.outcomes(title, work, calls):
            self.warn_again(caught)
            yield result

    def outcomes(
        self, title: str, work: Callable[..., _Result], calls: Sequence[tuple]
    ) -> Iterator[tuple[_Result, Caught]]:
        """Yield the results of `run`, each with its warnings, which are not raised."""
        jobs = (partial(_run_single_threaded, work, Path.cwd(), *call) for call in calls)
        finished = (job() for job in jobs)
        if self.cores > 1 and len(calls) > 1:
            # Imported here, so that a run on one core starts sooner.
            from joblib import Parallel, delayed

            finished = Parallel(self.cores, return_as="generator")(delayed(job)() for job in jobs)
        yield from tqdm(finished, title, len(calls), disable=not (self._shows and calls))

    def call(self, work: Callable[..., _Result], *arguments: Any) -> _Result:
        """Return `work(*arguments)`, called in this process. Warnings go as in `run`."""
        result, caught = _run_single_threaded(work, Path.cwd(), *arguments)
        self.warn_again(caught)
        return result

    def warn_again(self, caught: Caught) -> None:
        """Raise each warning that is new, and keep those about the input in `notes`."""
        # This makes Python forget that it has shown the same warning in an earlier call.
        with warnings.catch_warnings():
            for text, category in caught:
                if text not in self._warned:
                    self._warned.add(text)
                    self.notes += [text] * issubclass(category, InputWarning)
                    warnings.warn(text, category, stacklevel=4)


def _run_single_threaded(
    work: Callable[..., Any], folder: Path, *arguments: Any
) -> tuple[Any, Caught]:
    """Change to `folder`, call `work` on one thread, and return its result and its warnings.

    Each warning is a pair of text and category. One thread gives the same digits as the workflow.
    """
    os.chdir(folder)
    with (
        one_thread(),
        warnings.catch_warnings(record=True) as caught,
        explain_user_errors(),
    ):
        warnings.simplefilter("always", InputWarning)
        result = work(*arguments)
    return result, [(str(warning.message), warning.category) for warning in caught]
