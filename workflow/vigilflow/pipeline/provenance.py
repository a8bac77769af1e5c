"""Finds what the results depend on besides the recordings: software, sheets and further files."""

import hashlib
import platform
from collections.abc import Iterable
from functools import cache
from importlib.metadata import distributions
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from vigilflow.config import Options
from vigilflow.core.errors import InputError, suggest
from vigilflow.core.files import locate
from vigilflow.core.registry import title_of
from vigilflow.core.users_files import is_library
from vigilflow.datasets.entry import files_of
from vigilflow.detectors import is_import_path
from vigilflow.locations import PACKAGE
from vigilflow.resolving import detector_sources

if TYPE_CHECKING:
    from vigilflow.pipeline.plan import Plan


@cache
def software_versions() -> Options:
    """Return the versions of vigilflow, Python and every installed package."""
    # Reversed, so that of two installed copies the one that is imported counts.
    installed = [distribution.metadata for distribution in reversed(list(distributions()))]
    packages = {
        metadata["Name"]: metadata["Version"] for metadata in installed if "Name" in metadata
    }
    return {
        "vigilflow": packages.get("vigilflow"),
        # Tells an edited checkout from the release.
        "source_digest": files_digest(PACKAGE.rglob("[!.]*.py")),
        "python": platform.python_version(),
        "packages": dict(sorted(packages.items(), key=lambda item: item[0].lower())),
    }


def files_digest(paths: Iterable[Path]) -> str:
    """Return one short checksum of the contents of all these files."""
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:12]


def uncleaned_files(plan: "Plan") -> list[str]:
    """Return the inputs that no job cleans: sheets, ready features and detectors' files."""
    datasets = plan.datasets.values()
    files = [dataset.options["path"] for dataset in datasets if "path" in dataset.options]
    for dataset in datasets:
        if not dataset.has_signals:
            files += chain.from_iterable(map(files_of, dataset.entries))
    return [*files, *chain.from_iterable(plan.depends_on.values())]


def locate_dependencies(config: Options, where: str) -> dict[str, list[str]]:
    """Return the full paths under `compare.depends_on`, by each detector's name in the tables.

    A key may also be `file.py:name`, or name the detector that a restricted one is made from.
    """
    sources = detector_sources(config["compare"])
    names = list(dict.fromkeys([*sources, *map(title_of, sources.values())]))
    where, located = f"{where}: compare.depends_on", dict[str, list[str]]()
    for name, paths in config["compare"]["depends_on"].items():
        if title_of(name) not in names:
            raise InputError(
                f"{where}: '{name}' is not under compare.detectors. {suggest(name, names)}"
            )
        for path in (locate(written, [config["working_folder"]]) for written in paths):
            if not (path.is_file() or path.is_dir()):
                raise InputError(f"{where}.{name}: {path} does not exist. Correct the path.")
            located.setdefault(title_of(name), []).append(str(path))
    return located


def detector_files(source: str, compare: Options) -> list[str]:
    """Return the files on which a detector's fits depend, besides the modules that they load.

    A restricted detector reads the same files as the one that it is made from.
    """
    aliases = {name for name, other in detector_sources(compare).items() if other == source}
    paths = [
        path
        for name, listed in compare["depends_on"].items()
        if name in aliases or name == title_of(source)
        for path in listed
    ]
    return paths + _imported_file(source)


def _imported_file(source: str) -> list[str]:
    """Return the user's file to which a detector's import path leads, if there is one.

    In a copy of the user's project, that is another file.
    """
    spec = find_spec(source.replace(":", ".").partition(".")[0]) if is_import_path(source) else None
    return [spec.origin] if spec and spec.origin and not is_library(spec.origin) else []
