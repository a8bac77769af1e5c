"""Tables as CSV and as LaTeX for a paper. Users' names stay text in both."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from vigilflow.core.files import atomic_output
from vigilflow.evaluation.metrics import METRICS
from vigilflow.evaluation.ranking import Ranking, dataset_title, protocol_title, rankings
from vigilflow.report.advice import significance
from vigilflow.report.comparison import ranking_caption, shown_metrics

_CAPTIONS = {
    "paired_tests": "Primary tests between the first detector and each other one. The correction "
    "by max-T is over the pairs with elapsed-time, or over the rest.",
    "mean_ranks": "Mean rank of each detector over the data sets.",
    "fit_times": "Mean CPU time of one fit, in seconds.",
}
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
        "ρ": r"$\rho$",
    }
)


def export_comparison(tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    board, tests = tables["leaderboard"], tables["paired_tests"]
    of_the_first = [
        ranking.select(tests[(tests[["detector", "other"]] == ranking.detectors[0]).any(axis=1)])
        for ranking in rankings(board)
    ]
    shown = {
        "paired_tests": _titled(pd.concat(of_the_first))[
            [
                "data set",
                "protocol",
                "detector",
                "other",
                "primary_metric",
                "primary_difference",
                "p_max_t",
                "verdict",
            ]
        ],
        "mean_ranks": _titled(tables["mean_ranks"]).assign(origin=tables["mean_ranks"]["origin"]),
        "fit_times": _titled(tables["fit_times"]),
    }
    for name, table in shown.items():
        write_latex({_CAPTIONS[name]: table}, folder / f"{name}.tex")
    write_latex(dict(map(_leaderboard, rankings(board))), folder / "leaderboard.tex")


def _leaderboard(ranking: Ranking) -> tuple[str, pd.DataFrame]:
    """Its caption, and a table that is narrow enough for a page."""
    rows = []
    for detector in ranking.detectors:
        row, metrics = ranking.leading(detector), shown_metrics(ranking)
        scores = {METRICS[name].title: ranking.cell(detector, name, digits=2) for name in metrics}
        verdicts = {
            "verdict": "not ranked" if ranking.leaky else row["verdict"],
            "beats chance": significance(row["beats_chance"]),
            "beats elapsed-time": significance(row["beats_elapsed_time"]),
        }
        rows.append({"detector": detector} | scores | verdicts)
    caption = (
        f"{ranking_caption(ranking)} Each verdict is corrected. It is against the first detector, "
        "and for the first against the second."
    )
    return f"{ranking.title}: {ranking.averaging}." if ranking.leaky else caption, pd.DataFrame(
        rows
    )


def _titled(table: pd.DataFrame) -> pd.DataFrame:
    """With the columns that name a run folded into two."""
    runs = table.to_dict("records")
    folded = ["dataset", "origin", "training_ratio", "trained_on"]
    titled = table.drop(columns=folded, errors="ignore")
    titled["protocol"] = [protocol_title(run) for run in runs]
    if "dataset" in table:
        titled.insert(0, "data set", [dataset_title(run["dataset"], run["origin"]) for run in runs])
    return titled


def write_csv(table: pd.DataFrame, path: str | Path) -> None:
    """A spreadsheet would run a name such as =1+1, so that gets a leading apostrophe."""
    guarded = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        text = table[name].astype("str")
        guarded[name] = text.mask(text.str.startswith(_FORMULA_STARTS, na=False), "'" + text)
    with atomic_output(path) as partial:
        guarded.to_csv(partial, index=False, lineterminator="\n")


def write_latex(by_caption: Mapping[str, pd.DataFrame], path: str | Path) -> None:
    """For the packages booktabs and, beyond a page, longtable."""
    with atomic_output(path) as partial:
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
