"""The further files that belong to a recording. Snakemake asks at each start, so it is light."""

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
    """The files that are read along with `path`. Those that do not exist are left to the reader."""
    path = Path(path)
    try:
        match path.suffix.lower():
            case ".vhdr":
                found = [brainvision_part(path, key) for key in _BRAINVISION_PARTS]
            case ".set":
                found = [beside(path, "", ".fdt")]
            case ".fif":
                parts = (path.with_stem(f"{path.stem}-{number}") for number in count(1))
                return list(takewhile(Path.is_file, parts))
            case _ if is_physio(path):
                events = physio_events(path)
                found = [*inherited(path, ".json"), events]
                found += inherited(events, ".json") if events else []
            case suffix:
                found = [beside(path, "", own) for own in _OF_THE_SAME_STEM.get(suffix, ())]
    except OSError:
        return []
    return [file for file in found if file is not None]


def physio_events(path: Path) -> Path | None:
    names = (path.name.rpartition("_")[0] + f"_physioevents.tsv{end}" for end in (".gz", ""))
    return next((file for name in names if (file := path.parent / name).is_file()), None)


def inherited(path: Path, extension: str, suffix: str = "") -> list[Path]:
    """The sidecars that apply to a BIDS file, the most specific one last."""
    *entities, own_suffix = path.name.rpartition(".tsv")[0].split("_")
    ending, found = (suffix or own_suffix) + extension, list[Path]()
    for folder in path.absolute().parents[:_BIDS_LEVELS]:
        named = {file: file.name.split("_") for file in sorted(folder.glob(f"*{ending}"))}
        fitting = [file for file, parts in named.items() if {*parts} <= {*entities, ending}]
        found = sorted(fitting, key=lambda file: len(named[file])) + found
        if not re.match("(sub|ses)-", folder.name) and not folder.parent.name.startswith(
            ("sub-", "ses-")
        ):
            break
    return found


def bids_description(path: Path) -> dict[str, Any]:
    """What the JSON files say about a table without a header."""
    if not (sidecars := inherited(path, ".json")):
        name = path.name.rpartition(".tsv")[0]
        raise InputError(f"{path} needs {name}.json, which names its columns. Put it beside it.")
    described: dict[str, Any] = {}
    for sidecar in sidecars:
        with as_input_error(sidecar, "JSON file", "Correct it."):
            described |= json.loads(read_text(sidecar))
    return described


def brainvision_part(header: Path, key: str) -> Path | None:
    """The file that a .vhdr names as its DataFile or MarkerFile."""
    with header.open("rb") as file:
        line = re.search(rf"(?im)^{key} *=(.*)".encode(), file.read(_HEADER_BYTES))
    if not line:
        return None
    named = decode(line[1]).text
    return beside(header, named.strip().replace("$b", header.stem), _BRAINVISION_PARTS[key])


def beside(path: Path, named: str, usual_suffix: str) -> Path | None:
    """The file with the stem of `path`, or else the one that `path` names, in the same folder.

    Files that are renamed together keep the old name inside. By then that name may be another
    subject's, so the stem comes first.
    """
    own = PureWindowsPath(named.replace("\0", ""))
    suffix = own.suffix or usual_suffix
    names = [*(path.stem + cased for cased in (suffix, suffix.lower(), suffix.upper())), own.name]
    return next((file for name in names if (file := path.parent / name).is_file()), None)
