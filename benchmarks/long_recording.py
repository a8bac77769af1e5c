"""Time and peak memory of cleaning and features, on a night of EEG and on a tenth of it.

Each step runs in a process of its own, as in the workflow, and its imports count.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import edfio
import numpy as np

from benchmarks.timing import print_header, print_row

RATE_HZ = 500
SITES = [
    *("Fp1", "Fp2", "AF3", "AF4", "F7", "F3", "Fz", "F4", "F8", "FC5", "FC1", "FC2", "FC6"),
    *("T7", "C3", "Cz", "C4", "T8", "CP5", "CP1", "CP2", "CP6", "P7", "P3", "Pz", "P4", "P8"),
    *("PO3", "PO4", "O1", "Oz", "O2"),
]
_PIECE_S = 360
_RECORDS_FIELD = slice(236, 244)


def write_recording(path: Path, hours: float) -> None:
    """Six minutes of noise, alpha, blinks and muscle bursts, repeated. It has no annotations."""
    from scipy.signal import lfilter

    rng = np.random.default_rng(0)
    time_s = np.arange(_PIECE_S * RATE_HZ) / RATE_HZ
    values_uv = lfilter([1], [1, -0.97], rng.normal(0, 4, (len(SITES), len(time_s))))
    values_uv += 10 * np.sin(2 * np.pi * 10 * time_s)
    values_uv[:2] += 150 * np.exp(-(((time_s % 4 - 2) / 0.08) ** 2))
    values_uv += rng.normal(0, 80, values_uv.shape) * (time_s % 45 > 44)
    signals = [
        edfio.EdfSignal(
            values, RATE_HZ, label=site, physical_dimension="uV", physical_range=(-3000, 3000)
        )
        for site, values in zip(SITES, values_uv, strict=True)
    ]
    piece = edfio.Edf(signals)
    content, repeats = piece.to_bytes(), max(round(hours * 3600 / _PIECE_S), 1)
    header = bytearray(content[: piece.bytes_in_header_record])
    header[_RECORDS_FIELD] = b"%-8d" % (repeats * _PIECE_S)
    with path.open("wb") as file:
        file.write(header)
        for _ in range(repeats):
            file.write(content[len(header) :])


def run_step(step: str, folder: Path, hours: float) -> None:
    """Write, clean or take the features of the recording in the folder."""
    from tests.support import DATASET, ENTRY, settings
    from vigilflow.config.settings import Cleaning

    entry = ENTRY | {"sources": [{"path": str(folder / "night.edf")}]}
    options, cleaned = settings(), folder / "cleaned.parquet"
    if step == "write":
        write_recording(folder / "night.edf", hours)
    elif step == "clean":
        from vigilflow.datasets.loading import load_recording
        from vigilflow.signals.cleaner import clean
        from vigilflow.signals.storage import write_cleaned

        recording = clean(load_recording(entry, DATASET), entry, Cleaning())
        write_cleaned(iter([recording]), cleaned, {"seed": 0})
    else:
        from vigilflow.features import USUAL_SETS
        from vigilflow.features.epochs import extract
        from vigilflow.io.store import write_table
        from vigilflow.signals.storage import read_cleaned

        epochs = extract(read_cleaned(cleaned, entry), USUAL_SETS, options)
        write_table(epochs, folder / "epochs.parquet", {"seed": 0})


def measure(step: str, folder: str, hours: float) -> tuple[float, float, float]:
    """CPU seconds, seconds on the clock and peak resident bytes."""
    command = [sys.executable, "-m", __spec__.name, "--step", step, folder, "--hours", str(hours)]
    started = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
    if status:
        sys.exit(f"The step {step} failed.")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return usage.ru_utime + usage.ru_stime, time.perf_counter() - started, peak_bytes


def main() -> None:
    """Print each step's time and memory, for each length of recording."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, nargs="+", default=[0.8, 8.0])
    parser.add_argument("--step", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.step:
        run_step(options.step[0], Path(options.step[1]), options.hours[0])
        return
    print(f"{len(SITES)} channels at {RATE_HZ} Hz, with the default options and feature sets.\n")
    print_header("hours", "step", "CPU time", "wall time", "peak memory")
    for hours in options.hours:
        with tempfile.TemporaryDirectory() as folder:
            measure("write", folder, hours)
            for step in ("clean", "features"):
                cpu_s, wall_s, peak_bytes = measure(step, folder, hours)
                cells = (f"{cpu_s:.1f} s", f"{wall_s:.1f} s", f"{peak_bytes / 1e6:.0f} MB")
                print_row((f"{hours:g}", step, *cells))


if __name__ == "__main__":
    main()
