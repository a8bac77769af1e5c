"""The monitor's delay on a live stream, in wall-clock time: python -m benchmarks.monitor_lsl

A real recording of 19 channels at 500 Hz is played in real time over LSL, on loopback.
"""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from typing import IO

import numpy as np
import pandas as pd

from benchmarks.timing import duration, print_header, print_row
from tests.monitor.lsl_sender import Sender, loopback_lsl
from vigilflow import Monitor, dataset, read, train
from vigilflow.io.recording import Channel

PLAYED = "Subject00_1.edf"
CHUNK_S, END_S = 0.02, 170
# When the sender's program is closed, and when it is open but sends nothing.
CLOSED_S, SILENT_S = (50.6, 60.6), (110.6, 120.6)
PHASES = {
    "at first": 0,
    "the sender is closed": CLOSED_S[0],
    "it was started again": CLOSED_S[1],
    "the sender is silent": SILENT_S[0],
    "it sends again": SILENT_S[1],
}


def play(channels: list[Channel], samples_uv: np.ndarray) -> tuple[float, np.ndarray]:
    """Send the samples in real time. Return the first one's time, and which ones were heard."""
    rate_hz, clock = channels[0].rate_hz, loopback_lsl().local_clock
    device = ("eeg", [channel.name for channel in channels], rate_hz, "microvolts")
    sender: Sender | None = Sender(*device)
    if not sender.outlet.wait_for_consumers(60):
        sys.exit("The monitor did not connect.")
    zero_s, heard, size = clock() + 1, np.zeros(len(samples_uv), bool), round(CHUNK_S * rate_hz)
    for start in range(0, len(samples_uv), size):
        stamps_s = zero_s + np.arange(start, start + size) / rate_hz
        time.sleep(max(stamps_s[-1] - clock(), 0))
        if CLOSED_S[0] <= start / rate_hz < CLOSED_S[1]:
            sender = None
        elif not SILENT_S[0] <= start / rate_hz < SILENT_S[1]:
            sender = sender or Sender(*device)
            # Like a device, it does not wait for a listener.
            if sender.outlet.has_consumers:
                sender.send(samples_uv[start : start + size], stamps_s)
                heard[start : start + size] = True
    time.sleep(0.5)
    return zero_s, heard


def note_arrivals(lines: IO[str], readings: list[dict[str, float]]) -> None:
    """Collect the monitor's readings with the times at which they arrive."""
    for line in lines:
        readings.append(json.loads(line) | {"arrived_s": loopback_lsl().local_clock()})


def scores(model: Path, channels: list[Channel], samples_uv: np.ndarray) -> pd.Series:
    """Return the scores that these samples get when they are pushed at once."""
    return pd.DataFrame(Monitor(model, channels).push(samples_uv))["score"].astype(float)


def measure(model: Path, recording: Path) -> None:
    """Play the recording to a monitor, and print its delays and how its scores differ."""
    channels = read(recording).channels
    rate_hz = channels[0].rate_hz
    samples_uv = np.transpose([c.load(0, round(END_S * rate_hz)) for c in channels])
    loopback_lsl()
    command = [sys.executable, "-m", "vigilflow", "monitor", str(model), "lsl:eeg"]
    readings: list[dict[str, float]] = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        (listener := Thread(target=note_arrivals, args=(child.stdout, readings))).start()
        try:
            zero_s, heard = play(channels, samples_uv)
        finally:
            child.send_signal(signal.SIGINT)
            listener.join()
    live = pd.DataFrame(readings).query("time_s <= @END_S").astype({"score": float})
    live["delay_s"] = live["arrived_s"] - zero_s - live["time_s"]
    with_gaps = scores(model, channels, np.where(heard[:, None], samples_uv, np.nan))
    if not with_gaps.isna().equals(live["score"].isna()):
        sys.exit("The stream and the file with its gaps have scores for different epochs.")
    live["from_gaps"] = (live["score"] - with_gaps).abs()
    live["from_whole"] = (live["score"] - scores(model, channels, samples_uv)).abs()
    differences = ("largest difference from the file with these gaps", "from the whole file")
    print_header("phase", "epochs", "median delay", "longest delay", *differences)
    phases = pd.cut(live["time_s"], [*PHASES.values(), END_S], labels=list(PHASES))
    for phase, part in live.groupby(phases):
        delays = map(duration, part["delay_s"].agg(["median", "max"]))
        largest = part[["from_gaps", "from_whole"]].max()
        print_row([phase, len(part), *delays, *(f"{d:.1g}".replace("nan", "") for d in largest)])
    missed_s = np.argmax(heard[round(CLOSED_S[1] * rate_hz) :]) / rate_hz
    print(f"\nAfter the sender's new start, {missed_s:.1f} s passed until the monitor listened.")
    differing = live.query("from_whole > 0.001")["time_s"].tolist()
    print(f"The score is over 0.001 from the whole file's at {differing} s.")
    print(f"The load average was {os.getloadavg()[1]:.1f}, on {os.cpu_count()} cores.")


def main() -> None:
    """Train a model on six subjects, and measure it on a seventh."""
    if not (folder := os.environ.get("VIGILFLOW_SAMPLE_DATA")):
        print("This needs the real recordings: set VIGILFLOW_SAMPLE_DATA to their folder.")
        return
    root = Path(folder, "eegmat")
    with TemporaryDirectory() as temporary:
        for path in root.glob("Subject0[1-6]_?.edf"):
            Path(temporary, path.name).symlink_to(path.resolve())
        train(dataset("eegmat", root=temporary)).save(model := Path(temporary, "model.json"))
        measure(model, root / PLAYED)


if __name__ == "__main__":
    main()
