"""What a data set says about its recordings before any of them is read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from vigilflow.config.problems import Problems
from vigilflow.errors import InputError
from vigilflow.readers import companions


class Source(TypedDict):
    """One file of signals. `offset_s` is the time of its first sample in the recording."""

    path: str
    offset_s: NotRequired[float]
    rate_hz: NotRequired[float]
    time_unit: NotRequired[str]
    unit: NotRequired[str]
    # The channel whose runs of values other than 0 are events, under the channel's name.
    event_column: NotRequired[str]


class Entry(TypedDict):
    """One recording. It is plain data, so that Snakemake sees when it changes."""

    subject: str
    session: str
    recording: str
    sources: list[Source]
    # An ISO date. Where all of a subject's recordings have one, it orders them.
    started: NotRequired[str]
    label: NotRequired[float]
    label_column: NotRequired[str]
    annotation: NotRequired[str]
    events: NotRequired[str]
    responses: NotRequired[str]
    # A file with the reference's values over time.
    ratings: NotRequired[str]
    # Further files that the kind reads by itself.
    sidecars: NotRequired[list[str]]
    # Added to each reaction speed, to even out the subjects' rested speeds.
    speed_shift_hz: NotRequired[float]
    # One for each file. Snakemake itself misses a file that an older one has replaced.
    stamps: NotRequired[list[list[int | str]]]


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


def files_of(entry: Entry) -> list[str]:
    signals = [source["path"] for source in entry["sources"]]
    parts = [str(part) for path in signals for part in companions(path)]
    tables = [entry.get("events"), entry.get("responses"), entry.get("ratings")]
    return list(dict.fromkeys(filter(None, signals + parts + tables + entry.get("sidecars", []))))


def looks_like_a_pattern(path: str) -> bool:
    """Snakemake takes {x} and <x> in an input for placeholders, and cannot escape them."""
    return any(character in path for character in "{}<>")


def require_folder(folder: str, expected: str) -> Path:
    if not Path(folder).is_dir():
        raise InputError(f"{folder} is not a folder. Set root to the folder with {expected}.")
    return Path(folder)
