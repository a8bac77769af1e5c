"""MNE's `Raw` objects and DataFrames, where a path would do."""

import json
import os
import sys
from pathlib import Path
from typing import Any

from vigilflow.core.errors import InputError
from vigilflow.io.channel_names import distinct

# Beside a saved `Raw`, this file lists the files that it was read from.
_ORIGIN_SUFFIX = ".read-from.json"


def is_raw(value: Any) -> bool:
    """Return whether the value is an MNE `Raw`, without importing MNE."""
    return "mne" in sys.modules and isinstance(value, sys.modules["mne"].io.BaseRaw)


def is_frame(value: Any) -> bool:
    """Return whether the value is a DataFrame, without importing pandas."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def as_file(value: Any, stem: Path) -> Path:
    """Return a path as it is, or save a `Raw` or a DataFrame at `stem` and return its path.

    So data in memory are checked and read as any file is.
    """
    if is_raw(value):
        value.save(path := stem.with_suffix(".fif"), fmt="double", verbose="error")
        files = [os.path.realpath(file) for file in value.filenames if file]
        Path(f"{path}{_ORIGIN_SUFFIX}").write_text(json.dumps(files), encoding="ascii")
    elif is_frame(value):
        frame = value.infer_objects().set_axis(distinct(list(map(str, value.columns))), axis=1)
        # Parquet takes no column of mixed types, and the readers parse text anyway.
        mixed = [name for name in frame if frame[name].dtype == object]
        frame.astype(dict.fromkeys(mixed, "str")).to_parquet(path := stem.with_suffix(".parquet"))
    elif isinstance(value, str | os.PathLike):
        path = Path(value)
    else:
        raise InputError(
            f"A path, an MNE Raw or a DataFrame is needed, not {type(value).__name__}. For an "
            "array, make an mne.io.RawArray, or a DataFrame with a column for each channel."
        )
    return path


def files_behind(path: str) -> list[str]:
    """Return the files that a `Raw` saved at this path was read from. Other files have none."""
    note = Path(f"{path}{_ORIGIN_SUFFIX}")
    return json.loads(note.read_bytes()) if note.is_file() else []
