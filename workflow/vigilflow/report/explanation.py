"""Explains one data set: what changes with drowsiness, what a detector uses, and where it fails."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from vigilflow.config import Options
from vigilflow.detectors import BLIND_BASELINES, SHORTCUTS, TO_BEAT
from vigilflow.evaluation.explaining import (
    GAPS,
    MOST_SUBJECTS,
    MUSCLE_HZ,
    Dependence,
    dependence,
    eye_channels,
    feature_effects,
    most_chosen_point,
    worst_subjects,
)
from vigilflow.evaluation.metrics import METRICS
from vigilflow.evaluation.one_fit import Fitting
from vigilflow.evaluation.ranking import Ranking, rankings
from vigilflow.evaluation.tasks import Task
from vigilflow.evaluation.verdicts import FEWEST_SUBJECTS
from vigilflow.features.samples import Windows
from vigilflow.io.store import stack, write_table
from vigilflow.report import INPUTS_FILE
from vigilflow.report.advice import USES, choice_of, describe_restrictions, join_words
from vigilflow.report.explanation_figures import draw_changes, draw_failures, draw_uses
from vigilflow.report.gallery import colours_of, drawing
from vigilflow.report.views import VIEWS, score_lanes

# In AUROC. A smaller loss is not worth a sentence.
_NOTABLE_LOSS = 0.02
# Of a detector's lead over chance. The muscle bands alone must reach it to draw a warning.
_MUSCLE_SHARE = 0.5
# Sentences, each after the part of the report that shows it.
_Findings = Iterator[tuple[str, str]]


class Refit(NamedTuple):
    """What it takes to fit one detector under one protocol again."""

    task: Task
    settings: Fitting
    # The samples, for a detector on signals.
    windows: Windows | None


def leader_of(
    tables: Mapping[str, pd.DataFrame], dataset: str, detector: str | None = None
) -> tuple[Ranking, str] | None:
    """Return the detector to explain on a data set, after its ranking, or None if none is scored.

    Unless one is named, that is the advised one or else the first, but no simple baseline.
    """
    ranked = [r for r in rankings(tables["leaderboard"]) if r.contest["dataset"] == dataset]
    choice = choice_of(tables)
    advised = [choice.detector] if choice else []
    for protocol in (*([choice.basis[0].contest["protocol"]] if choice else []), *USES):
        for ranking in (r for r in ranked if r.contest["protocol"] == protocol):
            names = (n for n in (*advised, *ranking.scored) if n not in BLIND_BASELINES + SHORTCUTS)
            for name in [detector] if detector else names:
                if name in ranking.scored:
                    return ranking, name
    return None


def read_epochs(subjects: Sequence[str], paths: Sequence[str | Path]) -> dict[str, pd.DataFrame]:
    """Return each subject's epochs, with their features only where `explain` uses them."""
    brief = ["recording", "time_s", "reference", "label"]
    return {
        subject: pd.read_parquet(path, columns=None if number < MOST_SUBJECTS else brief)
        for number, (subject, path) in enumerate(zip(subjects, paths, strict=True))
    }


def explain(
    folder: Path,
    name: str,
    tables: Mapping[str, pd.DataFrame],
    epochs: Mapping[str, pd.DataFrame],
    viewed: tuple[Sequence[str], int],
    refits: Sequence[Refit],
    config: Options,
    detector: str | None = None,
) -> None:
    """Write the tables, figures and sentences that explain the data set `name` into a folder.

    `tables` are the comparison's, `quality`, and the data set's `spectra`. `epochs` are by
    subject, `viewed` is what `plan_views` gave, and `detector` is as in `leader_of`.
    """
    options = config["datasets"][name]
    ranking, leader = leader_of(tables, name, detector) or (None, None)
    subjects = list(epochs.values())[:MOST_SUBJECTS]
    effects, used = feature_effects(subjects), Dependence()
    colours = colours_of(tables["leaderboard"]["detector"])
    findings = [("changes", sentence) for sentence in _describe_changes(effects)]
    shown, order = {}, list(viewed[0])
    with drawing(folder, options["origin"], config) as gallery:
        draw_changes(gallery, tables["spectra"], effects, config["features"]["bands_hz"])
        if ranking and leader:
            tested = ranking.select(tables["predictions"])
            tested = tested[tested["detector"].isin([leader, "logistic", TO_BEAT])]
            by_detector = dict(iter(tested.groupby("detector")))
            if config["report"]["withhold"]:
                used = _dependence_of(leader, ranking, refits, subjects, tables, options)
            scores = ranking.select(tables["subject_scores"]).set_index("subject")
            scores = scores[scores["detector"].eq(leader) & scores["metric"].eq(ranking.metric)]
            worst = worst_subjects(by_detector[leader], scores["value"])
            measure = METRICS[ranking.metric].title
            draw_uses(gallery, used.losses, leader, colours[leader])
            draw_failures(gallery, by_detector, leader, worst, measure, colours)
            if restriction := describe_restrictions(config).get(leader):
                findings.append(("uses", f"The detector {leader} is {restriction}."))
            findings += describe_uses(used, ranking, leader)
            findings += [("fails", text) for text in _describe_failures(worst, measure, ranking)]
            shown = {key: by_detector[key] for key in (leader, "logistic") if key in by_detector}
            order = [*(subject for subject in worst.index if subject in order), *order]
    parts = {key: dict(iter(t.groupby(["subject", "recording"]))) for key, t in shown.items()}
    views = []
    for subject in dict.fromkeys(order):
        for recording, rows in epochs[subject].groupby("recording", sort=False):
            key = subject, recording
            predictions = {label: part[key] for label, part in parts.items() if key in part}
            views.append((*key, score_lanes(rows, predictions, colours, options, viewed[1])))
    for stem, table in {
        "feature_effects": effects,
        "withheld": used.losses,
        "findings": pd.DataFrame(findings, columns=["part", "sentence"], dtype="str"),
        "scores": pd.DataFrame(views, columns=VIEWS, dtype="str"),
    }.items():
        write_table(table, folder / f"{stem}.parquet", config)
    tasks = [_storable(refit.task) for refit in refits]
    inputs = {"detector": leader, "subjects": list(epochs), "viewed": viewed, "tasks": tasks}
    (folder / INPUTS_FILE).write_text(json.dumps(inputs), encoding="utf-8")


def _storable(task: Task) -> Options:
    """Return a task as JSON can hold it. A user's object would need a pickle, and becomes None."""
    source = task.source if isinstance(task.source, str) else None
    return asdict(replace(task, source=source, subjects=[], points=[]))


def _dependence_of(
    leader: str,
    ranking: Ranking,
    refits: Sequence[Refit],
    subjects: list[pd.DataFrame],
    tables: Mapping[str, pd.DataFrame],
    options: Options,
) -> Dependence:
    """Return what refits of the leader show, or nothing if it was trained on another data set."""
    for task, settings, windows in refits:
        if (task.detector, task.protocol) == (leader, ranking.contest["protocol"]):
            point = most_chosen_point(ranking.select(tables["folds"]).query("detector == @leader"))
            quality = tables["quality"][tables["quality"]["dataset"] == task.dataset]
            eye = eye_channels(quality, options["eye_channel"])
            task = replace(task, points=[point])
            return dependence(task, settings, stack(subjects), windows, eye)
    return Dependence()


def _describe_changes(effects: pd.DataFrame) -> Iterator[str]:
    """Yield the sentences on the features that change with drowsiness."""
    if effects.empty:
        yield "No subject has enough epochs of both classes to compare them."
        return
    if effects["subjects"].max() < FEWEST_SUBJECTS:
        yield (
            f"No feature is named, because the test needs {FEWEST_SUBJECTS} subjects who have "
            f"both classes, and these data have {effects['subjects'].max()}."
        )
        return
    clear = effects[effects["significant"]]
    for row in clear.head(3).itertuples():
        yield (
            f"The feature {row.feature} is {'higher' if row.value > 0 else 'lower'} in the drowsy "
            f"epochs of {row.agreeing} of {row.subjects} subjects."
        )
    yield (
        f"The change is significant for {len(clear) or 'none'} of the {len(effects)} features, "
        "after a correction for their number. Every class above alert counts as drowsy."
    )
    if len(clear):
        yield "The clearest effects look larger here than they will in new subjects."


def describe_uses(used: Dependence, ranking: Ranking, leader: str) -> _Findings:
    """Yield the sentences on what a detector depends on, each with its place in the report."""
    opening = f"On {ranking.dataset_title}, {leader}"
    if pd.notna(used.auroc):
        refitted = f"We fitted {leader} again under {ranking.protocol_title}, with fewer folds"
        yield "uses", f"{refitted}, and it had an AUROC of {used.auroc:.2f}."
    if used.muscle_auroc - 0.5 >= _MUSCLE_SHARE * (used.auroc - 0.5):
        warning = (
            f"{opening} reaches an AUROC of {used.muscle_auroc:.2f} with only the EEG from "
            f"{MUSCLE_HZ} Hz upward, and {used.auroc:.2f} with everything. At the scalp, those "
            "frequencies are largely muscle activity, so it may respond to tension or movement."
        )
        yield "warning", warning
    if pd.notna(used.auroc) and not used.beats_chance:
        yield "uses", "That is not significantly above chance, so nothing was withheld from it."
    elif used.losses.empty:
        needs = "report.withhold, several kinds of feature, and a protocol within this data set"
        yield "uses", f"Nothing was withheld from {leader}. That needs {needs}."
    else:
        yield "uses", "Then we fitted it without one group of features at a time."
        yield from _describe_losses(used.losses.sort_values("value", ascending=False), opening)


def _describe_losses(losses: pd.DataFrame, opening: str) -> _Findings:
    """Yield the sentences on these losses, of which the largest comes first."""
    clear = losses[losses["significant"] & (losses["value"] >= _NOTABLE_LOSS)]
    named = clear.drop_duplicates("kind").head(3)
    if len(named):
        most = " most" if named.index.isin(losses.drop_duplicates("kind").index).all() else ""
        groups = join_words(map(_describe_group, named["kind"], named["withheld"]))
        yield from ((part, f"{opening} depends{most} on {groups}.") for part in ("brief", "uses"))
    else:
        yield "uses", f"No group's loss was both significant and at least {_NOTABLE_LOSS} of AUROC."
    yield "uses", "A group can cost nothing because other features say the same."
    for loss in clear.loc[clear["kind"] == GAPS[0], "value"]:
        warning = (
            f"{opening} loses {loss:.2f} of AUROC when the gaps in the features are filled. So it "
            "responds to missing data, as a loose electrode gives. See the data quality by class."
        )
        yield "warning", warning


def _describe_group(kind: str, name: str) -> str:
    """Return a group of features in words, as in "the occipital region"."""
    words = {"modality": f"the {name} features", "region": f"the {name} region", GAPS[0]: name}
    return words.get(kind, f"the {kind} {name}")


def _describe_failures(worst: pd.DataFrame, measure: str, ranking: Ranking) -> Iterator[str]:
    """Yield the sentences on the subjects' scores, from the table of `worst_subjects`."""
    yield f"These are the test epochs under {ranking.protocol_title}."
    values = worst["value"].dropna()
    if values.nunique() > 1:
        yield (
            f"{measure} runs from {values.iloc[0]:.2f} in subject {values.index[0]} to "
            f"{values.iloc[-1]:.2f}, with a median of {values.median():.2f}. Some subject is "
            "always last, so that alone shows no fault in their recordings."
        )
    if len(values) < len(worst):
        yield (
            f"{measure} is not defined for {len(worst) - len(values)} of the {len(worst)} "
            "subjects, as happens with only one class. They follow the others, in the order of "
            "their recall: the share of their class that the detector gets right."
        )
