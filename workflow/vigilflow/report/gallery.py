"""Gives all figures one style, and writes a folder of figures with their captions."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import cycle
from pathlib import Path
from threading import Lock
from typing import Any

import matplotlib as mpl
import numpy as np
import pypdfium2
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from vigilflow.config import Options
from vigilflow.core.naming import mark_if_simulated
from vigilflow.core.patching import may_patch
from vigilflow.io.store import typed_frame, write_table

INK = "#222222"
GREY = "#8a8a8a"
# Reordered so that neighbours differ most.
COLOURS = [sns.color_palette("colorblind")[index] for index in (0, 1, 2, 4, 3, 9, 5, 8)]
WIDTH_IN = 10.0
_DPI = 130
_POINTS_PER_IN = 72
# PDFium crashes if two threads use it at once.
_PDFIUM = Lock()
_DETECTOR_COLOURS = {
    **{"hybrid-hmm": "#0173b2", "ghmm": "#029e73", "shmm": "#7fbf3f", "class-hmm": "#cc78bc"},
    **{"phmm": "#6a3d9a", "hgmm": "#ca9161", "olvq1": "#56b4e9", "grlvq": "#17a2b0"},
    **{"olvq1-ga": "#24407a", "svm": "#b8a100", "lda": "#8c564b", "knn": "#f08fb5"},
    **{"riemann": "#00593c", "eegnet": "#9e9ac8", "logistic": "#de8f05", "perclos": "#5f7f8f"},
    **{"calibration-distance": "#7d7a4f", "elapsed-time": "#666666", "majority": "#aaaaaa"},
    "smoothed-logistic": "#a85400",
}
_USERS_COLOURS = ("#d62728", "#c400a8", "#ff6f42", "#7a0019", "#3f3fff", "#00b300", "#000000")
_TYPESETTING_TABLES = ("GDEF", "GPOS", "GSUB", "MATH", "kern")
_INDEX_COLUMNS = dict.fromkeys(("name", "subject", "caption"), "str")

_STYLE = {
    **sns.plotting_context("paper"),
    **sns.axes_style("ticks"),
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
    # A dollar sign in a subject's name is not mathematics.
    "text.parse_math": False,
}


class ShownOnceFigure(Figure):
    """A figure of pyplot's that a notebook does not show a second time when its cell ends."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """Close the figure in pyplot when a notebook displays it, so that it is not shown twice.

        The empty result leaves the display to the notebook's usual formats.
        """
        import matplotlib.pyplot as plt

        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def colours_of(detectors: Iterable[str]) -> dict[str, str]:
    """Return a colour by name for every built-in detector and for the others in `detectors`.

    Built-in detectors always have the same colour. The others get theirs in alphabetical order.
    """
    others = sorted(set(detectors) - set(_DETECTOR_COLOURS))
    return _DETECTOR_COLOURS | dict(zip(others, cycle(_USERS_COLOURS), strict=False))


def styled() -> Any:
    """Return a context manager or decorator that applies our Matplotlib style temporarily."""
    return mpl.rc_context(_STYLE)


@contextmanager
def pyplot_figure() -> Iterator[Figure]:
    """Yield a new figure of pyplot's, on which the block draws in our style."""
    import matplotlib.pyplot as plt

    # pyplot's first figure loads the backend, whose settings must outlast our style.
    figure = plt.figure(FigureClass=ShownOnceFigure)
    with styled():
        yield figure


def panels(
    rows: int,
    columns: int,
    row_in: float,
    width_in: float = WIDTH_IN,
    figure: Any = None,
    **shared: Any,
) -> tuple[Figure, np.ndarray]:
    """Return a figure and a new grid of axes in it, as an array of `rows` by `columns`.

    The figure is new unless one is given, which is then resized. `row_in` is the height of a row
    and `width_in` the figure's width, both in inches. `shared` go to `Figure.subplots`, as `sharex`
    does.
    """
    figure = figure or Figure()
    figure.set_size_inches(width_in, 0.7 + rows * row_in)
    figure.set_layout_engine("constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def legend_below(figure: Figure) -> None:
    """Replace the panels' legends by one below the figure."""
    entries: dict[str, Any] = {}
    for axis in figure.axes:
        handles, labels = axis.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
        if (legend := axis.get_legend()) is not None:
            legend.remove()
    if entries:
        figure.legend(entries.values(), list(entries), loc="outside lower center", ncols=7)


def set_staggered_x_labels(
    axis: Axes, names: list[str], offset: float = 0, letters: int = 130
) -> None:
    """Label the x axis with horizontal names, staggered over up to four lines.

    `letters` is how many characters fit on a line. If four lines are too few, some names are
    skipped. `offset` shifts the ticks.
    """
    needed = (max(map(len, names), default=0) + 1) * len(names) / letters
    lines, step = min(math.ceil(needed), 4) or 1, math.ceil(needed / 4) or 1
    staggered = ["\n" * (place % lines) + name for place, name in enumerate(names[::step])]
    axis.set_xticks(np.arange(0, len(names), step) + offset, staggered, rotation=0)


def save_figure(figure: Figure, stem: Path) -> None:
    """Write a figure as `stem`.pdf and `stem`.png. This sets its DPI and freezes its layout.

    The PNG is a picture of the PDF, which is usually faster than drawing the figure again.
    """
    # With a layout engine, saving would draw the figure twice.
    figure.set_dpi(_DPI)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    with _embedding_only_glyphs() if may_patch() else nullcontext():
        figure.savefig(f"{stem}.pdf", dpi=_DPI, metadata={"CreationDate": None})
    with _PDFIUM, pypdfium2.PdfDocument(Path(f"{stem}.pdf").read_bytes()) as document:
        picture = document[0].render(_DPI / _POINTS_PER_IN).to_pil()
    picture.save(f"{stem}.png", dpi=(_DPI, _DPI), compress_level=3)


@contextmanager
def _embedding_only_glyphs() -> Iterator[None]:
    """Have fontTools leave the tables for typesetting out of the fonts that a PDF embeds.

    The PDF places each glyph itself, and cutting those tables down takes longer than drawing.
    """
    from fontTools import subset

    load_font = subset.load_font

    def load_glyphs(*arguments: Any, **keywords: Any) -> Any:
        """Return the font without those tables, which are then never parsed."""
        font = load_font(*arguments, **keywords)
        for table in _TYPESETTING_TABLES:
            if table in font:
                del font[table]
        return font

    subset.load_font = load_glyphs
    try:
        yield
    finally:
        subset.load_font = load_font


class Gallery:
    """Writes each figure as PDF and PNG, and marks it if its data are simulated."""

    def __init__(self, folder: Path, origin: str) -> None:
        self._folder, self._origin = folder, origin
        self.rows: list[Options] = []

    def add(
        self, figure: Figure, name: str, title: str, caption: str, subject: str | None = None
    ) -> None:
        """Title a figure, write it as `name`.png and `name`.pdf, and append its caption to `rows`.

        With simulated data, the title and the caption say so. `subject` names the subject if the
        figure shows only one.
        """
        if self._origin == "simulated":
            title += " (simulated data)"
        caption = mark_if_simulated(caption, self._origin)
        # A second font would take as long to embed in the PDF as the figure takes to draw.
        figure.suptitle(title, x=0.01, ha="left", fontsize="x-large")
        save_figure(figure, self._folder / name)
        self.rows.append({"name": name, "subject": subject, "caption": caption})


@contextmanager
def drawing(folder: Path, origin: str, config: Options) -> Iterator[Gallery]:
    """Yield a `Gallery` that saves figures into `folder`, with our Matplotlib style in force.

    The folder is created if need be. On leaving, the figures' names and captions are written to
    figures.parquet in it. If `origin` is "simulated", each figure is marked as such.
    """
    folder.mkdir(parents=True, exist_ok=True)
    gallery = Gallery(folder, origin)
    with styled():
        yield gallery
    write_table(typed_frame(gallery.rows, _INDEX_COLUMNS), folder / "figures.parquet", config)
