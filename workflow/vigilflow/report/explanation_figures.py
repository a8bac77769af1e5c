"""Draws the explanation's figures: what changes, what a detector uses, and where it fails."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vigilflow.evaluation.explaining import mean_over_subjects
from vigilflow.evaluation.metrics import auroc, count_confusions, ratio
from vigilflow.report.gallery import COLOURS, GREY, INK, WIDTH_IN, Gallery, panels

_MOST_ROWS = 12
_MOST_MAPS = 6
_FEWEST_SITES = 6
_LONGEST_NAME = 44
# A larger confusion matrix has no room for numbers.
_MOST_NUMBERED_CLASSES = 6
_CALIBRATION_EDGES = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.001])
_FEWEST_IN_BIN = 10


def _class_name(label: int, classes: int) -> str:
    """Return "alert", "drowsy" or, among more than two classes, "class 1" and so on."""
    return "alert" if label == 0 else "drowsy" if classes == 2 else f"class {label}"


def _draw_intervals(axis: Axes, rows: pd.DataFrame, names: list[str], colour: str) -> None:
    """Draw the corrected intervals, with a filled dot for each significant row."""
    places = np.arange(len(rows))
    axis.hlines(places, rows["corrected_low"], rows["corrected_high"], color=colour, linewidth=1.5)
    faces = [colour if significant else "white" for significant in rows["significant"]]
    axis.scatter(rows["value"], places, 30, faces, edgecolors=colour, zorder=3)
    axis.axvline(0, color=GREY, linestyle=":", zorder=0)
    axis.set_yticks(places, names)
    axis.set_ylim(len(rows) - 0.5, -0.5)
    axis.xaxis.set_major_locator(MaxNLocator(5))


def _draw_mean_spectrum(axis: Axes, by_subject: pd.DataFrame, colour: str, label: str) -> None:
    """Draw the mean of a table of subjects by frequencies, with its confidence band."""
    mean = mean_over_subjects(by_subject.to_numpy())
    axis.plot(hz := by_subject.columns, mean["value"], color=colour, label=label)
    axis.fill_between(hz, mean["ci_low"], mean["ci_high"], color=colour, alpha=0.2, lw=0)


def draw_changes(
    gallery: Gallery, spectra: pd.DataFrame, effects: pd.DataFrame, bands_hz: Mapping[str, Any]
) -> None:
    """Draw the spectra by class, the clearest features and the scalp maps, as far as they exist."""
    has_eeg = (spectra["kind"] == "eeg").any()
    spectra = spectra[spectra["kind"] == ("eeg" if has_eeg else spectra["kind"].min())]
    if spectra.empty and effects.empty:
        return
    # Subjects, classes and channels by frequencies, as the mean over all recordings' segments.
    keys = ["subject", "label", "channel", "frequency_hz"]
    weighted = spectra.assign(density=spectra["density"] * spectra["segments"])
    sums = weighted.groupby(keys)[["density", "segments"]].sum()
    density = (sums["density"] / sums["segments"]).unstack().clip(lower=1e-12)
    maps = _scalp_changes(density, bands_hz) if has_eeg else {}
    figure = Figure(figsize=(WIDTH_IN, 3.7 + 1.8 * bool(maps)), layout="constrained")
    ratios = [1.9, 1] if maps else [1]
    above, *below = figure.subfigures(len(ratios), squeeze=False, height_ratios=ratios)[:, 0]
    axes = list(np.ravel(above.subplots(1, 2 * (not spectra.empty) + (not effects.empty))))
    caption = []
    if not spectra.empty:
        _draw_spectra(axes[:2], 10 * np.log10(density), spectra["kind"].iloc[0])
        caption.append(
            "Spectra are means over the channels, from unmarked segments of 2 s. Their change is "
            "taken within each subject who has both classes. The bands are 95% confidence "
            "intervals over subjects, not corrected for the number of frequencies."
        )
    if not effects.empty:
        top = effects.head(_MOST_ROWS)
        names = [
            f"{r.feature[-_LONGEST_NAME:]} ({r.agreeing}/{r.subjects})" for r in top.itertuples()
        ]
        _draw_intervals(axes[-1], top, names, INK)
        axes[-1].set_xlabel("Cliff's delta")
        axes[-1].set_title("The clearest features", loc="left")
        caption.append(
            "A delta of 1 means that a feature is higher in every drowsy epoch than in every alert "
            "one. The brackets count the subjects who agree in its sign. The bars are 95% "
            f"confidence intervals, corrected for all {len(effects)} features. A filled dot marks "
            "a significant change."
        )
    if maps:
        _draw_scalp_maps(below[0], maps)
        caption.append("The scalp maps show the mean change of each band's power.")
    gallery.add(figure, "changes", "What changes with drowsiness", " ".join(caption))


def _draw_spectra(axes: list[Axes], decibels: pd.DataFrame, kind: str) -> None:
    """Draw each class's spectrum on the first axes, and its change from alert on the second."""
    means = decibels.groupby(["label", "subject"]).mean()
    labels = means.index.unique("label")
    for label in labels:
        colour, name = COLOURS[label % len(COLOURS)], _class_name(label, labels.max() + 1)
        _draw_mean_spectrum(axes[0], means.loc[label], colour, name)
        if label and 0 in labels:
            _draw_mean_spectrum(axes[1], means.loc[label] - means.loc[0], colour, name)
    axes[0].legend()
    axes[1].axhline(0, color=GREY, linestyle=":", zorder=0)
    signal = kind.upper() if len(kind) == 3 else kind.capitalize()
    titles = f"{signal} spectrum", "Change from alert"
    for axis, title, quantity in zip(axes, titles, ("Power density", "Change"), strict=True):
        axis.set(xlabel="Frequency (Hz)", ylabel=f"{quantity} (dB)")
        axis.set_title(title, loc="left")


@cache
def _montage() -> Any:
    """Return the positions of the 10-5 system's electrodes."""
    from mne.channels import get_builtin_montages, make_standard_montage

    # MNE has renamed it.
    is_new = "colin27_1005" in get_builtin_montages()
    return make_standard_montage("colin27_1005" if is_new else "standard_1005")


def _scalp_changes(density: pd.DataFrame, bands_hz: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Return each band's change in dB at each known site, by the title of its map."""
    if density.index.unique("channel").size < _FEWEST_SITES:
        return {}
    sites, maps = _montage().ch_names, {}
    drowsy = density.index.get_level_values("label") > 0
    for band, (low_hz, high_hz) in list(bands_hz.items())[:_MOST_MAPS]:
        inside = density.loc[:, (density.columns >= low_hz) & (density.columns < high_hz)]
        decibels = 10 * np.log10(inside.mean(axis=1))
        high, low = (
            decibels[rows].groupby(["subject", "channel"]).mean() for rows in (drowsy, ~drowsy)
        )
        change = (high - low).groupby("channel").mean().dropna()
        if len(change := change[change.index.isin(sites)]) >= _FEWEST_SITES:
            maps[f"{band}, {low_hz:g} to {min(high_hz, density.columns.max()):g} Hz"] = change
    return maps


def _draw_scalp_maps(figure: Any, maps: Mapping[str, pd.Series]) -> None:
    """Draw a scalp map for each band, all on one colour scale."""
    from mne import create_info
    from mne.viz import plot_topomap

    axes = np.ravel(figure.subplots(1, len(maps)))
    limit = max(change.abs().max() for change in maps.values())
    infos: dict[tuple[str, ...], Any] = {}
    for axis, (title, change) in zip(axes, maps.items(), strict=True):
        if (sites := tuple(change.index)) not in infos:
            infos[sites] = create_info(list(sites), 1, "eeg").set_montage(_montage())
        style = {"cmap": "RdBu_r", "vlim": (-limit, limit), "contours": 0, "res": 48}
        image, _ = plot_topomap(change.to_numpy(), infos[sites], axes=axis, show=False, **style)
        axis.set_title(title)
    figure.colorbar(image, ax=axes, label="Drowsy minus alert (dB)", shrink=0.8)


def draw_uses(gallery: Gallery, losses: pd.DataFrame, leader: str, colour: str) -> None:
    """Draw how much AUROC a detector loses without each group, if any was withheld."""
    if losses.empty:
        return
    by_kind = losses.groupby("kind", sort=False)
    rows = pd.concat(group.sort_values("value", ascending=False) for _, group in by_kind)
    figure, axes = panels(1, 1, 0.4 + 0.2 * len(rows), 7)
    names = [f"{row.kind}: {row.withheld[:_LONGEST_NAME]}" for row in rows.itertuples()]
    _draw_intervals(axes[0, 0], rows, names, colour)
    for edge in by_kind.size().cumsum().iloc[:-1]:
        axes[0, 0].axhline(edge - 0.5, color="#dddddd", linewidth=0.8)
    axes[0, 0].set_xlabel("AUROC lost when it is withheld")
    caption = (
        f"How much AUROC {leader} loses on the test folds when it is fitted without a group of "
        "features. The bars are 95% confidence intervals over subjects, corrected for the number "
        "of groups. A filled dot marks a significant loss."
    )
    gallery.add(figure, "uses", f"What {leader} uses", caption)


def draw_failures(
    gallery: Gallery,
    predictions: Mapping[str, pd.DataFrame],
    leader: str,
    worst: pd.DataFrame,
    measure: str,
    colours: Mapping[str, str],
) -> None:
    """Draw the leader's worst subjects, ROC curve, calibration and confusion matrix.

    `predictions` are by detector, and the others get a ROC curve too. `worst` is what
    `worst_subjects` gave for the metric whose title is `measure`.
    """
    figure, axes = panels(1, 4, 2.5)
    subjects, roc, calibration, confusion = axes[0]
    has_recall = _draw_worst_subjects(subjects, worst, measure, colours[leader])
    for name in sorted(predictions, key=lambda name: name != leader):
        tested = predictions[name].dropna(subset="label")
        drowsy, score = (tested["label"] > 0).to_numpy(bool), tested["score"].to_numpy()
        cuts = np.append(np.inf, np.quantile(score, np.linspace(1, 0, 400), method="nearest"))
        rates = [
            1 - np.sort(score[rows]).searchsorted(cuts) / max(rows.sum(), 1)
            for rows in (~drowsy, drowsy)
        ]
        roc.plot(*rates, color=colours[name], label=f"{name[-20:]}, {auroc(drowsy, score):.2f}")
        if name == leader:
            _draw_calibration(calibration, tested, colours[name])
            _draw_confusions(confusion, tested)
    roc.legend(loc="lower right", fontsize="small", handlelength=1)
    roc.set(xlabel="False positive rate", ylabel="True positive rate")
    for axis in (roc, calibration):
        axis.plot([0, 1], [0, 1], color=GREY, linestyle=":", zorder=0)
    titles = "The worst subjects", "ROC curves", "Calibration", "Confusion matrix"
    for axis, title in zip(axes[0], titles, strict=True):
        axis.set_title(title, loc="left")
    caption = (
        "The first panel shows the subjects with the lowest values. "
        + has_recall * "An open bar shows the recall of a subject who has no such value. "
        + "The other panels take all labelled test epochs together. The legend gives each AUROC. "
        "Well calibrated probabilities lie on the dotted line. Each row of the confusion matrix "
        "adds up to 100%."
    )
    gallery.add(figure, "fails", f"Where {leader} fails", caption)


def _draw_worst_subjects(axis: Axes, worst: pd.DataFrame, measure: str, colour: str) -> bool:
    """Draw the lowest values and then the lowest recalls. Return whether there is any recall."""
    values, recalls = worst["value"].dropna(), worst.loc[worst["value"].isna(), "recall"]
    values = values.head(_MOST_ROWS - min(len(recalls), _MOST_ROWS // 3))
    recalls = recalls.head(_MOST_ROWS - len(values))
    top, faces = pd.concat([values, recalls]), [colour] * len(values) + ["white"] * len(recalls)
    axis.barh(range(len(top)), top, color=faces, edgecolor=colour)
    axis.set_yticks(range(len(top)), [name[-20:] for name in top.index])
    label = f"{measure}, or recall" if len(recalls) else measure
    axis.set(xlabel=label, xlim=(None, 1), ylim=(len(top) - 0.5, -0.5))
    return not recalls.empty


def _draw_calibration(axis: Axes, predictions: pd.DataFrame, colour: str) -> None:
    """Draw the share of drowsy epochs against their predicted probability."""
    drowsy = (predictions["label"] > 0).to_numpy(bool)
    probability = predictions["score_at_base_rate"].to_numpy()
    bins = np.digitize(probability, _CALIBRATION_EDGES)
    counts, *sums = (np.bincount(bins, weights) for weights in (None, probability, drowsy))
    full = counts >= _FEWEST_IN_BIN
    axis.plot(*(total[full] / counts[full] for total in sums), "o-", color=colour, markersize=4)
    axis.set(xlabel="Predicted probability", ylabel="Share of drowsy epochs")


def _draw_confusions(axis: Axes, predictions: pd.DataFrame) -> None:
    """Draw the confusion matrix, as shares of each true class."""
    (counts,) = count_confusions(*predictions[["label", "predicted"]].to_numpy(int).T)
    shares = ratio(counts, counts.sum(axis=1, keepdims=True))
    axis.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(
        shares if len(shares) <= _MOST_NUMBERED_CLASSES else shares[:0]
    ):
        text, colour = "" if np.isnan(share) else f"{share:.0%}", "white" if share > 0.6 else INK
        axis.text(column, row, text, ha="center", va="center", color=colour)
    names = [_class_name(n, len(counts)).removeprefix("class ") for n in range(len(counts))]
    axis.set_xticks(range(len(counts)), names)
    axis.set_yticks(range(len(counts)), names)
    axis.set(xlabel="Predicted", ylabel="True")
