"""Feeds a monitor from files or from rows of text, and gives its readings batch by batch."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from vigilflow.core.errors import InputError, warn
from vigilflow.io.recording import Channel, Entry, Hints
from vigilflow.monitor.devices import headings_as_trained
from vigilflow.monitor.lines import NAME
from vigilflow.monitor.model import TrainedModel
from vigilflow.monitor.readings import Reading
from vigilflow.monitor.rows import RowReader
from vigilflow.monitor.streaming import Monitor

_BLOCK_S = 30.0


def play(monitor: Monitor, channels: Sequence[Channel]) -> Iterator[list[Reading]]:
    """Push a whole recording block by block, and yield the readings of each block."""
    running = [channel for channel in channels if channel.name in monitor.used]
    for block in count():
        chunks, ended = {}, []
        for channel in running:
            # A channel may begin before the recording does.
            start = channel.samples_before(block * _BLOCK_S) if block else 0
            stop = channel.samples_before((block + 1) * _BLOCK_S)
            chunks[channel.name] = channel.load(start, stop) if stop > start else np.empty(0)
            ended += [channel.name] if stop == channel.samples else []
        yield monitor.push(chunks) + monitor.finish(ended)
        running = [channel for channel in running if channel.name not in ended]
        if not running:
            return


def calibrate_on(monitor: Monitor, channels: Sequence[Channel], where: str) -> np.ndarray:
    """Play a recording until the monitor has calibrated, and return its calibration."""
    for _ in play(monitor, channels):
        if monitor.calibration is not None:
            return monitor.calibration
    raise InputError(f"{where} has too little signal to calibrate on. Name a longer recording.")


def warn_of_unread_files(monitor: Monitor, entry: Entry, files: list[list[Channel]]) -> None:
    """Warn of each file from which the monitor reads nothing. It may be another recording."""
    for source, channels in zip(entry["sources"], files, strict=True):
        if not any(channel.name in monitor.used for channel in channels):
            warn(
                f"The model reads nothing from {source['path']}. Several files count as "
                "simultaneous parts of one recording. Give each recording by itself."
            )


def follow_rows(
    model: TrainedModel, blocks: Iterable[bytes], hints: Hints, **options: Any
) -> Iterator[list[Reading]]:
    """Yield the readings of rows of text. An empty block, for a pause, gives an empty batch."""
    rates_hz = sorted({needed.rate_hz for needed in model.montages[0]})
    if len(rates_hz) > 1:
        raise InputError(
            f"The model reads channels at {' and '.join(f'{hz:g}' for hz in rates_hz)} Hz, and "
            "rows have one rate. Name the recording's files, or use vigilflow.Monitor in Python."
        )
    paired = options.get("rename") or {}
    translate = partial(headings_as_trained, model, paired=paired, where=NAME)
    rows = RowReader(model.montages, paired, model.settings.epoch_s, hints, translate)
    options["apply_channel_names"] = False
    monitor = None
    for samples in rows.read(blocks):
        if monitor is None and rows.headings:
            monitor = Monitor(model, rows.headings, rate_hz=rows.rate_hz, source=NAME, **options)
        yield monitor.push(samples) if monitor and len(samples) else []
    if monitor:
        yield monitor.finish()
