"""Renames channels as the sheet or the config says, such as to the sites of nameless EEG."""

import re
from collections.abc import Mapping
from dataclasses import replace

from vigilflow.core.errors import InputError, suggest
from vigilflow.io.channel_names import declared_kinds, infer_kind, matching_names
from vigilflow.io.recording import Event, Recording, Source

# In place of a name, for an input that was not connected.
UNUSED = "-"

# By the old names, or in order.
Names = Mapping[str, str] | list[str]


def configured_names(source: Source, config_names: Names) -> Names:
    """Return the new names for a file's channels: its row's in the sheet, or else the config's."""
    if not (cell := source.get("channel_names")):
        return config_names
    parts = [part.strip() for part in re.split("[,;|]", cell) if part.strip()]
    if "=" not in cell:
        return parts if len(parts) > 1 else cell.strip(",;|").split()
    pairs = [[half.strip() for half in part.split("=")] for part in parts]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise InputError(
            f"{source['path']}: channel_names is '{cell}'. Write it like 'Fp1 Fp2' or like "
            "'A1=Fp1; A2=VEOG'."
        )
    return {pair[0]: pair[1] for pair in pairs}


def kinds_before_renaming(names: Names, kinds: dict[str, str]) -> dict[str, str]:
    """Return the channels' kinds with those that the new names imply, under the old names.

    A reader finds a tracker's losses by the kinds, but knows only the old names.
    """
    if isinstance(names, list):
        return kinds
    declared = declared_kinds(list(names.values()), kinds)
    implied = {old: declared.get(new) or infer_kind(new) for old, new in names.items()}
    return kinds | {old: kind for old, kind in implied.items() if kind != "other"}


def new_names_by_old(file: Recording, source: Source, names: Names) -> dict[str, str]:
    """Return the new name of each of the file's channels that gets one."""
    present = [channel.name for channel in file.channels]
    if isinstance(names, list):
        names = _assign_in_order(file, source, names)
    for old in names if "channel_names" in source else ():
        if not matching_names(old, present):
            raise InputError(f"{source['path']} has no channel '{old}'. {suggest(old, present)}")
    return declared_kinds(present, names)


def rename_channels(file: Recording, source: Source, names: Names) -> Recording:
    """Return the file with its channels renamed, and of the kinds that the new names imply."""
    if not (new := new_names_by_old(file, source, names)):
        return file
    channels = []
    for channel in file.channels:
        if (name := new.get(channel.name)) == UNUSED:
            channel = replace(channel, kind="other")
        elif name:
            kind = infer_kind(name)
            channel = replace(channel, name=name, kind=channel.kind if kind == "other" else kind)
        channels.append(channel)
    events = [Event(*e, e.type, [new.get(old, old) for old in e.channels]) for e in file.events]
    return replace(file, channels=channels, events=events)


def _assign_in_order(file: Recording, source: Source, names: list[str]) -> dict[str, str]:
    """Return the new names by the old ones: of the EEG, the channels numbered alike, or all."""
    present = [channel.name for channel in file.channels]
    eeg = [channel.name for channel in file.channels if channel.kind == "eeg"]
    stems = [re.sub("[0-9]+$", "", name) for name in present]
    commonest = max(stems, key=stems.count, default="")
    numbered = [name for name, stem in zip(present, stems, strict=True) if stem == commonest]
    # The config's list is not meant for the tracker or the simulator beside the amplifier.
    is_meant = eeg or "channel_names" in source
    if is_meant or all(channel.kind == "other" for channel in file.channels):
        for old in (eeg, numbered, present):
            if len(old) == len(names):
                return dict(zip(old, names, strict=True))
    if not is_meant:
        return {}
    raise InputError(
        f"{source['path']} has {len(file.channels)} channels, {len(eeg)} of them EEG, but "
        f"channel_names has {len(names)}. Give one for each, with {UNUSED} for an unused one, or "
        "write pairs like 'A1=Fp1; A2=VEOG'."
    )
