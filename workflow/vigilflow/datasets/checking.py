"""The check before the run: every problem of every recording, at once."""

import sys
from collections import Counter
from collections.abc import Iterator
from functools import partial
from statistics import median
from time import monotonic

from vigilflow.config import Options
from vigilflow.core.errors import InputError, Problems, suggest
from vigilflow.core.naming import column_key
from vigilflow.core.registry import user_code_digests
from vigilflow.datasets.cache import remembering
from vigilflow.datasets.entry import Listing, files_of, slice_for
from vigilflow.io.recording import Entry
from vigilflow.references import KSS_CLASSES, classes_of_levels

_ADVICE = "To run without recordings that cannot be used, give the data set 'unreadable: skip'."
_SILENT_S = 5
_UNEQUAL_LENGTHS = 1.25

# A recording, and what `probing.probe` found in it.
Probed = list[tuple[Entry, Options]]


def check_recordings(
    entries: list[Entry],
    listing: Listing,
    options: Options,
    config: Options,
    where: str,
    is_compared: bool,
) -> list[Entry]:
    """The recordings to use. Adds to the listing's problems and caveats, and may set classes."""
    skips, problems = options["unreadable"] == "skip", listing.problems
    usable, left_out = [], []
    for entry, found in _probed(entries, options, config, is_compared):
        causes = [
            f"{listing.places.get(path, where)}: {cause}" for path, cause in found["problems"]
        ]
        if not causes:
            usable.append((entry, found))
        elif skips:
            left_out += causes
            listing.caveats.append(
                f"Recording '{entry['recording']}' of subject '{entry['subject']}' was left out, "
                f"as it cannot be used: {' '.join(cause for _, cause in found['problems'])}"
            )
        else:
            problems.found += causes
            problems.advice = _ADVICE
    if left_out and not usable:
        problems.found += [*left_out, f"{where}: no recording is left."]
    _compare_columns(usable, listing, where)
    listing.feature_sets.update(name for _, found in usable for name in found["sets"])
    listing.eye_kinds.update(found["eye_kind"] for _, found in usable if "eye_kind" in found)
    listing.lengths_s.extend(found["duration_s"] or found.get("table_s", 0) for _, found in usable)
    if usable and options["reference"]:
        listing.caveats.extend(_lengths_that_tell(usable, options["reference"]))
        # What seems to be missing may well be in a file that could not be read.
        is_complete = skips or len(usable) == len(entries)
        problems.found += _missing_events(usable, listing, where, is_complete)
        if is_complete:
            ignored = Problems()
            with (problems if is_compared and not problems.found else ignored).noting(where):
                _check_values(usable, options["reference"])
    return [entry for entry, _ in usable]


def _probed(entries: list[Entry], options: Options, config: Options, is_compared: bool) -> Probed:
    dataset = slice_for("epochs", options) | {"unreadable": options["unreadable"]}
    if options["reference"]:
        # The check may set them, and a config that has them must find the same answers.
        dataset["reference"] = {k: v for k, v in options["reference"].items() if k != "classes"}
    settings = {"dataset": dataset, "is_compared": is_compared}
    settings |= {section: config[section] for section in ("cleaning", "features")}
    settings["own_code"] = user_code_digests([options["kind"], *(options["features"] or [])])
    probed = []
    with remembering("probes", options.get("root"), options.get("path"), settings) as memory:
        for entry in _with_progress(entries):
            files = files_of(entry)
            found = memory.recall(files, partial(_probe, entry, settings), entry)
            # A fault may pass. But all jobs of a run must agree on what is left out.
            if found["problems"] and options["unreadable"] == "stop":
                memory.forget(files)
            probed.append((entry, found))
    return probed


def _probe(entry: Entry, settings: Options) -> Options:
    from vigilflow.datasets.probing import probe

    return probe(entry, settings)


def _with_progress(entries: list[Entry]) -> Iterator[Entry]:
    """Only a slow check says that it is under way."""
    start_s = monotonic()
    for done, entry in enumerate(entries):
        if sys.stderr.isatty() and monotonic() - start_s > _SILENT_S:
            from tqdm import tqdm

            yield from tqdm(entries[done:], "Checking", len(entries), leave=False, initial=done)
            return
        yield entry


def _missing_events(usable: Probed, listing: Listing, where: str, is_complete: bool) -> list[str]:
    """One recording may well have no microsleep. If none has, the name is probably wrong."""
    present = {name for _, found in usable for name in found["found_events"]}
    known = sorted({name for _, found in usable for name in found["events"]})
    askers: dict[str, list[Entry]] = {}
    for entry, found in usable:
        for name in found["wanted_events"]:
            askers.setdefault(name, []).append(entry)
    scope = "recording" if is_complete else "readable recording"
    problems = []
    for name, entries in askers.items():
        if name not in present:
            is_in_a_row = len(entries) < len(usable) or "annotation" in entries[0]
            place = listing.places.get(entries[0]["sources"][0]["path"]) if is_in_a_row else None
            problems.append(
                f"{place or where}: no {scope} has the annotation '{name}'. {suggest(name, known)}"
            )
    return problems


def _lengths_that_tell(usable: Probed, reference: Options) -> list[str]:
    lengths_s: dict[float, list[float]] = {}
    for entry, found in usable:
        if reference["kind"] == "condition" and "label" in entry and found["duration_s"]:
            lengths_s.setdefault(entry["label"], []).append(found["duration_s"])
    usual_s = sorted(map(median, lengths_s.values()))
    if len(usual_s) < 2 or usual_s[-1] < _UNEQUAL_LENGTHS * usual_s[0]:
        return []
    return [
        f"The recordings of one label last about {usual_s[0]:.0f} s, and those of another "
        f"{usual_s[-1]:.0f} s. So the time alone gives the label away, as elapsed-time shows. To "
        f"use equal lengths, give the data set 'duration_s: {int(usual_s[0])}'."
    ]


def _compare_columns(usable: Probed, listing: Listing, where: str) -> None:
    counts = Counter(tuple(sorted(found["columns"])) for _, found in usable)
    if len(counts) < 2:
        return
    usual = set(counts.most_common(1)[0][0])
    for entry, found in usable:
        path, own = entry["sources"][0]["path"], set(found["columns"])
        if not own & usual:
            listing.problems.found.append(
                f"{listing.places.get(path, where)}: {path} shares no column with the other "
                f"tables, which have {', '.join(sorted(usual)[:10])}. Give them the same headings."
            )
        elif own != usual:
            listing.caveats.append(
                f"Recording '{entry['recording']}' differs from the others in the columns "
                f"{', '.join(sorted(own ^ usual))}. Where they are absent, they count as missing."
            )


def _check_values(usable: Probed, reference: Options) -> None:
    """That the reference has values at all. Where they show its classes, these are set."""
    kind = reference["kind"]
    tried = [found["levels"] for _, found in usable if found["levels"] is not None]
    levels = sorted({level for own in tried for level in own})
    names = {reference["annotation"] or "KSS"} if kind == "rating" else set()
    if kind == "column":
        names = {entry.get("label_column") or reference["column"] for entry, _ in usable}
    title = " or ".join(sorted(f"'{name}'" for name in names)) or f"the reference {kind}"
    if tried and not levels:
        remedy = "Check the data set's reference, and the files."
        if kind == "rating":
            remedy = "For another scale, set the reference to {kind: rating, annotation: NAME}."
        raise InputError(f"no recording has a value of {title}. {remedy}")
    if "classes" in reference or not names or not levels:
        return
    if set(map(column_key, names)) == {"kss"} and 1 <= levels[0] <= levels[-1] <= 10:
        reference["classes"] = KSS_CLASSES
    elif classes := classes_of_levels(levels):
        reference |= classes
    else:
        edge = f"{(levels[0] + levels[-1]) / 2:.3g}"
        raise InputError(
            f"{title} runs from {levels[0]:g} to {levels[-1]:g}. Say which values are alert and "
            f"which drowsy: set reference.classes, such as [[null, {edge}], [{edge}, null]]."
        )
