"""Records what each job read, the code that it ran, and what it wrote, all by content.

A result is current while its record agrees with the files. No file's date has a say in that.
"""

import json
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

from vigilflow.core.files import atomic_output, file_digest, file_stamp
from vigilflow.core.naming import digest
from vigilflow.core.users_files import is_library, is_package_file
from vigilflow.pipeline import STATE

RECORDS = STATE / "records"
BY_WORK = STATE / "by-work"
_CHECKSUMS = STATE / "checksums"
_PACKAGE = Path(__file__).parents[1]

# The SHA-256 of each file, or None if it cannot be read.
Checksums = dict[str, str | None]
# Those that a worker holds only for its earlier jobs.
unused_modules: set[str] = set()


@dataclass
class Record:
    """Holds the checksums of one job's inputs, code and outputs.

    `inputs` and `outputs` are as the rule names them. `read` and `written` have the files within
    folders too.
    """

    outputs: list[str]
    log: str
    read: Checksums
    written: Checksums = field(default_factory=dict)
    modules: Checksums = field(default_factory=dict)
    script: str | None = None
    is_finished: bool = False
    inputs: list[str] = field(default_factory=list)
    script_path: str = ""
    # A digest of the settings and the inputs, if another data set's job may copy the outputs.
    work: str = ""

    def save(self) -> None:
        """Write the record as JSON, filed under the job's first output and under any `work`."""
        for path in self._files():
            with atomic_output(path) as draft:
                draft.write_text(json.dumps(vars(self)), encoding="utf-8")

    def _files(self) -> list[Path]:
        """Return where the record is filed. That of a job without outputs is not."""
        files = [_state_file(RECORDS, first) for first in self.outputs[:1]]
        return [*files, _state_file(BY_WORK, self.work)] if self.work else files

    def finish(self, started_s: float) -> None:
        """Add the checksums of the outputs and the loaded code, and save the record as finished.

        A module that changed after the Unix time `started_s` is recorded as edited, so the job
        reruns.
        """
        files = {
            name: getattr(module, "__file__", "")
            for name, module in sys.modules.copy().items()
            if name not in unused_modules
        }
        self.script_path = str(files.pop("__main__"))
        self.script = code_digest(self.script_path)
        for path in sorted(map(Path, filter(_is_tracked_code, map(str, files.values())))):
            name = (path.relative_to(_PACKAGE) if is_package_file(str(path)) else path).as_posix()
            # What was edited while the job ran may have been loaded before the edit.
            is_edited = _has_changed_since(path, started_s)
            self.modules[name] = "edited" if is_edited else code_digest(name)
        self.written, self.is_finished = checksums_of(self.outputs), True
        self.save()

    def delete(self) -> None:
        """Delete the record, and the remembered checksums of the job's outputs.

        Any record of the same `work` is no longer found either, so a forced job does not copy it.
        """
        for path in (*self._files(), *(_state_file(_CHECKSUMS, path) for path in self.written)):
            path.unlink(missing_ok=True)

    def is_current(self) -> bool:
        """Return whether the inputs, the code and the outputs are all as the job left them.

        The record of an unfinished job is current only if none of its outputs exists.
        """
        if not self.is_finished:
            return not any(map(os.path.lexists, self.outputs))
        has_same_inputs = checksums_of(self.inputs) == self.read
        return has_same_inputs and self.has_same_code(self.script_path) and self.has_same_outputs()

    def has_same_code(self, script: str) -> bool:
        """Return whether the file `script` and the recorded modules still have their checksums."""
        recorded = {**self.modules, script: self.script}
        return all(code_digest(name) == sha256 for name, sha256 in recorded.items())

    def has_same_outputs(self) -> bool:
        """Return whether the outputs are as the job wrote them.

        A file that someone added to an output folder is ignored, unless it is a Parquet file.
        """
        return self.written == {
            path: sha256
            for path, sha256 in checksums_of(self.outputs).items()
            if path in self.written or is_table(path)
        }


def read_record(first_output: str) -> Record | None:
    """Return the record of the job with this first output, or None if it has none."""
    return _load_record(_state_file(RECORDS, first_output))


def find_current_record(work: str) -> Record | None:
    """Return the record of the last job that finished this `work`, if it is still current."""
    record = _load_record(_state_file(BY_WORK, work))
    return record if record and record.is_current() else None


def read_all_records() -> Iterator[Record]:
    """Yield every readable record in the working folder."""
    return filter(None, map(_load_record, RECORDS.glob("*.json")))


def checksums_of(paths: Iterable[str]) -> Checksums:
    """Return the SHA-256 of each file by its path, or None for one that cannot be read.

    A folder in `paths` stands for the files within it.
    """
    return {file: checksum(file) for path in dict.fromkeys(paths) for file in list_files(str(path))}


def list_files(path: str) -> list[str]:
    """Return the sorted paths of all files below a folder, or [path] if it is no folder.

    Hidden files and `__pycache__` are left out.
    """
    if not Path(path).is_dir():
        return [path]
    paths = []
    for folder, folders, files in os.walk(path, followlinks=True):
        folders[:] = [name for name in folders if name[0] != "." and name != "__pycache__"]
        paths += [Path(folder, name).as_posix() for name in files if name[0] != "."]
    return sorted(paths)


def checksum(path: str) -> str | None:
    """Return a file's SHA-256, or None if it cannot be read.

    The result is cached on disk in the working folder, so the file is read again only after the
    file system has seen it change.
    """
    stamp, memo_path = file_stamp(path), _state_file(_CHECKSUMS, path)
    with suppress(OSError, ValueError):
        memo_stamp, memo_sha256 = json.loads(memo_path.read_bytes())
        if memo_stamp == stamp:
            return str(memo_sha256)
    try:
        sha256 = file_digest(Path(path))
    except OSError:
        return None
    # Half of this file is no JSON, so it needs no safe write.
    with suppress(OSError):
        _CHECKSUMS.mkdir(parents=True, exist_ok=True)
        memo_path.write_text(json.dumps([stamp, sha256]), encoding="ascii")
    return sha256


@cache
def code_digest(name: str) -> str | None:
    """Return a short checksum of a source file, or None if it is missing.

    `name` is an absolute path or, for our own modules, a path within the package, so that the
    package may move.
    """
    path = _PACKAGE / name
    return file_digest(path)[:16] if path.is_file() else None


@cache
def ignore_users_bytecode() -> None:
    """Make this process compile the user's modules from their source.

    Python trusts bytecode by its source's size and date, so a job could run the old code.
    """
    path_stats = SourceFileLoader.path_stats

    def stats_of_libraries_only(loader: SourceFileLoader, path: str) -> Any:
        """Return a library's size and date, and fail for the user's files."""
        if not (is_library(path) or is_package_file(path)):
            raise OSError
        return path_stats(loader, path)

    SourceFileLoader.path_stats = stats_of_libraries_only  # type: ignore[method-assign,assignment]


def _is_tracked_code(file: str) -> bool:
    """Return whether a module's file is ours or the user's, and not an installed library's."""
    is_source = file.endswith(".py") and (is_package_file(file) or not is_library(file))
    return is_source and Path(file).is_absolute()


def _has_changed_since(path: Path, since_s: float) -> bool:
    """Return whether the file is missing, or changed between the Unix time `since_s` and now."""
    if not path.exists():
        return True
    # On Windows, the first of these is when the file was created.
    status = path.stat()
    return any(since_s < at_s <= time.time() for at_s in (status.st_ctime, status.st_mtime))


def is_table(path: str) -> bool:
    """Return whether the path is a Parquet file's, which among the results is read as a table."""
    return path.endswith(".parquet")


def _state_file(folder: Path, path: str) -> Path:
    """Return the path of the JSON file in `folder` that is named by a digest of `path`."""
    return folder / f"{digest(path)[:32]}.json"


def _load_record(path: Path) -> Record | None:
    """Return the record in a file, or None if the file is missing or damaged."""
    try:
        return Record(**json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return None
