"""For one data set, in tables, figures and sentences: what changes, what is used, what fails."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from vigilflow.config import Options
from vigilflow.detectors import BLIND_BASELINES, SHORTCUTS, TO_BEAT
from vigilflow.evaluation import columns
from vigilflow.evaluation.explaining import (
    GAPS,
    MOST_SUBJECTS,
    MUSCLE_HZ,
    Dependence,
    dependence,
    feature_effects,
    worst_subjects,
)
from vigilflow.evaluation.metrics import METRICS
from vigilflow.evaluation.one_fit import Fitting
from vigilflow.evaluation.ranking import Ranking, rankings
from vigilflow.evaluation.tasks import Task
from vigilflow.evaluation.verdicts import FEWEST_SUBJECTS
from vigilflow.features.modalities import Channels
from vigilflow.io.store import stack, write_table
from vigilflow.references import REFERENCES
from vigilflow.report import explanation_figures as draw
from vigilflow.report.advice import USES, choice_of
from vigilflow.report.gallery import colours_of, drawing
from vigilflow.report.views import VIEWS, score_lanes
from vigilflow.signals.eye_signal import find_eye_signal
from vigilflow.signals.streams import Stream

# In AUROC. A smaller loss is not worth a sentence.
_NOTABLE_LOSS = 0.02
# Of a detector's lead over chance. The muscle bands alone must reach it to draw a warning.
_MUSCLE_SHARE = 0.5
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
    fits: Sequence[tuple[Task, Fitting, Any]],
    config: Options,
) -> None:
    """`tables` are the comparison's, `quality`, and the data set's `spectra`.

    `epochs` are by subject. `fits` has the data set's tasks with their settings and samples.
    """
    options, found = config["datasets"][name], leader_of(tables, name)
    subjects = [epochs[subject] for subject in list(epochs)[:MOST_SUBJECTS]]
    effects, used = feature_effects(subjects), Dependence()
    colours = colours_of(tables["leaderboard"]["detector"])
    said, shown, order = list(_changes(effects)), {}, list(viewed[0])
    with drawing(folder, options["origin"], config) as gallery:
        draw.changes(gallery, tables["spectra"], effects, config["features"]["bands_hz"])
        if found:
            ranking, leader = found
            tested = ranking.select(tables["predictions"])
            tested = tested[tested["detector"].isin([leader, "logistic", TO_BEAT])]
            by_detector = dict(iter(tested.groupby("detector")))
            if config["report"]["withhold"] and (fit := _fit_of(ranking, leader, fits, tables)):
                quality = tables["quality"].query("dataset == @name")
                eye = eye_channels(quality, options["eye_channel"])
                used = dependence(*fit[:2], stack(subjects), fit[2], eye)
            metric = ranking.metric
            values = ranking.select(tables["subject_scores"]).set_index("subject")
            values = values.query("detector == @leader and metric == @metric")["value"]
            worst, measure = worst_subjects(by_detector[leader], values), METRICS[metric].title
            draw.uses(gallery, used.losses, leader, colours[leader])
            draw.fails(gallery, by_detector, leader, worst, measure, colours)
            said += [*describe_uses(used, ranking, leader), *_fails(worst, measure, ranking)]
            shown = {key: by_detector[key] for key in (leader, "logistic") if key in by_detector}
            order = [*(subject for subject in worst.index if subject in order), *order]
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
        "withheld": used.losses,
        "findings": pd.DataFrame(said, columns=["part", "sentence"], dtype="str"),
        "scores": pd.DataFrame(scores, columns=list(VIEWS), dtype="str"),
    }.items():
        write_table(table, folder / f"{stem}.parquet", config)


def eye_channels(quality: pd.DataFrame, wanted: str | None) -> Channels:
    """Return the channels in which blinks were measured, in any of these recordings."""
    found = set()
    for _, channels in quality.groupby(["subject", "recording"]):
        streams = [Stream(c.kind, (c.channel,), c.unit, c.rate_hz) for c in channels.itertuples()]
        if eye := find_eye_signal(streams, wanted):
            found.add((eye.stream.kind, eye.stream.channels[0]))
    return found


def _fit_of(
    ranking: Ranking,
    leader: str,
    fits: Sequence[tuple[Task, Fitting, Any]],
    tables: Mapping[str, pd.DataFrame],
) -> tuple[Task, Fitting, Any] | None:
    """At the grid point that most folds chose."""
    folds = ranking.select(tables["folds"]).query("chosen and detector == @leader")
    for task, settings, windows in fits:
        is_it = (task.detector, task.protocol) == (leader, ranking.contest["protocol"])
        if is_it and not task.transfer:
            axes = [
                axis for axis in (*columns.POINT, "training_ratio") if folds[axis].notna().all()
            ]
            usual = folds[axes].value_counts().index.to_frame().to_dict("records") if axes else [{}]
            return replace(task, points=usual[:1]), settings, windows
    return None


def _changes(effects: pd.DataFrame) -> _Said:
    if effects.empty:
        yield "changes", "No subject has enough epochs of both classes to compare them."
        return
    clear = effects[effects["significant"]]
    if effects["subjects"].max() < FEWEST_SUBJECTS:
        yield (
            "changes",
            (
                f"No feature is named, because the test needs {FEWEST_SUBJECTS} subjects who have "
                f"both classes, and these data have {effects['subjects'].max()}."
            ),
        )
        return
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
            f"The change is significant for {len(clear) or 'none'} of the {len(effects)} features, "
            "after a correction for their number. Every class above alert counts as drowsy."
        ),
    )
    if len(clear):
        yield "changes", "The clearest effects look larger here than they will in new subjects."


def _in_words(kind: str, name: str) -> str:
    return {
        "modality": f"the {name} features",
        "region": f"the {name} region",
        GAPS[0]: name,
    }.get(kind, f"the {kind} {name}")


def describe_uses(used: Dependence, ranking: Ranking, leader: str) -> _Said:
    """Yield the sentences on what a detector depends on, each with its place in the report."""
    on, losses = f"On {ranking.dataset_title}, {leader}", used.losses
    if pd.notna(used.auroc):
        yield (
            "uses",
            (
                f"We fitted {leader} again under {ranking.protocol_title}, with fewer folds, and "
                f"it had an AUROC of {used.auroc:.2f}."
            ),
        )
    if used.muscle_auroc - 0.5 >= _MUSCLE_SHARE * (used.auroc - 0.5):
        yield (
            "warning",
            (
                f"{on} reaches an AUROC of {used.muscle_auroc:.2f} with only the EEG from "
                f"{MUSCLE_HZ} Hz upward, and {used.auroc:.2f} with everything. At the scalp, those "
                "frequencies are largely muscle activity, so it may respond to tension or movement."
            ),
        )
    if pd.notna(used.auroc) and not used.beats_chance:
        yield "uses", "That is not significantly above chance, so nothing was withheld from it."
    elif losses.empty:
        yield (
            "uses",
            (
                f"Nothing was withheld from {leader}. That needs report.withhold, several kinds of "
                "feature, and a protocol within this data set."
            ),
        )
    else:
        yield "uses", "Then we fitted it without one group of features at a time."
        yield from _losses(losses.sort_values("value", ascending=False), on)


def _losses(losses: pd.DataFrame, on: str) -> _Said:
    """Yield the sentences on these losses, of which the largest comes first."""
    clear = losses[losses["significant"] & (losses["value"] >= _NOTABLE_LOSS)]
    named = clear.drop_duplicates("kind").head(3)
    if words := [_in_words(row.kind, row.withheld) for row in named.itertuples()]:
        most = " most" if named.index.isin(losses.drop_duplicates("kind").index).all() else ""
        listed = " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
        yield from ((part, f"{on} depends{most} on {listed}.") for part in ("brief", "uses"))
    else:
        yield "uses", f"No group's loss was both significant and at least {_NOTABLE_LOSS} of AUROC."
    yield "uses", "A group can cost nothing because other features say the same."
    for loss in clear.loc[clear["kind"] == GAPS[0], "value"]:
        yield (
            "warning",
            (
                f"{on} loses {loss:.2f} of AUROC when the gaps in the features are filled. So it "
                "responds to missing data, as a loose electrode gives. See the data quality by "
                "class."
            ),
        )


def _fails(worst: pd.DataFrame, measure: str, ranking: Ranking) -> _Said:
    yield "fails", f"These are the test epochs under {ranking.protocol_title}."
    values = worst["value"].dropna()
    if values.nunique() > 1:
        yield (
            "fails",
            (
                f"{measure} runs from {values.iloc[0]:.2f} in subject {values.index[0]} to "
                f"{values.iloc[-1]:.2f}, with a median of {values.median():.2f}. Some subject is "
                "always last, so that alone shows no fault in their recordings."
            ),
        )
    if len(values) < len(worst):
        yield (
            "fails",
            (
                f"{measure} is not defined for {len(worst) - len(values)} of the {len(worst)} "
                "subjects, as happens with only one class. They follow the others, in the order of "
                "their recall: the share of their class that the detector gets right."
            ),
        )
