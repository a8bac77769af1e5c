"""The live view in a terminal."""

import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, ConsoleOptions, Group, RenderResult
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from vigilflow.monitor.judge import DROWSY, EYES_CLOSED, NO_SIGNAL, Reading

_BLOCKS = "▁▂▃▄▅▆▇█"
_ASCII_BLOCKS = "_.-=+*#@"
_HISTORY_EPOCHS = 400
_LABEL_WIDTH = 19
_COLOURS = {DROWSY: "red", EYES_CLOSED: "magenta", NO_SIGNAL: "yellow", None: "cyan"}


def clock(time_s: float) -> str:
    minutes, seconds = divmod(round(time_s), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"


class View:
    def __init__(self, title: str, threshold: float) -> None:
        self._title, self._threshold = title, threshold
        self._recent: deque[Reading] = deque(maxlen=_HISTORY_EPOCHS)
        self._counts = dict.fromkeys((DROWSY, EYES_CLOSED, NO_SIGNAL), 0)
        self._latest_s: dict[str, float] = {}
        self.stalled = False

    def write(self, reading: Reading) -> None:
        before = self._recent[-1].warning if self._recent else None
        if reading.warning not in (None, before):
            self._latest_s[reading.warning] = reading.time_s
            self._counts[reading.warning] += 1
        self._recent.append(reading)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        # Drawn in rich's own thread, so from a copy.
        recent = list(self._recent.copy())
        # The terminal's echo of Ctrl-C must fit on the last line, or the view would slip.
        panel_width = options.max_width - 3
        rows = Table.grid(padding=(0, 1))
        rows.add_column(width=_LABEL_WIDTH, style="dim", no_wrap=True, overflow="crop")
        rows.add_column(overflow="fold")
        if recent:
            now, width = recent[-1], max(panel_width - _LABEL_WIDTH - 5, 1)
            if self.stalled:
                now = now._replace(score=None, drowsy_within_60s=None, quality=0)
            rows.add_row("time", clock(now.time_s))
            rows.add_row("score", f"{_share(now.score)}   (warns from {self._threshold:.3f})")
            rows.add_row("drowsy within 60 s", _share(now.drowsy_within_60s))
            rows.add_row("signal quality", _share(now.quality))
            rows.add_row("recent scores", _sparkline(recent[-width:], options.ascii_only))
            rows.add_row("warnings", ", ".join(map(self._tally, self._counts)))
        words, style = self._headline(recent[-1] if recent else None)
        yield Panel(
            Group(Text(f" {words} ", style), rows),
            title=Text(self._title),
            width=panel_width,
            subtitle="a research tool, not a safety device",
        )

    def _tally(self, warning: str) -> str:
        count = self._counts[warning]
        return f"{count} {warning}" + (f" (last {clock(self._latest_s[warning])})" if count else "")

    def _headline(self, now: Reading | None) -> tuple[str, str]:
        if self.stalled:
            return "NO SIGNAL: no samples are arriving", "bold black on yellow"
        if now is None:
            return "waiting for samples", "bold"
        if now.warning == NO_SIGNAL:
            return "NO SIGNAL", "bold black on yellow"
        if now.warning:
            return f"WARNING: {now.warning.upper()}", "bold white on red"
        if now.level is None:
            return "calibrating", "bold"
        if now.level:
            return f"not alert (level {now.level})", "bold magenta"
        return "alert", "bold green"


def _share(value: float | None) -> str:
    return "  -  " if value is None else f"{value:.3f}"


def _sparkline(readings: list[Reading], ascii_only: bool) -> Text:
    blocks, line = _ASCII_BLOCKS if ascii_only else _BLOCKS, Text()
    for reading in readings:
        mark = "x" if reading.warning else " "
        if reading.score is not None:
            mark = blocks[min(int(reading.score * len(blocks)), len(blocks) - 1)]
        line.append(mark, _COLOURS[reading.warning])
    return line


@contextmanager
def live_view(title: str, threshold: float) -> Iterator[View]:
    view = View(title, threshold)
    with Live(view, refresh_per_second=8, redirect_stderr=sys.stderr.isatty()):
        yield view
