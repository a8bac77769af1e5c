"""A monitored recording: score and forecast under the warnings, and the signal's quality."""

from pathlib import Path

import numpy as np
import pandas as pd

from vigilflow.core.arrays import runs_of
from vigilflow.core.files import atomic_output
from vigilflow.monitor.alarms import Rule
from vigilflow.monitor.judge import DROWSY, EYES_CLOSED, NO_SIGNAL
from vigilflow.report.gallery import COLOURS, GREY, INK, legend_below, panels, styled


@styled()
def plot_readings(readings: pd.DataFrame, rule: Rule, title: str, path: Path) -> None:
    figure, axes = panels(2, 1, row_in=1.8, sharex=True, height_ratios=[3.5, 1])
    scores, quality = axes[:, 0]
    minutes = readings["time_s"].to_numpy() / 60
    scores.plot(minutes, readings["score"], color=INK, linewidth=1.4, label="Score")
    held = "Its threshold" + f", to be held for {rule.hold_s:g} s" * bool(rule.hold_s)
    scores.axhline(rule.threshold, color=INK, linewidth=0.8, linestyle="--", label=held)
    scores.plot(
        minutes,
        readings["drowsy_within_60s"],
        color=COLOURS[0],
        linewidth=1,
        label="Drowsy within 60 s",
    )
    quality.plot(minutes, readings["quality"], color=INK, linewidth=1)
    spans = {
        "Warning: drowsy": (readings["warning"] == DROWSY, COLOURS[4]),
        "Warning: eyes closed": (readings["warning"] == EYES_CLOSED, COLOURS[3]),
        "Warning: no signal": (readings["warning"] == NO_SIGNAL, GREY),
        "Calibrating": (readings["score"].isna() & readings["warning"].isna(), COLOURS[2]),
    }
    edges = np.append(0, minutes)
    for label, (mask, colour) in spans.items():
        for start, stop in edges[runs_of(mask.to_numpy(dtype=bool, na_value=False))]:
            scores.axvspan(start, stop, color=colour, alpha=0.25, linewidth=0, label=label)
    scores.set(ylim=(-0.03, 1.03), ylabel="Probability")
    quality.set(ylim=(-0.08, 1.08), xlim=(0, minutes[-1]), xlabel="Time (min)", ylabel="Quality")
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    legend_below(figure)
    with atomic_output(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=130)
