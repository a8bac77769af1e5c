"""A path of states over KDS and the hits, as in the thesis's figure 9.3."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from vigilflow.plots.gallery import COLOURS, GREY, INK, legend_below, panels, save_figure
from vigilflow.references.kds import SMOOTHED_WINDOWS, smooth


def draw_states(axis: Axes, position: np.ndarray, level: np.ndarray, epochs: pd.DataFrame) -> None:
    """`epochs` may have the columns `recording`, `kds`, `hits` and `reference`."""
    recording = epochs["recording"].to_numpy() if "recording" in epochs else np.zeros(len(epochs))
    starts = 1 + np.flatnonzero(recording[1:] != recording[:-1])
    for start in starts:
        axis.axvline(position[start - 1 : start + 1].mean(), color=GREY, linewidth=0.8)
    for column, label, colour in (
        ("reference", "Independent reference, scaled", COLOURS[1]),
        ("kds", "KDS, scaled", COLOURS[0]),
    ):
        if column in epochs and epochs[column].max() > epochs[column].min():
            values = epochs[column] - (0 if column == "kds" else epochs[column].min())
            scaled = (values / values.max()).to_numpy()
            broken = (
                np.insert(array.astype(float), starts, np.nan) for array in (position, scaled)
            )
            axis.plot(*broken, color=colour, linewidth=1.2, label=label)
    axis.plot(position, level, "o", color=INK, markersize=2.5, markeredgewidth=0, label="State")
    if "hits" in epochs and (hit := (epochs["hits"] > 0).to_numpy()).any():
        marks = np.full(hit.sum(), 1.13)
        axis.plot(
            position[hit], marks, "v", color=COLOURS[4], markersize=5, label="Rumble-strip hit"
        )
    axis.set_ylim(-0.08, 1.24)
    axis.set_yticks([0, 1], ["alert", "drowsy"])


def plot_table_states(
    states: pd.DataFrame, ordered_by: pd.DataFrame, title: str, stem: Path
) -> None:
    figure, axes = panels(1, 1, 2.2)
    references = states.filter(["kds", "hits"])
    if "kds" in references:
        references["kds"] = smooth(references["kds"].to_numpy(), SMOOTHED_WINDOWS)
    axis, rows = axes[0, 0], np.arange(1, len(states) + 1)
    if len(ordered_by.columns) == 1 and "kds" not in ordered_by:
        ((name, values),) = ordered_by.items()
        scaled = (values - values.min()) / (values.max() - values.min())
        axis.plot(rows, scaled, color=COLOURS[1], linewidth=1.2, label=f"{name}, scaled")
    draw_states(axis, rows, states["level"].to_numpy(), references)
    levels = states.groupby("state")["level"].first()
    axis.secondary_yaxis("right").set_ticks(levels, [f"state {state}" for state in levels.index])
    axis.set(xlabel="Row of the table", title=title)
    legend_below(figure)
    save_figure(figure, stem)
