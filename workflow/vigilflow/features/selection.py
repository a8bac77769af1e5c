"""Restricts a detector to some feature sets or devices."""

from collections.abc import Collection, Sequence

from vigilflow.core.errors import suggest, warn
from vigilflow.core.registry import title_of
from vigilflow.features.modalities import devices_of

DEVICES = ("EEG", "EOG", "eye tracker", "driving", "heart")
# These read whichever channel shows the blinks.
_SETS_OF_EYE_SIGNAL = ("blinks", "eog")


def select_features(
    columns: Sequence[str], wanted: Collection[str], eye_kinds: Collection[str]
) -> list[str]:
    """Return the columns that belong to a wanted feature set or device, or are wanted by name.

    `eye_kinds` are the kinds of channel in which blinks were measured. A feature that came from
    several devices is taken only if all of them are wanted.
    """
    sets = {column: column.partition("/")[0] for column in columns}
    devices = {column: devices_of(column, {(kind, "") for kind in eye_kinds}) for column in columns}
    known = set().union(sets.values(), *devices.values())
    names = {name if name in sets else normalise_name(name) for name in wanted}
    for name in sorted(names - known - set(sets)):
        warn(f"features: some epochs have no feature of '{name}'. {suggest(name, sorted(known))}")
    unplaced = sorted(set(sets.values()).intersection(_SETS_OF_EYE_SIGNAL) - names)
    if unplaced and not eye_kinds and names & {"EEG", "EOG", "eye tracker"}:
        warn(
            f"features: the table does not say which device gave {' and '.join(unplaced)}, so "
            "they are left out. Name feature sets instead of devices."
        )
    return [
        column for column in columns if {column, sets[column]} & names or devices[column] <= names
    ]


def normalise_name(name: str) -> str:
    """Return a device in our spelling, and a feature set as its columns name it."""
    # In lower case, this one is a feature set.
    if name == "eog":
        return name
    spellings = {device.casefold(): device for device in DEVICES}
    return spellings.get(name.casefold().replace("-", " ").replace("_", " "), title_of(name))
