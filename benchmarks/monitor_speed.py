"""The monitor on 19 channels at 500 Hz, in CPU time: python -m benchmarks.monitor_speed

The signal is noise with a weak alpha rhythm. Arguments choose among the parts `chunks` and `night`.
"""

import io
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from typing import IO

import numpy as np
import psutil

from benchmarks.timing import duration, print_header, print_row
from tests.support import write_edf
from vigilflow import Dataset, Model, Monitor, dataset, train
from vigilflow.monitor import ADAPTABLE

DETECTORS = ("hybrid-hmm", "ghmm", "shmm", "class-hmm", "phmm", "hgmm", "logistic")
SITES = (
    *("Fp1", "Fp2", "F3", "F4", "F7", "F8", "T3", "T4", "C3", "C4"),
    *("T5", "T6", "P3", "P4", "O1", "O2", "Fz", "Cz", "Pz"),
)
RATE_HZ, EPOCH_S = 500, 2
FOLLOWED_S, CHUNK_S = 600, 0.1
NIGHT_H = 8


def eeg_uv(seed: int, duration_s: int, alpha_uv: float = 2) -> np.ndarray:
    """Return noise with an alpha rhythm, as samples by channels."""
    time_s = np.arange(duration_s * RATE_HZ)[:, None] / RATE_HZ
    noise_uv = np.random.default_rng(seed).normal(0, 20, (len(time_s), len(SITES)))
    return noise_uv + alpha_uv * np.sin(2 * np.pi * 10 * time_s)


def as_edf(path: Path, samples_uv: np.ndarray) -> Path:
    """Write the samples as an EDF file, and return its path."""
    pairs = zip(SITES, samples_uv.T, strict=True)
    return write_edf(path, {site: (values, RATE_HZ) for site, values in pairs})


def training_data(folder: Path) -> Dataset:
    """Write and open a data set whose labels follow the strength of alpha."""
    lines = ["subject,path,label"]
    for number in range(10):
        path = as_edf(folder / f"{number}.edf", eeg_uv(number, 120, alpha_uv=1 + number % 2))
        lines.append(f"{number // 2},{path},{number % 2}")
    (folder / "sheet.csv").write_text("\n".join(lines))
    return dataset("sheet", path=folder / "sheet.csv", features=["band-power"], epoch_s=EPOCH_S)


def print_chunks(models: dict[str, Model]) -> None:
    """Print each detector's speed, and how long a push that ends an epoch takes."""
    print(f"\n{FOLLOWED_S} s pushed in chunks of {CHUNK_S} s.\n")
    print_header("detector", "times real time", "median answer", "99th percentile", "slowest")
    chunks = np.split(eeg_uv(99, FOLLOWED_S), round(FOLLOWED_S / CHUNK_S))
    for name, model in models.items():
        for adapt in (False, True)[: 1 + (name in ADAPTABLE)]:
            monitor, answers_s = Monitor(model, adapt=adapt), []
            started_s = time.process_time()
            for chunk in chunks:
                before_s = time.process_time()
                if monitor.push(chunk):
                    answers_s.append(time.process_time() - before_s)
            speed = FOLLOWED_S / (time.process_time() - started_s)
            spread = map(duration, np.percentile(answers_s, [50, 99, 100]))
            print_row([f"`{name}`" + ", adapting" * adapt, f"{speed:.0f}", *spread])


def print_night(model: Path, folder: Path) -> None:
    """Print the command's speed and memory over a whole night."""
    print(f"\n{NIGHT_H} hours through the command, with JSON lines and Parquet\n")
    hours = range(1, NIGHT_H + 1)
    print_header("source", "times real time", *(f"MB after {hour} h" for hour in hours))
    minute_uv = eeg_uv(99, 60)
    text = io.BytesIO()
    np.savetxt(text, minute_uv, "%.2f", ",")
    sources = {"standard input": "-", "EDF file": str(night_file(minute_uv, folder))}
    for name, source in sources.items():
        command = [sys.executable, "-m", "vigilflow", "monitor", str(model), source]
        command += ["--parquet", str(folder / "night.parquet")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, **pipes) as child:
            # One minute more, so that the process is still there to be measured at the end.
            minutes = (60 * NIGHT_H + 1) * (source == "-")
            Thread(target=send, args=(child.stdin, text.getvalue(), minutes)).start()
            watched, memory_mb, cpu_s = psutil.Process(child.pid), [], 0.0
            for epoch, _ in enumerate(child.stdout, start=1):
                if epoch * EPOCH_S % 3600 == 0:
                    memory_mb.append(f"{watched.memory_info().rss / 1e6:.0f}")
                    cpu_s = sum(watched.cpu_times()[:2])
        if child.returncode:
            sys.exit(f"{' '.join(command)} failed")
        print_row([name, f"{3600 * NIGHT_H / cpu_s:.0f}", *memory_mb])


def night_file(minute_uv: np.ndarray, folder: Path) -> Path:
    """Write one minute's records over and over, so that the night is never in memory."""
    path = as_edf(folder / "night.edf", minute_uv)
    content, minutes = path.read_bytes(), 60 * NIGHT_H + 1
    header = bytearray(content[: int(content[184:192])])
    header[236:244] = f"{int(header[236:244]) * minutes:<8}".encode()
    with path.open("wb") as file:
        file.write(header)
        file.writelines([content[len(header) :]] * minutes)
    return path


def send(pipe: IO[bytes], minute: bytes, minutes: int) -> None:
    """Write the same minute of rows to the pipe again and again."""
    with pipe:
        pipe.writelines([minute] * minutes)


def main() -> None:
    """Train the models, and run the chosen parts."""
    parts = sys.argv[1:] or ["chunks", "night"]
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        data = training_data(folder)
        names = DETECTORS if "chunks" in parts else DETECTORS[:1]
        for name in names:
            train(data, name).save(folder / name)
        if "chunks" in parts:
            print_chunks({name: Model.load(folder / name) for name in names})
        if "night" in parts:
            print_night(folder / names[0], folder)


if __name__ == "__main__":
    main()
