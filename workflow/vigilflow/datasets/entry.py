"""What a data set says about its recordings before any of them is read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vigilflow.config import Options
from vigilflow.config.settings import DatasetOptions
from vigilflow.core.errors import InputError, Problems
from vigilflow.io import companions
from vigilflow.io.formats.recognition import FOLDER_SUFFIXES
from vigilflow.io.recording import Entry, Source

# What each step reads of a data set's options. A change to any other does not rerun it.
_SLICES = {
    "simulate": ("sessions", "duration_s"),
    "read": ("kind", "channels", "channel_names", "duration_s"),
    "epochs": (
        *("kind", "origin", "duration_s", "epoch_s", "features", "reference", "eye_channel"),
        *("hit_annotation", "kds_full_scale", "channels", "channel_names", "columns"),
    ),
    "fragment": ("kind", "channels", "channel_names", "duration_s", "eye_channel", "features"),
    "fit": ("origin", "epoch_s", "calibration_s", "reference"),
}
READ_KEYS = (
    *("subject", "session", "recording"),
    *("sources", "events", "responses", "shared_tables", "sidecars"),
)

__all__ = ["Entry", "Listing", "Source", "require_folder"]


@dataclass(frozen=True)
class Listing:
    entries: list[Entry]
    # What a reader of the scores has to know about this data set.
    caveats: list[str] = field(default_factory=list)
    # Defaults that depend on what was found.
    defaults: dict[str, Any] = field(default_factory=dict)
    # What must be corrected. The entries are checked all the same, and all is reported at once.
    problems: Problems = field(default_factory=Problems)
    # Where the user named a file, such as a line of the sheet.
    places: dict[str, str] = field(default_factory=dict)
    # The check adds the feature sets for which some recording has the channels.
    feature_sets: set[str] = field(default_factory=set)
    # And how long each recording lasts.
    lengths_s: list[float] = field(default_factory=list)
    # Whether the order of the entries is meant. If not, their names order them.
    is_ordered: bool = False
    # The check adds the kinds of channel in which blinks are measured.
    eye_kinds: set[str] = field(default_factory=set)


def slice_for(step: str, options: Options) -> Options:
    """The keys that a user's kind adds go with those of the epochs."""
    added = options.keys() - DatasetOptions.__dataclass_fields__ if step == "epochs" else ()
    return {key: options[key] for key in (*_SLICES[step], *sorted(added)) if key in options}


def files_of(entry: Entry) -> list[str]:
    signals = signal_files([source["path"] for source in entry["sources"]])
    tables = [entry.get("events"), entry.get("responses"), entry.get("ratings")]
    return list(dict.fromkeys(filter(None, signals + tables + entry.get("sidecars", []))))


def signal_files(signals: list[str]) -> list[str]:
    """Return these files, and those that are read along with them."""
    parts = [str(part) for path in signals for part in companions(path)]
    # A few formats are folders.
    folders = [Path(path) for path in signals if Path(path).suffix.lower() in FOLDER_SUFFIXES]
    parts += [str(file) for own in folders for file in sorted(own.rglob("*")) if file.is_file()]
    return [path for path in signals if Path(path) not in filter(Path.is_dir, folders)] + parts


def looks_like_a_pattern(path: str) -> bool:
    """Snakemake takes {x} and <x> in an input for placeholders, and cannot escape them."""
    return any(character in path for character in "{}<>")


def require_folder(folder: str, expected: str) -> Path:
    if not Path(folder).is_dir():
        raise InputError(f"{folder} is not a folder. Set root to the folder with {expected}.")
    return Path(folder)
