"""A sheet's files as tables of ready features, with one row per epoch."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from vigilflow.config import Options
from vigilflow.config.settings import Extraction, Features
from vigilflow.core.errors import InputError, suggest, warn
from vigilflow.core.naming import column_key
from vigilflow.core.text import LABEL_WORDS, is_missing
from vigilflow.datasets.cache import remembering
from vigilflow.datasets.entry import Listing
from vigilflow.datasets.loading import TABLES_BESIDE, read_beside
from vigilflow.datasets.ready_times import clock_of, epoch_numbers, stated_scale
from vigilflow.io import is_table
from vigilflow.io.channel_names import distinct
from vigilflow.io.formats.unpacking import unpacked
from vigilflow.io.recording import Entry, Recording, Source
from vigilflow.io.tables.rows import read_rows
from vigilflow.references import REFERENCES
from vigilflow.references.labels import column_of, mean_in_window
from vigilflow.signals.streams import CleanRecording

if TYPE_CHECKING:
    import pandas as pd

    from vigilflow.io.tables.features import FeatureTable

READY_SETS = ("table",)

_FEWEST_COMPARED_ROWS = 20
_CAVEAT = (
    "The features come ready, so they are not verifiably causal. If one reaches further back than "
    "its epoch, compare.gap_s must be at least that long."
)


def are_epochs(table: Recording) -> bool:
    """Whether the rows of a table that was read as signals are too far apart for samples."""
    return all(channel.rate_hz <= 2 for channel in table.channels)


def describe_tables(listing: Listing, sheet: Path, given_epoch_s: float | None) -> None:
    """Adds the caveat, and the epoch's length if the config has none and a table shows it."""
    listing.caveats.append(_CAVEAT)
    if given_epoch_s is not None:
        return
    with remembering("steps", str(sheet)) as memory:
        for source in (source for entry in listing.entries for source in entry["sources"]):
            step_s = memory.recall([source["path"]], partial(_stated_step_s, source), source)
            if step_s is not None and 0.5 <= step_s <= 3600:
                listing.defaults["epoch_s"] = step_s
                return
    listing.problems.found.append(
        f"{sheet}: no table has a column such as time_s, with steps from 0.5 s to 1 h, so the "
        "time from row to row is unknown. Set the data set's epoch_s."
    )


def _stated_step_s(source: Source) -> float | None:
    try:
        table = _read(Path(source["path"]), None)
        clock = clock_of(_numbers(table), table.texts)
    except InputError:
        return None
    scale = None if clock is None else stated_scale(clock, source)
    if clock is None or scale is None or clock.count() < 2:
        return None
    return float(f"{scale * clock.diff().median():.4g}")


def read_epochs(entry: Entry, options: Options) -> "pd.DataFrame":
    """A row that the table skips is an epoch without features, so later ones keep their time."""
    import pandas as pd

    settings, epoch_s = Extraction.of_dataset(options, Features()), options["epoch_s"]
    wanted = column_of(entry, settings.reference) if settings.reference.kind == "column" else None
    parts = [_on_epochs(source, options, wanted) for source in entry["sources"]]
    table = pd.concat(parts, axis=1)
    table.columns = distinct(list(table))
    table = table.reindex(range(table.index.min(), table.index.max() + 1))
    time_s = np.round(epoch_s * table.index.to_numpy(dtype=float), 9)
    if wanted is None:
        values = _from_elsewhere(entry, time_s, options, settings)
    elif "reference" in table:
        values = mean_in_window(time_s, table["reference"].to_numpy(), time_s, settings)
    else:
        path = Path(entry["sources"][0]["path"])
        first = _read(path, None)
        known = [*_numbers(first), *first.text_columns]
        raise InputError(f"{path} has no column '{wanted}'. {suggest(wanted, known)}")
    epochs = table.filter(regex="^table/").assign(time_s=time_s, reference=values)
    return epochs[time_s <= (options["duration_s"] or np.inf)]


def _read(path: Path, chosen: list[str] | None) -> "FeatureTable":
    from vigilflow.io.tables.features import read_feature_table

    if not is_table(path):
        raise InputError(
            f"{path} is not a table, but the data set has 'features: [table]'. Give signals a "
            "data set of their own."
        )
    return read_feature_table(unpacked(path), chosen)


def _numbers(table: "FeatureTable") -> "pd.DataFrame":
    import pandas as pd

    numbers = pd.concat([table.features, table.others, table.kds, table.hits], axis=1)
    return numbers.loc[:, ~numbers.columns.duplicated()]


def _on_epochs(source: Source, options: Options, wanted: str | None) -> "pd.DataFrame":
    """The features and the wanted column, as `reference`, indexed by the epoch's number from 1."""
    from vigilflow.io.tables.numbers import clock_in_text

    path = Path(source["path"])
    if "event_column" in source:
        raise InputError(f"{path} has ready features. Name its column under label_column instead.")
    found = _read(path, options["columns"])
    numbers = _numbers(found)
    keys = {column_key(name): name for name in found.text_columns} | found.names
    _refuse_several_subjects(path, numbers, keys)
    label = keys.get(column_key(wanted)) if wanted else None
    names = [name for name in found.features if name != label]
    if not names:
        raise InputError(f"{path} has no features beside its labels. Add feature columns.")
    table = numbers[names].set_axis(distinct([f"table/{column_key(n)}" for n in names]), axis=1)
    if label is not None:
        table["reference"] = numbers[label] if label in numbers else _words(path, label, len(table))
        _warn_of_copies(path, numbers[names], table["reference"])
    clock = clock_of(numbers, found.texts)
    if clock is None and (coarse := clock_in_text(found.texts)) is not None:
        warn(
            f"{path}: '{coarse.name}' is too coarse or uneven to place the rows, so each is taken "
            "to follow the last. If some were skipped, add a column time_s."
        )
    table.index = epoch_numbers(clock, len(table), source, options["epoch_s"])
    return table


def _warn_of_copies(path: Path, features: "pd.DataFrame", reference: "pd.Series") -> None:
    shared = features[reference.notna()]
    compared = shared.loc[:, (shared.count() >= _FEWEST_COMPARED_ROWS) & (shared.nunique() > 1)]
    with np.errstate(all="ignore"):
        likeness = compared.corrwith(reference).abs()
    for name in likeness.index[likeness > 1 - 1e-9]:
        warn(
            f"{path}: the feature '{name}' is a copy of the reference, so scores will be too "
            "good. Name the features under the data set's columns."
        )


def _refuse_several_subjects(path: Path, numbers: "pd.DataFrame", keys: dict[str, str]) -> None:
    from vigilflow.io.tables.features import SUBJECT

    for key in filter(SUBJECT.fullmatch, keys):
        if keys[key] in numbers:
            found = set(numbers[keys[key]].dropna())
        else:
            found = {row.text(key) for row in read_rows(path, [key])} - {""}
        if len(found) > 1:
            raise InputError(
                f"{path} has rows of {len(found)} subjects. Save one table for each recording."
            )


def _words(path: Path, heading: str, count: int) -> list[float]:
    key = column_key(heading)
    rows = read_rows(path, [key])
    for row in rows:
        if row.text(key).lower() not in LABEL_WORDS and not is_missing(row.text(key)):
            raise InputError(
                f"{row.where}: {heading} is '{row.text(key)}'. Write a number, alert or drowsy."
            )
    if len(rows) != count:
        raise InputError(f"{path} has empty rows among its labels. Delete them.")
    return [LABEL_WORDS.get(row.text(key).lower(), math.nan) for row in rows]


def without_signals(entry: Entry, options: Options, duration_s: float) -> CleanRecording:
    """The recording's events and responses, which is all that some references need."""
    marked, responses = (read_beside(entry, key, options, duration_s) for key in TABLES_BESIDE)
    return CleanRecording(entry, [], duration_s, marked, responses, lambda: iter(()))


def _from_elsewhere(
    entry: Entry, time_s: np.ndarray, options: Options, settings: Extraction
) -> np.ndarray:
    if not (kind := settings.reference.kind):
        return np.full(len(time_s), np.nan)
    if kind in ("kds", "perclos"):
        raise InputError(
            f"The reference {kind} is computed from signals. For ready features, set the "
            f"reference to {{column: {kind}}} and give its classes."
        )
    recording = without_signals(entry, options, time_s[-1])
    return REFERENCES[kind].compute(recording, time_s, settings)
