"""How the score changes along each axis of the grid."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vigilflow.evaluation import columns, leaks
from vigilflow.plots.gallery import COLOURS, WIDTH_IN, legend_below, panels

_AXES = (*columns.POINT, "training_ratio")
_MARKERS = "os^Dv"


def grid_effects(grid_scores: pd.DataFrame) -> Figure | None:
    """A row for each protocol and a column for each axis that has several values."""
    leading = (grid_scores["metric"] == "balanced_accuracy") & grid_scores["value"].notna()
    scores = grid_scores[leading & ~grid_scores["protocol"].map(leaks).astype(bool)]
    varied = [name for name in _AXES if scores[name].nunique() > 1]
    scores = scores[scores[varied].notna().any(axis=1)]
    if not varied:
        return None
    protocols, detectors = (list(scores[key].unique()) for key in ("protocol", "detector"))
    width_in = min(WIDTH_IN, 3 + 2.4 * len(varied))
    figure, axes = panels(len(protocols), len(varied), 1.6, width_in, sharey="row")
    for row, protocol in zip(axes, protocols, strict=True):
        for axis, name in zip(row, varied, strict=True):
            own = scores[scores["protocol"] == protocol].dropna(subset=name)
            place = {value: index for index, value in enumerate(sorted(own[name].unique()))}
            for detector, rows in own.groupby("detector", sort=False):
                means, number = rows.groupby(name)["value"].mean(), detectors.index(detector)
                style = {"color": COLOURS[number % len(COLOURS)], "marker": _MARKERS[number % 5]}
                axis.plot(means.index.map(place), means, label=detector, **style)
            axis.set_xticks(range(len(place)), list(map(str, place)))
            axis.set(xlabel=name, xlim=(-0.4, len(place) - 0.6), visible=bool(place))
        row[0].set_title(protocol, loc="left")
        row[0].set_ylabel("Balanced accuracy")
        row[0].yaxis.set_major_locator(MaxNLocator(4))
    legend_below(figure)
    return figure
