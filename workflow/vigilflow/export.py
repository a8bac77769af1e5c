"""Tables as CSV and LaTeX, in which users' names stay text."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from vigilflow.atomic import replacing
from vigilflow.config import Options
from vigilflow.store import write_table
from vigilflow.studies import caption_of

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_ROWS_ON_A_PAGE = 40
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, LaTeX would take these for options of the line break before.
        "[": "{[}",
        "*": "{*}",
        "\n": " ",
    }
)


def write_study(
    study: str,
    tables: Mapping[str, pd.DataFrame],
    paths: Iterable[str],
    origin: str,
    config: Options,
) -> None:
    """Write each path's table, in the format of its extension."""
    for path in map(Path, paths):
        if path.suffix == ".csv":
            write_csv(tables[path.stem], path)
        elif path.suffix == ".tex":
            write_latex({caption_of(study, path.stem, origin): tables[path.stem]}, path)
        else:
            write_table(tables[path.stem], path, config)


def write_csv(table: pd.DataFrame, path: str | Path) -> None:
    """A spreadsheet would run a name such as =1+1, so that gets a leading apostrophe."""
    guarded = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        text = table[name].astype("str")
        guarded[name] = text.mask(text.str.startswith(_FORMULA_STARTS, na=False), "'" + text)
    with replacing(path) as partial:
        guarded.to_csv(partial, index=False, lineterminator="\n")


def write_latex(by_caption: Mapping[str, pd.DataFrame], path: str | Path) -> None:
    """For the packages booktabs and, beyond a page, longtable."""
    with replacing(path) as partial:
        text = "\n".join(_as_latex(table, caption) for caption, table in by_caption.items())
        partial.write_text(text, encoding="utf-8")


def _as_latex(table: pd.DataFrame, caption: str) -> str:
    def cell(value: object) -> str:
        if pd.isna(value):
            return ""
        return f"${value:.3f}$" if isinstance(value, float) else str(value).translate(_LATEX)

    cells = table.astype(object).map(cell).rename(columns=lambda name: cell(name.replace("_", " ")))
    numeric = (pd.api.types.is_numeric_dtype(table[name]) for name in table)
    return cells.to_latex(
        index=False,
        caption=cell(caption),
        column_format="".join("r" if right else "l" for right in numeric),
        longtable=len(table) > _ROWS_ON_A_PAGE,
    )
