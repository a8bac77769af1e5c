"""For one data set, in tables, figures and sentences: what changes, what is used, what fails."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from vigilflow.config import Options
from vigilflow.detectors import BLIND_BASELINES, SHORTCUTS, TO_BEAT
from vigilflow.evaluation import columns
from vigilflow.evaluation.explaining import (
    GAPS,
    LOSSES,
    MOST_SUBJECTS,
    failures,
    feature_effects,
    withheld_losses,
)
from vigilflow.evaluation.one_fit import Fitting
from vigilflow.evaluation.ranking import Ranking, rankings
from vigilflow.io.store import stack, typed, write_table
from vigilflow.references import REFERENCES
from vigilflow.report import explanation_figures as draw
from vigilflow.report.advice import USES, choice_of
from vigilflow.report.gallery import colours_of, drawing
from vigilflow.report.views import VIEWS, score_lanes

# In AUROC. A smaller loss is not worth a sentence.
_NOTABLE_LOSS = 0.02
# Scalp EEG from here upward is largely muscle activity.
_MUSCLE_HZ = 25
_Said = Iterator[tuple[str, str]]


def leader_of(tables: Mapping[str, pd.DataFrame], dataset: str) -> tuple[Ranking, str] | None:
    """The advised detector or else the first, among those that read all the features."""
    ranked = [r for r in rankings(tables["leaderboard"]) if r.contest["dataset"] == dataset]
    choice = choice_of(tables)
    advised = [choice.detector] if choice else []
    for protocol in (*([choice.basis[0].contest["protocol"]] if choice else []), *USES):
        for ranking in (own for own in ranked if own.contest["protocol"] == protocol):
            for name in (*advised, *ranking.scored):
                if name in ranking.scored and name not in (*BLIND_BASELINES, *SHORTCUTS):
                    return ranking, name
    return None


def explain(
    folder: Path,
    name: str,
    tables: Mapping[str, pd.DataFrame],
    epochs: Mapping[str, pd.DataFrame],
    viewed: tuple[Sequence[str], int],
    fits: Sequence[tuple[Options, Fitting, Any]],
    config: Options,
) -> None:
    """`tables` are the comparison's, and the data set's `spectra`. `epochs` are by subject.

    `fits` has the data set's tasks with their settings and samples.
    """
    options, found = config["datasets"][name], leader_of(tables, name)
    subjects = [epochs[subject] for subject in list(epochs)[:MOST_SUBJECTS]]
    effects, losses = feature_effects(subjects), typed([], LOSSES)
    colours = colours_of(tables["leaderboard"]["detector"])
    said, shown, order = list(_changes(effects)), {}, list(viewed[0])
    with drawing(folder, options["origin"], config) as gallery:
        draw.changes(gallery, tables["spectra"], effects, config["features"]["bands_hz"])
        if found:
            ranking, leader = found
            tested = ranking.select(tables["predictions"])
            tested = tested[tested["detector"].isin([leader, "logistic", TO_BEAT])]
            each = dict(iter(tested.groupby("detector")))
            if config["report"]["withhold"] and (fit := _fit_of(ranking, leader, fits, tables)):
                losses = withheld_losses(*fit[:2], stack(subjects), fit[2])
            worst = failures(each[leader])
            draw.uses(gallery, losses, leader, colours[leader])
            draw.fails(gallery, each, leader, worst, colours)
            said += [*_uses(losses, ranking, leader, config), *_fails(worst, ranking, leader)]
            shown = {own: each[own] for own in (leader, "logistic") if own in each}
            order = [*(own for own in worst.index if own in order), *order]
    about = {
        "epoch_s": options["epoch_s"],
        "reference": REFERENCES[options["reference"]["kind"]].LABEL,
    }
    parts = {own: dict(iter(t.groupby(["subject", "recording"]))) for own, t in shown.items()}
    scores = []
    for subject in dict.fromkeys(order):
        for recording, own in epochs[subject].groupby("recording", sort=False):
            key = subject, recording
            predictions = {detector: p[key] for detector, p in parts.items() if key in p}
            scores.append((*key, score_lanes(own, predictions, colours, about, viewed[1])))
    for stem, table in {
        "feature_effects": effects,
        "withheld": losses,
        "findings": pd.DataFrame(said, columns=["part", "sentence"], dtype="str"),
        "scores": pd.DataFrame(scores, columns=list(VIEWS), dtype="str"),
    }.items():
        write_table(table, folder / f"{stem}.parquet", config)


def _fit_of(
    ranking: Ranking,
    leader: str,
    fits: Sequence[tuple[Options, Fitting, Any]],
    tables: Mapping[str, pd.DataFrame],
) -> tuple[Options, Fitting, Any] | None:
    """At the grid point that most folds chose."""
    folds = ranking.select(tables["folds"]).query("chosen and detector == @leader")
    for task, settings, windows in fits:
        is_it = (task["detector"], task["protocol"]) == (leader, ranking.contest["protocol"])
        if is_it and "trained_on" not in task:
            axes = [
                axis for axis in (*columns.POINT, "training_ratio") if folds[axis].notna().all()
            ]
            usual = folds[axes].value_counts().index.to_frame().to_dict("records") if axes else [{}]
            return task | {"points": usual[:1]}, settings, windows
    return None


def _changes(effects: pd.DataFrame) -> _Said:
    if effects.empty:
        yield "changes", "No subject has enough epochs of both classes to compare them."
        return
    clear = effects[(effects["ci_low"] > 0) | (effects["ci_high"] < 0)]
    if clear.empty:
        yield "changes", "No feature clearly changes in the same way in all of these subjects."
    for row in clear.head(3).itertuples():
        way = "higher" if row.value > 0 else "lower"
        yield (
            "changes",
            f"The feature {row.feature} is {way} in the drowsy epochs of {row.agreeing} of "
            f"{row.subjects} subjects.",
        )
    yield (
        "changes",
        (
            f"These are the clearest of {len(effects)} features, so their effects look larger "
            "here than they will in new subjects. Every class above alert counts as drowsy."
        ),
    )


def _in_words(kind: str, name: str) -> str:
    return {
        "modality": f"the {name} features",
        "region": f"the {name} region",
        GAPS[0]: name,
    }.get(kind, f"the {kind} {name}")


def _uses(losses: pd.DataFrame, ranking: Ranking, leader: str, config: Options) -> _Said:
    if losses.empty:
        yield (
            "uses",
            (
                f"Nothing was withheld from {leader}. That needs report.withhold, several kinds of "
                "feature, and a protocol within this data set."
            ),
        )
        return
    on = f"On {ranking.dataset_title}, {leader}"
    yield (
        "uses",
        (
            f"We fitted {leader} again under {ranking.protocol_title}, with fewer folds, and it "
            f"had an AUROC of {losses['auroc'].iloc[0]:.2f}. Then we withheld one group of "
            "features at a time from the test epochs."
        ),
    )
    notable = losses[losses["value"] >= _NOTABLE_LOSS].sort_values("value", ascending=False)
    clear = notable[~(notable["ci_low"] <= 0)]
    rows = list((clear if len(clear) else notable).drop_duplicates("kind").head(3).itertuples())
    words = [_in_words(row.kind, row.withheld) for row in rows]
    named = " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
    if not rows:
        brief = f"{on} depends on no single group of features."
    elif len(clear):
        brief = f"{on} depends most on {named}."
    else:
        brief = (
            f"{on} seems to depend most on {named}, but the subjects differ too much to be sure."
        )
    yield from (("brief", brief), ("uses", brief))
    yield "uses", "A group can cost nothing because other features say the same."
    bands_hz = config["features"]["bands_hz"]
    muscle = {"gamma", *(band for band, (low_hz, _) in bands_hz.items() if low_hz >= _MUSCLE_HZ)}
    for row in notable.itertuples():
        # It counts if it is sure, or else if nothing of its kind matters more.
        counts = row.Index in clear.index or row.Index in notable.drop_duplicates("kind").index
        if counts and row.kind == "measure" and row.withheld in muscle:
            yield (
                "warning",
                (
                    f"{on} loses {row.value:.2f} of AUROC without the {row.withheld} band. At the "
                    "scalp, that band is largely muscle activity, so it may respond to tension or "
                    "movement."
                ),
            )
        if row.kind == GAPS[0]:
            yield (
                "warning",
                (
                    f"{on} loses {row.value:.2f} of AUROC when the gaps in the features are "
                    "filled. So it responds to missing data, as a loose electrode gives. See the "
                    "data quality by class."
                ),
            )


def _fails(worst: pd.DataFrame, ranking: Ranking, leader: str) -> _Said:
    subject, (error, epochs) = worst.index[0], worst.iloc[0]
    sentence = (
        f"Subject {subject} causes {error:.0%} of the squared error of {leader}'s scores, with "
        f"{epochs:.0%} of the labelled epochs."
    )
    yield "fails", f"These are the test epochs under {ranking.protocol_title}. {sentence}"
    if error > 3 * epochs and error > 0.1:
        yield from (("brief", sentence), ("fails", "Look at that subject's recordings first."))
