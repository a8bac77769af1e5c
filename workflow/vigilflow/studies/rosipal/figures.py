"""The figures of Rosipal's studies A and B."""

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from vigilflow.config.settings import Reference
from vigilflow.references import REFERENCES
from vigilflow.report.gallery import COLOURS, GREY, INK, Gallery, legend_below, level_ticks, panels
from vigilflow.studies.rosipal import SPLITS

_SPLIT_TITLES = {
    "shuffled": "Shuffled, as in the slides (leaks)",
    "leave-subject-out": "Subject left out",
}
_SPLIT_COLOURS = {_SPLIT_TITLES[split]: COLOURS[1 - place] for place, split in enumerate(SPLITS)}


def draw(gallery: Gallery, tables: dict[str, pd.DataFrame], reference: Reference) -> None:
    label = REFERENCES[reference.kind].LABEL
    gallery.add(
        _histogram_figure(tables["histogram"], reference, label),
        "study-a-histogram",
        "The reference",
        "Rosipal's study A, slide I: the reference of all segments. The extremes are shaded.",
    )
    if len(tables["electrodes"]):
        gallery.add(
            _electrodes_figure(tables["electrodes"]),
            "study-a-electrodes",
            "Electrodes and mixture sizes",
            "Rosipal's study A, slide II: balanced accuracy over all segments of the extremes. "
            "Each dot is one pair of mixture sizes.",
        )
    if len(tables["curves"]):
        gallery.add(
            _curves_figure(tables["curves"], label),
            "study-b-curves",
            "Predicted drowsiness and the reference",
            "Rosipal's study B, slides II and III: the subjects with the highest, median and "
            "lowest rank correlation. Both curves are smoothed, which looks ahead.",
        )
    if tables["sensitivity"]["spearman"].notna().any():
        gallery.add(
            _sensitivity_figure(tables["sensitivity"]),
            "study-b-sensitivity",
            "Sensitivity to the training sample and to EM's start",
            "Rosipal's study B, slide IV: each dot is one fit, with the shuffled training sample.",
        )


def _histogram_figure(histogram: pd.DataFrame, reference: Reference, label: str) -> Figure:
    figure, axes = panels(1, 1, 2.2, width_in=6)
    axis, edges = axes[0, 0], [*histogram["from"], histogram["to"].iloc[-1]]
    sns.histplot(histogram, x="from", weights="segments", bins=edges, color=GREY, ax=axis)
    margin = (edges[-1] - edges[0]) / 200
    extremes = (reference.classes[0], reference.classes[-1])
    for name, (low, high), colour in zip(("Alert", "Drowsy"), extremes, COLOURS, strict=False):
        span = np.clip(
            [-np.inf if low is None else low, np.inf if high is None else high], edges[0], edges[-1]
        )
        axis.axvspan(
            span[0] - margin, span[1] + margin, color=colour, alpha=0.25, label=name, zorder=0
        )
    axis.set(xlabel=label, ylabel="Segments")
    legend_below(figure)
    return figure


def _electrodes_figure(electrodes: pd.DataFrame) -> Figure:
    figure, axes = panels(1, 1, 0.8 + 0.35 * electrodes["electrodes"].nunique(), width_in=7)
    axis, rows = axes[0, 0], electrodes.assign(split=electrodes["split"].map(_SPLIT_TITLES))
    shown = {"x": "balanced_accuracy", "y": "electrodes", "hue": "split", "palette": _SPLIT_COLOURS}
    sns.stripplot(rows, **shown, dodge=True, jitter=False, ax=axis)
    axis.axvline(0.5, color=GREY, linestyle=":")
    axis.set(xlabel="Balanced accuracy", ylabel="")
    legend_below(figure)
    return figure


def _curves_figure(curves: pd.DataFrame, label: str) -> Figure:
    by_rank = list(curves.groupby("rank", sort=False))
    figure, axes = panels(len(by_rank), 1, 1.8)
    for axis, (rank, subject) in zip(axes.flat, by_rank, strict=True):
        correlations = []
        for split, rows in subject.groupby("split", sort=False):
            step_s = rows["time_s"].min()
            starts = np.flatnonzero(rows["recording"].ne(rows["recording"].shift()))[1:]
            minutes = np.insert(step_s * np.arange(1, len(rows) + 1) / 60, starts, np.nan)
            name = _SPLIT_TITLES[split]
            drowsiness = np.insert(rows["drowsiness"], starts, np.nan)
            axis.plot(minutes, drowsiness, color=_SPLIT_COLOURS[name], label=name)
            if rows["spearman"].notna().any():
                correlations.append(f"{rows['spearman'].iloc[0]:.2f} {split}")
        right = axis.twinx()
        right.plot(
            minutes,
            np.insert(rows["smoothed_reference"], starts, np.nan),
            color=INK,
            label="Reference",
        )
        right.spines["right"].set_visible(True)
        right.set_ylabel(label)
        axis.set(ylabel="P(drowsy)", ylim=(-0.03, 1.03))
        axis.set_title(
            f"The {rank} subject, {rows['subject'].iloc[0]}: ρ = {', '.join(correlations)}",
            loc="left",
        )
    axes[-1, 0].set_xlabel("Time (min), recordings end to end")
    legend_below(figure)
    return figure


def _sensitivity_figure(sensitivity: pd.DataFrame) -> Figure:
    figure, axes = panels(1, 1, 2.6)
    shown = {"x": "subject", "y": "spearman", "hue": "varied"}
    sns.stripplot(sensitivity, **shown, dodge=True, jitter=False, size=3.5, ax=axes[0, 0])
    axes[0, 0].set(xlabel="Subject", ylabel="Rank correlation")
    level_ticks(axes[0, 0], list(sensitivity["subject"].unique()))
    legend_below(figure)
    return figure
