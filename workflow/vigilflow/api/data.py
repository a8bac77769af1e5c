"""Data sets, and their tables of epochs."""

import os
from html import escape
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import pandas as pd

from vigilflow import datasets
from vigilflow.api.running import ConfigLike, Cores, Workers, as_written, sections_of
from vigilflow.config import Options
from vigilflow.config.settings import Cleaning, Features
from vigilflow.core.files import locate, require_file
from vigilflow.core.naming import column_key, format_count
from vigilflow.core.registry import split_file_reference, title_of
from vigilflow.core.users_files import explain_user_errors, working_in
from vigilflow.datasets.epoch_table import attach_description
from vigilflow.datasets.epochs import subject_epochs
from vigilflow.datasets.loading import cleaner_of
from vigilflow.datasets.sheet_rows import FILE_COLUMNS, SHEET_SCHEMA
from vigilflow.datasets.simulated import on_disk
from vigilflow.io.in_memory import as_file, is_frame
from vigilflow.io.recording import Entry
from vigilflow.io.store import stack
from vigilflow.resolving import complete_config

if TYPE_CHECKING:
    from mne.io import BaseRaw


class Dataset:
    """Recordings that have been listed and checked. `vigilflow.dataset` makes one.

    Attributes:
        options: All its keys, with the defaults filled in.
        subjects: Their names, in order.
        caveats: What a reader of its scores has to know.
    """

    def __init__(self, given: Options, where: str, kept: object = None) -> None:
        # Data that came in memory lie in a temporary folder, for as long as `kept` lives.
        self._kept = kept
        #: Where its relative paths start, also after a change of the working folder.
        self.folder = Path.cwd()
        _, self._opened = _opened(given, {}, where)
        self.options, self.caveats = self._opened.options, self._opened.caveats
        self.subjects = list(self._opened.subjects)
        located = (key for key in ("kind", "root", "path", "features") if self.options.get(key))
        #: As under `datasets` in a config, with full paths.
        self.keys = given | {key: self.options[key] for key in located}

    @property
    def recordings(self) -> pd.DataFrame:
        """A row for each, with its files."""
        shown = ("subject", "session", "recording", "label", "annotation")
        return pd.DataFrame(
            {key: value for key, value in entry.items() if key in shown}
            | {"files": ", ".join(Path(source["path"]).name for source in entry["sources"])}
            for entry in self._opened.entries
        )

    def __repr__(self) -> str:
        reference = (self.options["reference"] or {"kind": "none"})["kind"]
        return (
            f"<Dataset {title_of(self.options['kind'])}: {format_count(len(self.subjects), 'subject')}, "
            f"{format_count(len(self._opened.entries), 'recording')}, epochs of "
            f"{self.options['epoch_s']:g} s, reference {reference}>"
        )

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{escape(line)}</p>" for line in (repr(self)[1:-1], *self.caveats))
        return lines + self.recordings.to_html(max_rows=10, index=False, na_rep="")


def dataset(kind: str, **keys: Any) -> Dataset:
    """List and check a data set. A public one is downloaded, unless `root` names your copy.

    Args:
        kind: `sheet`, `bids`, `simulated`, the name of a public data set, or `file.py:name`.
        **keys: The keys that it takes in a config, such as `root`, `path`, `subjects`, `epoch_s`,
            `features` and `reference`. A sheet's `path` may be a DataFrame. In that, a cell that
            names a file may hold an MNE `Raw` or a DataFrame instead.

    Example:
        >>> eegmat = vf.dataset("eegmat", root="data/eegmat", subjects=18)
        >>> rows = {"subject": ["anna", "anna"], "path": ["day.edf", "night.edf"], "label": [0, 1]}
        >>> lab = vf.dataset("sheet", path=pd.DataFrame(rows))
    """
    where, folder = "vf.dataset", None
    if is_frame(sheet := keys.get("path")):
        folder = TemporaryDirectory(prefix="vigilflow-")
        keys = keys | {"path": _saved_sheet(sheet, Path(folder.name))}
    return Dataset(as_written({"kind": kind, **keys}, where), where, folder)


def _saved_sheet(sheet: Any, folder: Path) -> Path:
    """One object in two rows is one file, so that the check sees it twice."""
    saved: dict[int, Path] = {}

    def file_of(cell: Any, column: str, row: int) -> Any:
        if pd.api.types.is_scalar(cell):
            return cell
        if id(cell) not in saved:
            name = "recording" if column == "path" else column
            saved[id(cell)] = as_file(cell, folder / f"{name}-{row}")
        return str(saved[id(cell)])

    sheet = sheet.copy()
    for heading in sheet:
        if (column := column_key(str(heading))) in FILE_COLUMNS:
            sheet[heading] = [file_of(cell, column, n) for n, cell in enumerate(sheet[heading], 1)]
    return as_file(sheet, folder / "DataFrame")


def extract_features(
    source: "Dataset | str | os.PathLike[str] | BaseRaw | pd.DataFrame",
    *,
    config: ConfigLike = None,
    cores: Cores = 1,
    progress: bool | None = None,
    **keys: Any,
) -> pd.DataFrame:
    """Clean the signals, and give a row of features for each epoch.

    The columns are those of the workflow's epochs.parquet: `origin`, `subject`, `session`,
    `recording`, `reference`, `label`, `time_s`, and the features, which are named `set/feature`.

    Args:
        source: A data set, or one recording: a path, an MNE `Raw`, or a DataFrame of samples.
        config: Sections of a config, such as `cleaning` and `features`, or the path of one.
        cores: How many subjects to work on at once, or "all".
        progress: Whether to show a bar. By default a terminal and a notebook do.
        **keys: Keys of a data set, such as `features`, `epoch_s` and `channels`. One recording also
            takes the columns of a sheet, such as `subject`, `rate_hz`, `unit` and `annotation`.

    Example:
        >>> table = vf.extract_features(vf.dataset("eegmat", root="data/eegmat"))
        >>> one = vf.extract_features(raw, features=["band-power"], epoch_s=2)
    """
    where = "vf.extract_features"
    workers, sections = Workers(cores, progress, where), sections_of(config, where)
    start = Path.cwd()
    with TemporaryDirectory(prefix="vigilflow-") as folder:
        if isinstance(source, Dataset):
            given, start, keys = source.keys, source.folder, _from_here(as_written(keys, where))
            sections["working_folder"] = str(start)
        else:
            path = as_file(source, Path(folder, "recording")).expanduser().absolute()
            require_file(path, where)
            row = {key: keys.pop(key) for key in list(keys) if key in SHEET_SCHEMA["properties"]}
            sheet = pd.DataFrame([{"subject": path.stem, **row, "path": path}])
            given = {"kind": "sheet", "path": str(_saved_sheet(sheet, Path(folder)))}
        with working_in(start):
            complete, opened = _opened(given | as_written(keys, where), sections, where)
            calls = [(entries, opened.options, complete) for entries in opened.subjects.values()]
            epochs = stack(list(workers.each("Features", _epochs, calls)))
            attach_description(epochs, opened, Features.of(complete["features"]))
    return epochs


def _from_here(keys: Options) -> Options:
    """Give full paths to the files that a call names, as the data set's may start elsewhere."""

    def full(value: Any, is_path: bool) -> Any:
        if isinstance(value, list):
            return [full(item, is_path) for item in value]
        if isinstance(value, str) and (is_path or split_file_reference(value)):
            return str(locate(value, [Path.cwd()]))
        return value

    return {key: full(value, key in ("root", "path")) for key, value in keys.items()}


def _epochs(listed: list[Entry], options: Options, config: Options) -> pd.DataFrame:
    cleaned = cleaner_of(options, Cleaning.of(config["cleaning"]))
    with on_disk(listed, options, config["seed"]) as entries:
        return subject_epochs(cleaned, entries, options, Features.of(config["features"]))


@explain_user_errors()
def _opened(given: Options, sections: Options, where: str) -> tuple[Options, datasets.Dataset]:
    """Not for a comparison, so it needs no labels yet."""
    name = title_of(str(given["kind"]))
    config = complete_config(sections | {"datasets": {name: given}, "compare": {}}, where, {})
    return config, datasets.open_dataset(name, config, where)
