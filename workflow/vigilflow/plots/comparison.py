"""One data set's figures: the leaderboard, the subjects, and estimates over the reference."""

from collections.abc import Iterable, Mapping

import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vigilflow.config import Options
from vigilflow.detectors import BASELINES, BLIND_BASELINES
from vigilflow.evaluation import leaks
from vigilflow.evaluation.ranking import Ranking, rankings
from vigilflow.naming import slug
from vigilflow.plots.gallery import COLOURS, GREY, INK, Gallery, legend_below, panels
from vigilflow.plots.grid_effects import grid_effects
from vigilflow.plots.overview import shade
from vigilflow.references import REFERENCES

_MOST_RECORDINGS = 6
_MOST_COLUMNS = 3
_MOST_SUBJECTS = 50


def draw_comparison(
    gallery: Gallery,
    tables: Mapping[str, pd.DataFrame],
    shown_epochs: Iterable[pd.DataFrame],
    options: Options,
) -> None:
    """The tables hold one data set's rows."""
    ranked = [r for r in rankings(tables["leaderboard"]) if r.rows["value"].notna().any()]
    if not ranked:
        return
    name, predictions = ranked[0].contest["dataset"], tables["predictions"]
    of = "" if name == "simulated" else f" of {name}"
    scores = tables["scores"][tables["scores"]["metric"] == "balanced_accuracy"]
    gallery.add(
        _leaderboard_figure(ranked, scores, predictions),
        "leaderboard",
        f"Leaderboard{of}",
        "Balanced accuracy of each detector, with its 95% bootstrap interval over subjects. "
        "Small dots are subjects, baselines are grey, and the dotted line is chance.",
    )
    ranked = [ranking for ranking in ranked if not ranking.leaky]
    if by_subject := [r for r in ranked if r.select(scores)["value"].notna().any()]:
        gallery.add(
            _subjects_figure(by_subject, scores, predictions),
            "subjects",
            f"Subjects{of}",
            f"Balanced accuracy of each subject whose test epochs have several classes, for up to "
            f"{_MOST_SUBJECTS} subjects. The lightest colour is chance or less, and white is "
            "not scored.",
        )
    if effects := grid_effects(tables["grid_scores"]):
        gallery.add(
            effects,
            "grid",
            f"The grid's axes{of.replace(' of', ' on', 1)}",
            "Balanced accuracy along each axis, as the mean over subjects and the other axes. "
            "These are test scores, so choosing a grid point from them would leak.",
        )
    for epochs in shown_epochs:
        own = predictions[predictions["subject"].isin(epochs["subject"].head(1))]
        own = own[~own["protocol"].map(leaks).astype(bool)]
        if len(own):
            subject = own["subject"].iloc[0]
            gallery.add(
                _subject_figure(ranked, epochs, own, options["reference"]["kind"]),
                f"subject-{slug(subject)}",
                f"Subject {subject}",
                f"Subject {subject}: the reference, and on the test epochs the estimates of the "
                "two best-ranked detectors that read the signals.",
                subject,
            )


def chance(ranking: Ranking, predictions: pd.DataFrame) -> float:
    """In a mean over subjects, each is scored on the classes that they have."""
    tested = ranking.select(predictions)
    if ranking.pooled:
        return 1 / max(tested["label"].nunique(), 2)
    classes = tested.groupby("subject")["label"].nunique()
    return float((1 / classes[classes > 1]).mean())


def _subjects_figure(
    ranked: list[Ranking], scores: pd.DataFrame, predictions: pd.DataFrame
) -> Figure:
    figure, axes = panels(len(ranked), 1, 0.8 + 0.17 * len(ranked[0].detectors))
    for axis, ranking in zip(axes.flat, ranked, strict=True):
        own = ranking.select(scores).dropna(subset="value")
        values = own.pivot(index="detector", columns="subject", values="value")
        subjects = own["subject"].unique()[:_MOST_SUBJECTS]
        shade(
            axis,
            values.reindex(ranking.scored)[subjects],
            chance(ranking, predictions),
            annotated=False,
        )
        axis.set(xlabel="", ylabel="")
        axis.set_title(ranking.protocol_title, loc="left")
    axes[-1, 0].set_xlabel("Subject")
    return figure


def _leaderboard_figure(
    ranked: list[Ranking], scores: pd.DataFrame, predictions: pd.DataFrame
) -> Figure:
    columns = len(ranked) if len(ranked) <= _MOST_COLUMNS else 2 + (len(ranked) > 4)
    rows = -(-len(ranked) // columns)
    row_in = 0.8 + 0.27 * len(ranked[0].detectors)
    figure, axes = panels(rows, columns, row_in, width_in=min(10, 5 * columns), sharex=True)
    for axis, ranking in zip(axes.flat, ranked, strict=False):
        _draw_ranking(axis, ranking, ranking.select(scores))
        axis.axvline(chance(ranking, predictions), color=GREY, linestyle=":", zorder=0)
        axis.tick_params(labelbottom=True)
        axis.xaxis.label.set_visible(True)
    axes[0, 0].set_xlim(right=1.02)
    for axis in axes.flat[len(ranked) :]:
        axis.remove()
    return figure


def _draw_ranking(axis: Axes, ranking: Ranking, scores: pd.DataFrame) -> None:
    place = {detector: index for index, detector in enumerate(ranking.detectors)}
    # Each subject keeps its own height within a row, which spreads the dots without chance.
    subject, subjects = pd.factorize(scores["subject"])
    height = scores["detector"].map(place) + 0.5 * ((subject + 0.5) / max(len(subjects), 1) - 0.5)
    sns.scatterplot(x=scores["value"], y=height, color=GREY, s=9, alpha=0.5, linewidth=0, ax=axis)
    for detector, index in place.items():
        row = ranking.row(detector, "balanced_accuracy")
        colour = "#555555" if detector in BASELINES else COLOURS[4 if ranking.leaky else 0]
        axis.hlines(index, row["ci_low"], row["ci_high"], color=colour, linewidth=2)
        axis.plot(row["value"], index, "o", color=colour, markersize=6)
    axis.set_yticks(range(len(place)), list(place))
    axis.set(
        title=ranking.protocol_title,
        xlabel=f"Balanced accuracy\n({ranking.averaging})",
        ylabel="",
        ylim=(len(place) - 0.5, -0.5),
    )


def _best_two(ranking: Ranking) -> list[str]:
    return [name for name in ranking.detectors if name not in BLIND_BASELINES][:2]


def _subject_figure(
    ranked: list[Ranking], epochs: pd.DataFrame, predictions: pd.DataFrame, reference: str
) -> Figure:
    # Over all rankings, so that a detector has one colour for every subject.
    traced = list(dict.fromkeys(name for ranking in ranked for name in _best_two(ranking)))
    ranked = [ranking for ranking in ranked if len(ranking.select(predictions))]
    recordings = list(epochs["recording"].unique()[:_MOST_RECORDINGS])
    figure, axes = panels(len(ranked), len(recordings), 1.6, sharex="col", sharey=True)
    for row, ranking in zip(axes, ranked, strict=True):
        tested, best = ranking.select(predictions), _best_two(ranking)
        for axis, recording in zip(row, recordings, strict=True):
            truth = epochs[epochs["recording"] == recording].set_index("time_s")["reference"]
            minutes = truth.index / 60
            for detector in reversed(best):
                own = tested[(tested["recording"] == recording) & (tested["detector"] == detector)]
                # Untested epochs become breaks in the line.
                estimate = own.set_index("time_s")["estimate"].reindex(truth.index)
                colour = COLOURS[traced.index(detector) % len(COLOURS)]
                axis.plot(minutes, estimate, color=colour, linewidth=1, label=detector)
            axis.plot(minutes, truth, color=INK, linewidth=1.3, label="reference")
            axis.set_title(f"{recording}, {ranking.protocol_title}", loc="left")
        row[0].set_ylabel(REFERENCES[reference].LABEL)
    for axis in axes[-1]:
        axis.set_xlabel("Time (min)")
    legend_below(figure)
    return figure
