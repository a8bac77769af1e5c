"""Lists the user's own recordings from a sheet, which is a table with one row per file."""

from collections import Counter
from pathlib import Path
from typing import Any, cast

from vigilflow.config import Options
from vigilflow.core.errors import InputError, Problems
from vigilflow.datasets.entry import Listing
from vigilflow.datasets.ready_tables import READY_SETS, describe_tables, read_epochs
from vigilflow.datasets.sheet_rows import combine_rows, read_sheet
from vigilflow.io.recording import Entry
from vigilflow.io.tables.rows import share_tables
from vigilflow.references import KSS_CLASSES, classes_of_levels, kind_of

__all__ = ["READY_SETS", "list_recordings", "read_epochs"]

REQUIRED = ("path",)
DEFAULTS: Options = {"columns": None}

_REFERENCE_OF_COLUMN = {
    "label": "condition",
    "annotation": "annotation",
    "responses": "reaction-time",
    "label_column": "column",
    "ratings": "rating",
}
# What a reference rests on: a column of the sheet, or else an option of its own.
_NEEDS = {
    "condition": ("label", None),
    "annotation": ("annotation", "annotation"),
    "reaction-time": ("responses", "stimulus"),
    "error-rate": ("responses", "stimulus"),
    "column": ("label_column", "column"),
}


def list_recordings(name: str, options: Options, config: Options) -> Listing:
    """List the sheet's recordings, and choose the reference that its columns imply."""
    listing = list_files(path := Path(options["path"]), config["working_folder"])
    entries, problems, reference = listing.entries, listing.problems, options.get("reference")
    if not _filled_columns(entries):
        _annotate_by_event_columns(entries, reference)
    is_kss = _label_by_kss(entries, kind_of(reference))
    # A column whose cells were all wrong would seem to be missing.
    with (Problems() if problems.found else problems).noting():
        listing.defaults["reference"] = _usual_reference(path, entries, reference, is_kss)
    kind = (listing.defaults.get("reference") or {}).get("kind", "")
    listing.caveats.extend(_unlabelled_caveats(entries, kind, reference))
    listing.caveats.extend(
        _similar_name_caveats(entries)
        + _single_label_caveats(entries, kind)
        + _comment_caveats(entries)
    )
    if options["features"] == list(READY_SETS):
        describe_tables(listing, path, config["datasets"][name].get("epoch_s"))
    elif options["columns"]:
        problems.found.append(f"datasets.{name}.columns needs 'features: [table]'. Add it.")
    return listing


def list_files(path: Path, working_folder: str) -> Listing:
    """List the sheet's recordings, whatever their labels are."""
    problems = Problems()
    listing = combine_rows(read_sheet(path, working_folder, problems), problems)
    with problems.noting():
        listing.caveats.extend(share_tables(listing.entries))
    return listing


def _filled_columns(entries: list[Entry]) -> list[str]:
    """Return the columns that imply a reference and are filled in some row."""
    return [name for name in _REFERENCE_OF_COLUMN if any(name in entry for entry in entries)]


def _annotate_by_event_columns(entries: list[Entry], reference: Any) -> None:
    """Score against the events in each file's `event_column`, unless the reference names others."""
    if isinstance(reference, dict) and reference.get("annotation"):
        return
    for entry in entries:
        if named := [s["event_column"] for s in entry["sources"] if "event_column" in s]:
            entry["annotation"] = named[0]


def _label_by_kss(entries: list[Entry], chosen: str | None) -> bool:
    """Take the labels from the column kss if there is no other reference, and say if it did."""
    others = _filled_columns(entries)
    wanted = "label" not in others if chosen == "condition" else not (chosen or others)
    ratings = [cast(Options, entry).pop("kss", None) for entry in entries]
    for entry, rating in zip(entries, ratings, strict=True):
        if wanted and rating is not None:
            entry["label"] = rating
    return wanted and any(ratings)


def _usual_reference(
    path: Path, entries: list[Entry], reference: Any, is_kss: bool
) -> Options | None:
    """Return the reference that the sheet implies, or None. Raise an error if it is ambiguous."""
    columns, chosen = _filled_columns(entries), kind_of(reference)
    if chosen is None and len(columns) > 1:
        kinds = " or ".join(_REFERENCE_OF_COLUMN[column] for column in columns)
        raise InputError(
            f"{path} fills both '{columns[0]}' and '{columns[1]}'. Set the data set's reference "
            f"to {kinds} to say which one the detectors are scored against."
        )
    if (column := _needed_column(chosen or "", reference)) and column not in columns:
        raise InputError(f"{path}: the reference {chosen} needs a column '{column}'. Add it.")
    kind = chosen or (_REFERENCE_OF_COLUMN[columns[0]] if columns else None)
    if kind != "condition":
        return {"kind": kind} if kind else None
    if is_kss:
        return {"kind": kind, "classes": KSS_CLASSES}
    return {"kind": kind, **classes_of_levels(e["label"] for e in entries if "label" in e)}


def _needed_column(kind: str, reference: Any) -> str | None:
    """Return the sheet's column that this kind of reference needs, unless an option replaces it."""
    column, option = _NEEDS.get(kind, (None, None))
    return None if isinstance(reference, dict) and reference.get(option) else column


def _unlabelled_caveats(entries: list[Entry], kind: str, reference: Any) -> list[str]:
    """Return a caveat if some recordings lack what the reference needs."""
    column = _needed_column(kind, reference)
    names = [entry["recording"] for entry in entries if column and column not in entry]
    caveat = f"With nothing under {column} in the sheet, and so not scored: {', '.join(names)}."
    return [caveat] if names else []


def _comment_caveats(entries: list[Entry]) -> list[str]:
    """Return a caveat if some subjects' rows seem to be meant as comments."""
    subjects = sorted({entry["subject"] for entry in entries})
    marked = [subject for subject in subjects if subject.startswith("#")]
    caveat = (
        f"These count as subjects of their own: {', '.join(marked)}. To leave a row of the sheet "
        "out, begin it with # and a space."
    )
    return [caveat] if 0 < len(marked) < len(subjects) else []


def _similar_name_caveats(entries: list[Entry]) -> list[str]:
    """Return a caveat if names differ only in case. One person would then train their own test."""
    subjects = sorted({entry["subject"] for entry in entries})
    counts = Counter(map(str.casefold, subjects))
    alike = [subject for subject in subjects if counts[subject.casefold()] > 1]
    caveat = f"These names differ only in case, and count as different people: {', '.join(alike)}."
    return [caveat] if alike else []


def _single_label_caveats(entries: list[Entry], kind: str) -> list[str]:
    """Return a caveat if each subject has one recording, as a person may then have two names."""
    has_one_each = kind == "condition" and len(entries) == len(
        {entry["subject"] for entry in entries}
    )
    caveat = (
        "Each subject has one recording, with one label. If a person is in the sheet under two "
        "names, scores across subjects leak."
    )
    return [caveat] if has_one_each and len(entries) > 2 else []
