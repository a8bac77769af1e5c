"""Reads tables of events, responses and ratings, for one recording or for a whole study."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from statistics import median

import numpy as np

from vigilflow.core.arrays import runs_of
from vigilflow.core.errors import InputError, warn
from vigilflow.core.naming import column_key
from vigilflow.core.text import MISSING_CELLS, code_name, is_missing
from vigilflow.io import EDF_SUFFIXES, format_of, read
from vigilflow.io.recording import WRONG_RESPONSE, Entry, Event
from vigilflow.io.tables.layout import NoColumnError
from vigilflow.io.tables.number_parser import is_number
from vigilflow.io.tables.rows import (
    CHANNEL_COLUMNS,
    Row,
    read_rows,
    refuse_misspelt_columns,
    rows_of,
)

_CORRECT = {
    **dict.fromkeys((*MISSING_CELLS, "1", "1.0", "1,0", "true", "yes"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "no"), False),
}
_IN_SECONDS = ("_s", "", "_sec", "_seconds")
_SPAN_ALIASES = {
    word + ending: name
    for name, words in {
        "onset_s": ("onset", "start", "start_time", "begin"),
        "duration_s": ("duration",),
        "end_s": ("end",),
    }.items()
    for word in words
    for ending in _IN_SECONDS
}
# These may as well be a lane's offset, a stop signal or a time of day.
_MAYBE_ENDS = [w + e for w in ("stop", "offset", "end_time", "stop_time") for e in _IN_SECONDS]
_NAME_ALIASES = dict.fromkeys(("trial_type", "event", "annotation", "description"), "name")
_TIMES = re.compile("onset|time|start|minute|_(s|ms|min)$")
_LONGEST_USUAL_RESPONSE_S = 30
# A task may run on a little after the recording has stopped.
_TOLERATED_SHARE_OUTSIDE = 0.1


def read_events(path: Path, entry: Entry | None = None) -> list[Event]:
    """Return the events of a table, or the annotations of an EDF+ file such as a hypnogram."""
    if format_of(path) in EDF_SUFFIXES:
        return read(path).events
    rows = rows_of(entry, path, _read_spans(path, ("onset_s", "name"), _NAME_ALIASES))
    return [
        Event(*_span_s(row), code_name(row.text("name")), "", _event_channels(row)) for row in rows
    ]


def read_bids_events(path: Path, header: Sequence[str] = ()) -> list[Event]:
    """Return an event for each BIDS row's `trial_type`, and one for its `value` too.

    `header` names the columns of an eye tracker's table, whose `message` counts as well.
    """
    events, keys = [], ("trial_type", "value", *["message"] * bool(header))
    for row in _read_bids_rows(path, header):
        names = [code_name(row.text(key)) for key in keys if row.has(key)]
        span = _span_s(row, "onset", "duration")
        events += [
            Event(*span, name, "" if name == names[0] else names[0], _event_channels(row))
            for name in dict.fromkeys(names)
        ]
    return events


def read_bids_responses(path: Path) -> list[Event]:
    """Return the responses in a BIDS table of events.

    An empty `response_time` is a miss, in those types of trial that ever have one.
    """
    rows = [(row, row.number("response_time")) for row in _read_bids_rows(path)]
    _require_seconds([time_s for _, time_s in rows if time_s is not None], path, "response_time")
    stimuli = {row.text("trial_type") for row, time_s in rows if time_s is not None}
    return [
        Event(row.required_number("onset"), math.inf if time_s is None else time_s, "response")
        for row, time_s in rows
        if row.text("trial_type") in stimuli
    ]


def read_ratings(path: Path, scale: str, entry: Entry) -> list[tuple[Event, float]]:
    """Return each rating with its span.

    The ratings are in the column named like the scale, or else under `value` in the rows named so.
    In a table without times, the one row of a recording holds for all of it.
    """
    key, ratings = column_key(scale), []
    try:
        rows = _read_spans(path, ("onset_s",), {"time_s": "onset_s"})
    except NoColumnError as error:
        rating = _read_timeless_rating(path, key, entry, error)
        return [] if rating is None else [(Event(0.0, math.inf, scale), rating)]
    for row in rows_of(entry, path, rows):
        named = column_key(row.text("trial_type") or row.text("name"))
        value = row.number("value" if named == key and key not in row.cells else key)
        if value is not None:
            ratings.append((Event(*_span_s(row), scale), value))
    return ratings


def _read_timeless_rating(path: Path, key: str, entry: Entry, no_times: InputError) -> float | None:
    """Return a recording's one rating. Raise `no_times` if the table does need times."""
    try:
        rows = read_rows(path, [key])
    except NoColumnError:
        raise no_times from None
    is_timed = any(_TIMES.search(column) for row in rows[:1] for column in row.cells)
    if is_timed or len(own_rows := rows_of(entry, path, rows)) > 1:
        raise no_times
    return own_rows[0].number(key) if own_rows else None


def _read_bids_rows(path: Path, header: Sequence[str] = ()) -> list[Row]:
    """Return the rows of a BIDS table that have an onset."""
    return [row for row in read_rows(path, ["onset"], header=header) if row.has("onset")]


def _event_channels(row: Row) -> list[str]:
    """Return the channels that an event concerns: BIDS's `channel`, or MNE's `ch_names`."""
    cell = next(filter(None, map(row.text, CHANNEL_COLUMNS)), "")
    names = [name.strip() for name in re.split("[,;:|]", cell)]
    return [name for name in names if not is_missing(name) and name.lower() not in ("all", "0")]


def _read_spans(path: Path, required: tuple[str, ...], aliases: Mapping[str, str]) -> list[Row]:
    """Return a table's rows, with its times under `onset_s`, `duration_s` and `end_s`."""
    aliases = {**_SPAN_ALIASES, **aliases}
    rows = read_rows(path, required, aliases)
    # Passing over a column like duration_ms would leave every row without a length.
    if rows and not {"duration_s", "end_s"} & set(rows[0].cells):
        refuse_misspelt_columns(path, rows[0].cells, (*required, "duration_s", "end_s"))
        for key in (key for key in _MAYBE_ENDS if key in rows[0].cells):
            if _mostly_true(_may_end_at(row, key) for row in rows if row.text(key)):
                return read_rows(path, required, aliases | {key: "end_s"})
    return rows


def _mostly_true(fits: Iterable[bool]) -> bool:
    """Return whether at least half are true, so that one bad cell does not hide a column."""
    verdicts = list(fits)
    return 2 * sum(verdicts) >= len(verdicts) > 0


def _may_end_at(row: Row, key: str) -> bool:
    """Return whether a cell could be the end of its row's span."""
    if not is_number(row.text(key)):
        return not row.has(key)
    return row.required_number(key) >= row.required_number("onset_s")


def _span_s(row: Row, onset: str = "onset_s", duration: str = "duration_s") -> tuple[float, float]:
    """Return a row's onset and duration in seconds. An instant lasts 0 s."""
    onset_s, duration_s = row.required_number(onset), row.number(duration)
    if duration_s is None and (end_s := row.number("end_s")) is not None:
        duration_s = round(end_s - onset_s, 9)
    if duration_s is not None and duration_s < 0:
        raise InputError(f"{row.where}: its duration is negative. Correct it.")
    return onset_s, duration_s or 0.0


def require_within(events: list[Event], path: str, end_s: float, slack_s: float = 0) -> None:
    """Refuse events that all lie outside the recording, and warn if many do.

    Times in milliseconds, or by the wall clock, would leave the recording alert throughout.
    """
    outside = sum(not -e.duration_s - slack_s <= e.onset_s <= end_s + slack_s for e in events)
    problem = (
        f"{path}: {outside} of its {len(events)} times lie outside the recording, which lasts "
        f"{end_s:g} s. They must be in seconds from its start."
    )
    if events and outside == len(events):
        raise InputError(problem)
    if outside > _TOLERATED_SHARE_OUTSIDE * len(events):
        warn(problem)
    elif too_long := [e for e in events if 2 * end_s < e.duration_s < math.inf]:
        warn(
            f"{path}: '{too_long[0].name}' lasts {too_long[0].duration_s:g} s, in a recording of "
            f"{end_s:g} s. Durations must be in seconds."
        )


def _require_seconds(reactions_s: list[float], path: Path, what: str) -> None:
    """Refuse reaction times that look like milliseconds. Each would count as a lapse."""
    if reactions_s and median(reactions_s) > _LONGEST_USUAL_RESPONSE_S:
        raise InputError(
            f"{path}: {what} is typically {median(reactions_s):g}. Convert the times to seconds."
        )


def events_of_runs(marked: np.ndarray, rate_hz: float, name: str) -> list[Event]:
    """Return an event for each run of marked samples."""
    runs = runs_of(marked).tolist()
    return [Event(start / rate_hz, (stop - start) / rate_hz, name) for start, stop in runs]


def read_responses(path: Path, entry: Entry | None = None) -> list[Event]:
    """Return an event for each stimulus, which lasts until its response, or forever if missed."""
    aliases = dict.fromkeys(("is_correct", "iscorrect"), "correct")
    responses, rows = [], read_rows(path, ("stimulus_s", "response_s"), aliases)
    if rows and "correct" not in rows[0].cells:
        fits = {key: [row.text(key).lower() in _CORRECT for row in rows] for key in rows[0].cells}
        marks = [key for key in fits if _mostly_true(fits[key])]
        refuse_misspelt_columns(path, marks, ["correct"])
    for row in rows_of(entry, path, rows):
        stimulus_s, response_s = row.required_number("stimulus_s"), row.number("response_s")
        if response_s is not None and response_s < stimulus_s:
            raise InputError(
                f"{row.where}: the response comes before its stimulus. Give both in seconds "
                "from the recording's start."
            )
        reaction_s = math.inf if response_s is None else response_s - stimulus_s
        correct = _CORRECT.get(row.text("correct").lower())
        if correct is None:
            raise InputError(f"{row.where}: correct is '{row.text('correct')}'. Write 1 or 0.")
        responses.append(Event(stimulus_s, reaction_s, "response" if correct else WRONG_RESPONSE))
    answered_s = [response.duration_s for response in responses if response.duration_s < math.inf]
    _require_seconds(answered_s, path, "the time from stimulus_s to response_s")
    return responses
