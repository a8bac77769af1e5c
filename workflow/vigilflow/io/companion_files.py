"""Finds the further files of a recording. Snakemake asks at each start, so it stays light."""

import json
import re
from itertools import count, takewhile
from pathlib import Path, PureWindowsPath
from typing import Any

from vigilflow.core.errors import InputError
from vigilflow.core.files import as_input_error
from vigilflow.core.text import decode, read_text
from vigilflow.io.formats.recognition import is_physio

_HEADER_BYTES = 65_536
_BRAINVISION_PARTS = {"DataFile": ".eeg", "MarkerFile": ".vmrk"}
# What MNE looks for beside a file, under the same stem.
_OF_THE_SAME_STEM = {
    ".ahdr": (".eeg", ".amrk"),
    ".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),
    ".dat": (".dap", ".rs3", ".cef", ".ceo"),
    ".data": (".head",),
    ".eeg": (".21E", ".PNT", ".LOG"),
    ".lay": (".dat",),
}
# From the folder of a BIDS file up to the root: data type, session, subject.
_BIDS_LEVELS = 4


def companions(path: str | Path) -> list[Path]:
    """Return the existing files that are read along with `path`."""
    path = Path(path)
    try:
        match path.suffix.lower():
            case ".vhdr":
                files = [brainvision_part(path, key) for key in _BRAINVISION_PARTS]
            case ".set":
                files = [beside(path, "", ".fdt")]
            case ".fif":
                parts = (path.with_stem(f"{path.stem}-{number}") for number in count(1))
                return list(takewhile(Path.is_file, parts))
            case _ if is_physio(path):
                events = physio_events(path)
                files = [*inherited(path, ".json"), events]
                files += inherited(events, ".json") if events else []
            case suffix:
                files = [beside(path, "", ending) for ending in _OF_THE_SAME_STEM.get(suffix, ())]
    except OSError:
        return []
    return [file for file in files if file is not None]


def physio_events(path: Path) -> Path | None:
    """Return the table of events of a BIDS `_physio` file, if it has one."""
    names = (path.name.rpartition("_")[0] + f"_physioevents.tsv{end}" for end in (".gz", ""))
    return next((file for name in names if (file := path.parent / name).is_file()), None)


def inherited(path: Path, extension: str, suffix: str = "") -> list[Path]:
    """Return the sidecars that apply to a BIDS file, the most specific one last."""
    *entities, file_suffix = path.name.rpartition(".tsv")[0].split("_")
    ending, sidecars = (suffix or file_suffix) + extension, list[Path]()
    for folder in path.absolute().parents[:_BIDS_LEVELS]:
        named = {file: file.name.split("_") for file in sorted(folder.glob(f"*{ending}"))}
        fitting = [file for file, parts in named.items() if {*parts} <= {*entities, ending}]
        sidecars = sorted(fitting, key=lambda file: len(named[file])) + sidecars
        if not re.match("(sub|ses)-", folder.name) and not folder.parent.name.startswith(
            ("sub-", "ses-")
        ):
            break
    return sidecars


def bids_description(path: Path) -> dict[str, Any]:
    """Return what the JSON sidecars say about a table without a header."""
    if not (sidecars := inherited(path, ".json")):
        name = path.name.rpartition(".tsv")[0]
        raise InputError(f"{path} needs {name}.json, which names its columns. Put it beside it.")
    described: dict[str, Any] = {}
    for sidecar in sidecars:
        with as_input_error(sidecar, "JSON file", "Correct it."):
            described |= json.loads(read_text(sidecar))
    return described


def brainvision_part(header: Path, key: str) -> Path | None:
    """Return the file that a .vhdr names as its DataFile or MarkerFile."""
    with header.open("rb") as file:
        line = re.search(rf"(?im)^{key} *=(.*)".encode(), file.read(_HEADER_BYTES))
    if not line:
        return None
    named = decode(line[1]).text
    return beside(header, named.strip().replace("$b", header.stem), _BRAINVISION_PARTS[key])


def beside(path: Path, named: str, usual_suffix: str) -> Path | None:
    """Return the file in the same folder with the stem of `path`, or else the one `named`.

    Files that are renamed together keep the old name inside. By then that name may be another
    subject's, so the stem comes first.
    """
    named_path = PureWindowsPath(named.replace("\0", ""))
    suffix = named_path.suffix or usual_suffix
    names = [
        *(path.stem + cased for cased in (suffix, suffix.lower(), suffix.upper())),
        named_path.name,
    ]
    return next((file for name in names if (file := path.parent / name).is_file()), None)
