"""The answer in brief: the report's opening, and the lines that end a run."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from vigilflow.config import Options
from vigilflow.detectors import ALL_BASELINES, BLIND_BASELINES, TO_BEAT
from vigilflow.evaluation import columns
from vigilflow.evaluation.ranking import Ranking, mean_rank, protocol_title, rankings, with_interval
from vigilflow.evaluation.verdicts import (
    ACCURACY,
    BETTER,
    EQUAL,
    FEWEST_SUBJECTS,
    RHO,
    UNDECIDED,
    WORSE,
    reversed_verdict,
)
from vigilflow.io.store import groups
from vigilflow.report.parts import Table, format_p

METRIC_WORDS = {ACCURACY: "balanced accuracy", RHO: "ρ with the reference"}
# The advice rests on the first of these that has scores: a user's next subject is a new one.
USES = {
    "leave-subject-out": "a new subject",
    "official-folds": "a new subject",
    "calibrated": "a new subject after a calibration",
    "cross-dataset": "another data set",
    "cross-session": "a known subject's next session",
    "chronological": "the rest of a known subject's recording",
    "blocked-kfold": "other parts of a known subject's recording",
}


class Choice(NamedTuple):
    """The detector to advise, and what that rests on."""

    detector: str
    basis: list[Ranking]
    # Its rows of the meta-analysis, turned so that it is `detector`. One data set gives none.
    against: pd.DataFrame


def choice_of(tables: Mapping[str, pd.DataFrame]) -> Choice | None:
    """Across data sets, the largest mean effect among the detectors that all of them scored."""
    ranked = [own for own in rankings(tables["leaderboard"]) if own.scored and not own.leaky]
    if not ranked:
        return None
    # Recorded data outweigh any simulation.
    basis = [ranking for ranking in ranked if ranking.contest["origin"] != "simulated"] or ranked
    protocols = [ranking.contest["protocol"] for ranking in basis]
    protocol = next(name for name in (*USES, *protocols) if name in protocols)
    basis = [ranking for ranking in basis if ranking.contest["protocol"] == protocol]
    meta = basis[0].select(tables["meta_analysis"], columns.ACROSS)
    turned = meta.assign(detector=meta["other"], other=meta["detector"], effect=-meta["effect"])
    meta = pd.concat([meta, turned.assign(ci_low=-meta["ci_high"], ci_high=-meta["ci_low"])])
    everywhere = [name for name in basis[0].scored if all(name in own.scored for own in basis)]
    pairs = meta[meta["dataset"].isna() & meta[["detector", "other"]].isin(everywhere).all(axis=1)]
    if pairs.empty:
        return Choice(mean_rank(basis).index[0], basis, meta[:0])
    # By wins first, as a mean lead favours whoever is steadily ahead of weak detectors.
    leads = pairs.assign(wins=pairs["effect"] > 0).groupby("detector")[["wins", "effect"]].mean()
    best = leads.sort_values(["wins", "effect"], ascending=False).index[0]
    return Choice(best, basis, meta[meta["detector"] == best])


def advice(tables: Mapping[str, pd.DataFrame]) -> Options:
    if (choice := choice_of(tables)) is None:
        lead = "No detector could be ranked. The tables below say why."
        return {
            "lead": lead,
            "is_in_doubt": False,
            "findings": [],
            "winners": None,
            "mean_ranks": None,
        }
    tests, mean_ranks = tables["paired_tests"], tables["mean_ranks"]
    ranked = [own for own in rankings(tables["leaderboard"]) if own.scored and not own.leaky]
    findings = [" ".join(_finding(ranking, ranking.select(tests))) for ranking in choice.basis]
    return {
        "lead": _lead(choice),
        "is_in_doubt": not _beats_the_clock(choice).any(),
        "findings": [*_across(choice), *findings],
        "winners": _winners(ranked, tests),
        "mean_ranks": _mean_ranks(mean_ranks) if mean_ranks["datasets"].max() > 1 else None,
    }


def _lead(choice: Choice) -> str:
    best, basis, protocol = choice.detector, choice.basis, choice.basis[0].contest["protocol"]
    on = "On simulated data, for" if basis[0].contest["origin"] == "simulated" else "For"
    on, together = f"{on} {USES.get(protocol, protocol)}", _together(choice)
    if len(together):
        how = f"does best across the {choice.against['dataset'].nunique()} data sets"
        clock = together[together["other"] == TO_BEAT]
        is_proven = bool((clock["significant"] & (clock["effect"] > 0)).any())
    else:
        ranks = mean_rank(basis)
        equals = list(ranks.index[ranks == ranks.min()])[1:]
        how = "ranks first" if len(basis) == 1 else "has the best mean rank"
        how += f", jointly with {', '.join(equals)}" * bool(equals)
        is_proven = False
    if best in BLIND_BASELINES:
        seeing = [name for name in basis[0].scored if name not in BLIND_BASELINES][:1]
        return f"{on}, {best} {how}, although it reads no signal." + "".join(
            f" Of those that do, {name} comes first." for name in seeing if len(basis) == 1
        )
    won = _beats_the_clock(choice)
    unproven = list(won.index[~won])
    if is_proven or (together.empty and won.any()):
        doubt = f" On {', '.join(unproven)} alone, it is not shown to beat elapsed-time."
        return f"{on}, use {best}. It {how}." + doubt * bool(unproven)
    row = next(own.leading(best) for own in basis if best in own.scored)
    if len(basis) == 1 and row["subjects"] < FEWEST_SUBJECTS and (within := above_chance(row)):
        return (
            f"{on}, {best} {how}. It is above chance in {within} subjects, but they are too few "
            "to speak for other people."
        )
    return f"{on}, {best} {how}, but these subjects do not show it to beat elapsed-time."


def _beats_the_clock(choice: Choice) -> pd.Series:
    """For each data set on which the detector was scored."""
    scored = [own for own in choice.basis if choice.detector in own.scored]
    won = {own.dataset_title: own.leading(choice.detector)["beats_elapsed_time"] for own in scored}
    return pd.Series(won, dtype="boolean").fillna(False)


def _together(choice: Choice) -> pd.DataFrame:
    return choice.against[choice.against["dataset"].isna()]


def _across(choice: Choice) -> Iterator[str]:
    together, best = _together(choice), choice.detector
    real, ahead = together["significant"].astype(bool), together["effect"] > 0
    said = [
        words.format(best, ", ".join(together.loc[rows, "other"]))
        for words, rows in (
            ("Across the data sets, {} is better than {}.", real & ahead),
            ("Across the data sets, {} is worse than {}.", real & ~ahead),
            ("The data sets together cannot tell {} from {}.", ~real),
        )
        if rows.any()
    ]
    if said:
        yield " ".join(said)


def above_chance(row: pd.Series) -> str:
    """In how many subjects, or nothing where that cannot be tested."""
    passed = row["subjects_above_chance"]
    return "" if pd.isna(passed) else f"{passed} of {row['subjects_tested']}"


def verdict_words(verdict: str, other: str, subjects_needed: int | None) -> str:
    if pd.isna(verdict):
        return f"no subject in common with {other}"
    words = f"{verdict} {({EQUAL: 'to', UNDECIDED: 'against'}).get(verdict, 'than')} {other}"
    return words + (
        "" if pd.isna(subjects_needed) else f" (about {subjects_needed} subjects would decide)"
    )


def _finding(ranking: Ranking, tests: pd.DataFrame) -> Iterator[str]:
    best, row = ranking.scored[0], ranking.leading(ranking.scored[0])
    span = f" (95% confidence interval {row['ci_low']:.2f} to {row['ci_high']:.2f})"
    yield (
        f"On {ranking.dataset_title}, {best} has a balanced accuracy of {row['value']:.2f}"
        f"{span * pd.notna(row['ci_low'])} under {ranking.protocol_title}."
    )
    subjects = tests["primary_subjects"].max()
    if (subjects is pd.NA or subjects < FEWEST_SUBJECTS) and (within := above_chance(row)):
        yield f"It is above chance in {within} subjects."
    if subjects is not pd.NA and subjects < FEWEST_SUBJECTS:
        yield f"With fewer than {FEWEST_SUBJECTS} subjects, no test can tell two detectors apart."
        return
    rivals = dict.fromkeys([*ranking.scored[1:2], _best_baseline(ranking), TO_BEAT])
    found = (_against(tests, best, other) for other in rivals)
    if row["primary_metric"] == RHO:
        yield "The tests compare how closely each detector follows the reference within a subject."
    for test in filter(None, found):
        if test["verdict"] != UNDECIDED:
            yield f"It is {verdict_words(test['verdict'], test['other'], None)}."
        elif pd.isna(needed := test["subjects_needed"]):
            yield f"It is not shown to differ from {test['other']}."
        else:
            yield f"To tell it from {test['other']} would take about {needed} subjects."
    ahead = [d for d in ranking.scored[1:] if ranking.leading(d)["verdict"] == BETTER]
    if ahead := [name for name in ahead if name not in rivals]:
        yield f"It is {WORSE} than {', '.join(ahead)}."


def _winners(ranked: list[Ranking], tests: pd.DataFrame) -> Table:
    rows = []
    for ranking in ranked:
        best, baseline = ranking.scored[0], _best_baseline(ranking)
        row = {
            "Data set": ranking.dataset_title,
            "Protocol": ranking.protocol_title,
            "First": best,
            "Balanced accuracy": ranking.cell(best, ACCURACY),
            "Next baseline": baseline,
            "Tested by": METRIC_WORDS.get(ranking.leading(best)["primary_metric"]),
        }
        if test := _against(ranking.select(tests), best, baseline):
            row |= {
                "Lead over it": test["lead"],
                "p": format_p(test["p"]),
                "Verdict": test["verdict"],
            }
        rows.append(row)
    caption = "The first of each ranking against the next baseline, with 95% intervals."
    return Table.of(pd.DataFrame(rows), caption, 3, ["Balanced accuracy", "Lead over it", "p"])


def _mean_ranks(mean_ranks: pd.DataFrame) -> Table:
    shown = {}
    for key, rows in groups(mean_ranks, list(columns.ACROSS)):
        title = protocol_title(key) + " (simulated)" * (key["origin"] == "simulated")
        shown[title] = {
            row.detector: f"{row.mean_rank:.1f} ({row.datasets})"
            for row in rows[rows["datasets"] > 0].itertuples()
        }
    frame = pd.DataFrame(shown).reset_index(names="Detector")
    caption = "Mean rank over the data sets, and in how many it was scored. Unscored is last."
    return Table.of(frame, caption, numeric=list(shown))


def _best_baseline(ranking: Ranking) -> str | None:
    return next((name for name in ranking.scored[1:] if name in ALL_BASELINES), None)


def _against(tests: pd.DataFrame, best: str, other: str | None) -> Options | None:
    """The primary test of the pair, as seen from `best`."""
    for test in tests.dropna(subset="verdict").itertuples():
        if {test.detector, test.other} == {best, other}:
            sign = 1 if test.detector == best else -1
            low, high = (sign * end for end in (test.primary_ci_low, test.primary_ci_high)[::sign])
            return {
                "other": other,
                "lead": with_interval(sign * test.primary_difference, low, high),
                "p": test.p_max_t,
                "verdict": test.verdict if sign > 0 else reversed_verdict(test.verdict),
                "subjects_needed": test.subjects_needed,
            }
    return None


def top_of(board: pd.DataFrame, places: int | None = 3) -> str:
    lines = []
    for ranking in (ranking for ranking in rankings(board) if not ranking.leaky):
        lines.append(f"{ranking.title}: balanced accuracy [95% interval], {ranking.averaging}")
        if not ranking.scored:
            lines.append("  Nothing could be scored. The report says why.")
        width = max(16, 4 + max(map(len, ranking.scored[:places]), default=0))
        for place, detector in enumerate(ranking.scored[:places], start=1):
            lines.append(
                f"  {f'{place}. {detector}':<{width}} {ranking.cell(detector, 'balanced_accuracy')}"
            )
    return "\n".join(lines)
