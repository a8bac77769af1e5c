"""Every detector on every data set, in one heat map."""

from pathlib import Path

import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from vigilflow.config import Options
from vigilflow.evaluation.ranking import Ranking, mean_rank, rankings
from vigilflow.plots.gallery import COLOURS, GREY, WIDTH_IN, Gallery, panels


def draw_overview(folder: str | Path, board: pd.DataFrame, config: Options) -> None:
    gallery = Gallery(folder, "recorded" if (board["origin"] != "simulated").any() else "simulated")
    ranked = [ranking for ranking in rankings(board) if not ranking.leaky]
    if any(ranking.scored for ranking in ranked):
        gallery.add(
            _heat_map(ranked),
            "detectors-by-data-set",
            "Detectors by data set",
            "Balanced accuracy, in the order of the mean rank over all columns. The first of "
            "each column, by its wins on shared subjects, is framed, and those that no test "
            "tells from it are bold. A dash could not be scored, and a star marks scores "
            "pooled over epochs.",
        )
    gallery.close(config)


def _heat_map(ranked: list[Ranking]) -> Figure:
    values, tied = (
        pd.DataFrame([{d: r.leading(d)[key] for d in r.detectors} for r in ranked]).T
        for key in ("value", "tied_with_best")
    )
    order = mean_rank(ranked).index
    values = values.loc[order].astype(float)
    width_in = min(3.5 + 1.1 * len(ranked), WIDTH_IN * max(1, len(ranked) / 14))
    figure, axes = panels(1, 1, 1.2 + 0.27 * len(order), width_in)
    axis = axes[0, 0]
    shade(axis, values, min(0.5, values.min(axis=None)), annotated=True)
    bold = tied.loc[order].to_numpy()[values.notna().to_numpy()]
    for text, is_tied in zip(axis.texts, bold, strict=True):
        text.set_fontweight("bold" if is_tied else "normal")
    for column, ranking in enumerate(ranked):
        for row, detector in enumerate(order):
            if detector not in ranking.scored:
                axis.text(column + 0.5, row + 0.5, "–", color=GREY, ha="center", va="center")
            elif detector == ranking.scored[0]:
                axis.add_patch(
                    Rectangle((column, row), 1, 1, fill=False, ec=COLOURS[1], lw=2, clip_on=False)
                )
    labels = [f"{r.dataset_title}\n{r.protocol_title}{'*' * r.pooled}" for r in ranked]
    axis.set_xticklabels(labels, rotation=35, ha="right", rotation_mode="anchor")
    return figure


def shade(axis: Axes, values: pd.DataFrame, lowest: float, annotated: bool) -> None:
    """Balanced accuracies, with a label for each row and column."""
    sns.heatmap(
        values,
        vmin=lowest,
        vmax=1,
        cmap="mako_r",
        annot=annotated,
        fmt=".2f",
        linewidths=0.5,
        xticklabels=True,
        yticklabels=True,
        cbar_kws={"label": "Balanced accuracy", "aspect": 25, "pad": 0.02},
        ax=axis,
    )
    axis.tick_params(length=0)
    axis.tick_params("y", labelrotation=0)
