"""Tables and figures in the form that the template shows."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import pandas as pd
from PIL import Image

from vigilflow.io.store import read_table

MOST_ROWS = 2000
_HEADINGS = {"ci_low": "95% from", "ci_high": "to", "rmse": "RMSE (%)", **{s: s for s in "prt"}}


@dataclass(frozen=True)
class Table:
    caption: str
    headings: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    left_out: int = 0

    @classmethod
    def of(
        cls, frame: pd.DataFrame, caption: str, digits: int = 3, numeric: Sequence[str] = ()
    ) -> "Table":
        return cls(
            caption,
            [str(name) for name in frame],
            [
                [format_cell(value, digits) for value in row]
                for row in frame.head(MOST_ROWS).itertuples(index=False)
            ],
            [name in numeric or pd.api.types.is_numeric_dtype(frame[name]) for name in frame],
            max(len(frame) - MOST_ROWS, 0),
        )


def readable(frame: pd.DataFrame, headings: Mapping[str, str] | None = None) -> pd.DataFrame:
    """With headings in words, and without the columns that say nothing here."""
    titles = {**_HEADINGS, **(headings or {})}
    shown = frame.drop(columns=["origin", "holds"], errors="ignore").dropna(axis=1, how="all")
    return shown.rename(columns=lambda name: titles.get(name, name.replace("_", " ").capitalize()))


def notes_by_subject(notes: pd.DataFrame, cohort: int) -> list[str]:
    """Each note once, after the subjects that it is about unless that is all of them."""
    return [
        note if subjects.nunique() in (0, cohort) else f"{', '.join(subjects.unique())}: {note}"
        for note, subjects in notes.groupby("note", sort=False)["subject"]
    ]


def format_cell(value: Any, digits: int) -> str:
    if pd.isna(value):
        return ""
    return f"{value:z.{digits}f}" if isinstance(value, float) else str(value)


def format_p(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


@dataclass(frozen=True)
class Picture:
    name: str
    png_base64: str
    caption: str
    subject: str | None
    pdf: str | None


def _compact(png: Path) -> str:
    """With a palette, a chart takes a third of the space."""
    buffer = BytesIO()
    with Image.open(png) as image:
        image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(buffer, "png")
    return base64.b64encode(buffer.getvalue()).decode()


def pictures_in(folders: Sequence[str | Path], results: str | None) -> list[Picture]:
    """Without `results`, the figures' files will not be kept."""
    return [
        Picture(
            row.name,
            _compact(Path(folder, f"{row.name}.png")),
            row.caption,
            None if pd.isna(row.subject) else row.subject,
            results and Path(folder, f"{row.name}.pdf").relative_to(results).as_posix(),
        )
        for folder in folders
        for row in read_table(Path(folder, "figures.parquet")).itertuples()
    ]
