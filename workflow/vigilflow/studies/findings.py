"""Tests a paper's claims over subjects, and writes a study's tables and section of the report."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from vigilflow.config import Options
from vigilflow.evaluation.columns import INTERVAL, TableRow
from vigilflow.evaluation.protocols import SHARED_TRAINING
from vigilflow.evaluation.statistics import FEWEST_SUBJECTS
from vigilflow.io.store import typed_frame, write_table
from vigilflow.report.tables import Table, write_csv, write_latex
from vigilflow.studies import STUDIES, caption_of, layout_of, module_of

_CLAIM_COLUMNS = {
    **dict.fromkeys(("claim", "effect"), "str"),
    "value": "float64",
    **INTERVAL,
    "verdict": "str",
    "holds": "bool",
    "reason": "str",
}
# Values that differ by less are equal but for rounding.
_ROUNDING = 1e-9
# Longer tables are for the figures, and for the reader's own analysis.
_MOST_ROWS_SHOWN = 400
_HEADINGS = {"ci_low": "95% from", "ci_high": "to", "rmse": "RMSE (%)", **{s: s for s in "prt"}}


class Claim(NamedTuple):
    """A finding of a paper, and the effect that measures it in each subject."""

    text: str
    effect: str
    # Above 0 supports the claim.
    per_subject: pd.Series
    # Why the effect would say nothing about the claim, however large it is.
    obstacle: str | None = None
    # What a subject without a value lacks.
    needs: str = "the data to measure it"
    # Whether the subjects' models were trained on partly the same data.
    shares_training: bool = False
    # Whether luck can give several subjects the very same value.
    ties_by_chance: bool = True


class MeanInterval(NamedTuple):
    """A mean over subjects, with its 95% confidence interval."""

    mean: float
    ci_low: float
    ci_high: float
    subjects: int

    def as_row(self, mean_column: str) -> TableRow:
        """Return the mean under this name, and the cells of `INTERVAL`."""
        return dict(zip((mean_column, *INTERVAL), self, strict=True))


def mean_with_interval(
    per_subject: pd.Series, shares_training: bool = False, tests: int = 1
) -> MeanInterval:
    """Return the mean with Student's 95% interval, corrected for this many `tests` (Bonferroni).

    A bootstrap of few subjects lets claims hold too easily. Where the subjects' models share
    training data, the variance is doubled (Nadeau and Bengio 2003).
    """
    values = per_subject.dropna().astype(float)
    mean, half = values.mean(), np.nan
    # Values without any spread leave only a sign test.
    if len(values) >= FEWEST_SUBJECTS or values.max() - values.min() > _ROUNDING:
        error = values.sem() * np.sqrt(SHARED_TRAINING if shares_training else 1)
        half = stdtrit(len(values) - 1, 1 - 0.025 / tests) * error
    return MeanInterval(mean, mean - half, mean + half, len(values))


def obstacle_at_chance(lead: pd.Series, method: str, shares_training: bool = False) -> str | None:
    """Return why a method's parts cannot be judged, or None if the method beats majority.

    `lead` is each subject's balanced accuracy less chance.
    """
    mean, low, high, _ = mean_with_interval(lead, shares_training)
    if low > 0:
        return None
    if np.isnan(low):
        return f"{method} has too few different scores to show that it beats majority."
    return (
        f"{method} does not beat majority, so its parts cannot be judged. Its lead over chance in "
        f"balanced accuracy is {mean:z.3f} [{low:z.3f}, {high:z.3f}]."
    )


def claims_table(claims: Iterable[Claim]) -> pd.DataFrame:
    """Return a row for each claim, with its mean effect, confidence interval and verdict."""
    rows = []
    for claim in claims:
        mean, low, high, subjects = mean_with_interval(claim.per_subject, claim.shares_training)
        too_few = {0: f"No subject has {claim.needs}.", 1: "It was measured in only one subject."}
        reason = too_few.get(subjects, claim.obstacle)
        if not reason and np.isnan(low):
            if claim.ties_by_chance:
                reason = f"Only {subjects} subjects have a value, and all have the same."
            else:
                low = high = mean
        verdict = "holds" if low > 0 else "fails" if high < 0 else "unclear"
        row = MeanInterval(mean, low, high, subjects).as_row("value")
        row |= {"verdict": "untested" if reason else verdict, "reason": reason}
        rows.append({"claim": claim.text, "effect": claim.effect, **row})
    return typed_frame([row | {"holds": row["verdict"] == "holds"} for row in rows], _CLAIM_COLUMNS)


def difference_above_chance(first: pd.Series, second: pd.Series, chance: float) -> pd.Series:
    """Return each subject's first score less their second, not counting what lies below chance.

    Cross-validation on noise often falls below chance, and a lead over that shows nothing. A side
    is lifted as a whole, since lifting single subjects would turn their noise into a lead.
    """
    both = (first - second).notna()
    first, second = (side.reindex(both.index).where(both) for side in (first, second))
    lifts = [max(chance - side.mean(), 0) for side in (first, second)]
    return first - second + lifts[0] - lifts[1]


def paired_difference(
    table: pd.DataFrame,
    value: str,
    by: str,
    first_levels: Iterable[object],
    second_levels: Iterable[object],
    within: Sequence[str] = (),
    chance: float = -np.inf,
) -> pd.Series:
    """Return each subject's mean `value` at the first levels of `by`, less that at the second.

    Only cells of `within` that have both sides count, so that like is compared with like. Give
    `chance` for a score, as in `difference_above_chance`.
    """
    first, second = (
        table[table[by].isin(list(levels))].groupby(["subject", *within])[value].mean()
        for levels in (first_levels, second_levels)
    )
    both = (first - second).dropna().index
    first, second = (side.reindex(both).groupby("subject").mean() for side in (first, second))
    return difference_above_chance(first, second, chance)


def write_study(
    study: str, tables: dict[str, pd.DataFrame], paths: Iterable[str], origin: str, config: Options
) -> None:
    """Write the table of each path's name as Parquet, CSV or LaTeX, by the path's extension."""
    for path in map(Path, paths):
        if path.suffix == ".csv":
            write_csv(tables[path.stem], path)
        elif path.suffix == ".tex":
            write_latex({caption_of(study, path.stem, origin): tables[path.stem]}, path)
        else:
            write_table(tables[path.stem], path, config)


def study_section(
    name: str, tables: dict[str, pd.DataFrame], options: Options, dataset: Options
) -> Options:
    """Return the values of the study's template but its pictures. `dataset` is an overview."""
    study, origin = STUDIES[name], dataset["options"]["origin"]
    section = {
        "key": name,
        "template": f"studies/{name}/section.html",
        "heading": study.TITLE,
        "options": study.Settings.of(options),
        "dataset": dataset,
        "left_out": _notes_by_subject(tables.pop("left_out"), dataset["subjects"]),
    }
    if layout_of(name) != "experiments":
        return section | module_of(name, "tables").report_values(tables, section["options"], origin)
    shown = {
        key: Table.of(with_headings(table), caption_of(name, key, origin))
        for key, table in tables.items()
        if 0 < len(table) <= _MOST_ROWS_SHOWN and "time_s" not in table
    }
    return section | {"template": "studies/section.html", "summary": study.SUMMARY, "tables": shown}


def with_headings(frame: pd.DataFrame, headings: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Return the table with headings in words, and without columns that say nothing here."""
    titles = {**_HEADINGS, **(headings or {})}
    shown = frame.drop(columns=["origin", "holds"], errors="ignore").dropna(axis=1, how="all")
    return shown.rename(columns=lambda name: titles.get(name, name.replace("_", " ").capitalize()))


def _notes_by_subject(notes: pd.DataFrame, cohort: int) -> list[str]:
    """Return each note once, after its subjects unless they are the whole cohort."""
    return [
        note if subjects.nunique() in (0, cohort) else f"{', '.join(subjects.unique())}: {note}"
        for note, subjects in notes.groupby("note", sort=False)["subject"]
    ]
