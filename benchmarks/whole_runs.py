"""CPU time of whole runs, beside a plain script. It needs VIGILFLOW_SAMPLE_DATA."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import yaml

from benchmarks.timing import print_header, print_row
from vigilflow.pipeline.jobs import read_usage

ROOT = Path(__file__).parents[1]
PIECES = Path(__file__).with_name("pieces.py")
_EEGMAT_SUBJECTS = 18
_SUBJECTS, _EPOCHS, _COLUMNS = 200, 900, 120
_DETECTORS = ["hybrid-hmm", "ghmm", "shmm", "class-hmm", "phmm", "hgmm", "olvq1", "grlvq"]
_DETECTORS += ["olvq1-ga", "svm", "lda", "knn"]


def measured(*arguments: object) -> tuple[float, str]:
    """Run Python, and return its CPU time and its output."""
    environment = os.environ | {"PYTHONPATH": str(ROOT / "workflow"), "PYTHONDONTWRITEBYTECODE": ""}
    before = os.times()
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False
    )
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return sum(os.times()[2:4]) - sum(before[2:4]), done.stdout


def run(config: dict, out: Path) -> tuple[float, str]:
    """Return a run's CPU time, and its mean balanced accuracy over the detectors and `logistic`."""
    (path := out.with_suffix(".yaml")).write_text(yaml.safe_dump(config))
    cpu_s, _ = measured("-m", "vigilflow", "run", path, "--out", out, "--cores", 1)
    board = pd.read_parquet(out / "compare" / "leaderboard.parquet")
    board = board[board["detector"].isin([*_DETECTORS, "logistic"]) & board["pooled"]]
    mean = board.loc[board["metric"] == "balanced_accuracy", "value"].mean()
    return cpu_s, f"balanced accuracy {mean:.3f}"


def piece(name: str, argument: object) -> tuple[float, str]:
    """Return the CPU time and result of a piece in pieces.py, which may time only a part of it."""
    cpu_s, printed = measured(PIECES, name, argument)
    outcome = json.loads(printed.splitlines()[-1])
    return outcome.get("cpu_s", cpu_s), outcome["result"]


def memory(folder: Path) -> tuple[float, str]:
    """Return the CPU time, and how much a fit's memory grows per value from 10 subjects to 200."""
    peaks_mb, cpu_s, rng = [], 0.0, np.random.default_rng(0)
    for subjects in (10, _SUBJECTS):
        paths = [folder / f"{subject}.parquet" for subject in range(subjects)]
        for path in paths:
            table = pd.DataFrame(rng.normal(size=(_EPOCHS, _COLUMNS))).add_prefix("f")
            label = 1 * (table["f0"] + table["f1"] > 0)
            table.assign(time_s=2.0 * table.index + 2, label=label).to_parquet(path)
        sheet = pd.DataFrame({"subject": range(subjects), "path": paths})
        sheet.to_csv(path := folder / f"{subjects}.csv", index=False)
        dataset = {"kind": "sheet", "path": str(path), "features": ["table"]}
        compare = {"detectors": ["hybrid-hmm", "ghmm"], "protocols": ["leave-subject-out"]}
        config = {"datasets": {"d": dataset | {"reference": {"column": "label"}}}}
        config |= {"compare": compare | {"subject_folds": 2}, "report": {"max_subjects": 0}}
        cpu_s += run(config, out := folder / f"memory-{subjects}")[0]
        peaks_mb.append(_peaks_mb(out))
    values = (_SUBJECTS - 10) * _EPOCHS * _COLUMNS
    growth_mb = (peaks_mb[1] - peaks_mb[0]).max()
    return cpu_s, f"{1e6 * growth_mb / values:.0f} bytes per epoch and column"


def _peaks_mb(out: Path) -> pd.Series:
    """Return the peak memory of each detector's fit jobs."""
    jobs = pd.DataFrame(read_usage(out)).query("rule == 'fit_predict'")
    return jobs.groupby(jobs["job"].str.split("/").str[2])["peak_mb"].max()


def work(name: str, folder: Path) -> tuple[float, str]:
    """Do the named work, and return its CPU time and result."""
    data = Path(os.environ["VIGILFLOW_SAMPLE_DATA"]).absolute()
    eegmat = {"kind": "eegmat", "root": str(data / "eegmat"), "subjects": _EEGMAT_SUBJECTS}
    if name == "eegmat":
        compare = {"detectors": ["logistic"], "protocols": ["leave-subject-out"]}
        return run({"datasets": {"eegmat": eegmat}, "compare": compare}, folder / name)
    if name == "comparison":
        datasets = {"eegmat": eegmat, "massoz": {"kind": "massoz", "root": str(data / "massoz")}}
        protocols = ["chronological", "leave-subject-out", "calibrated"]
        compare = {"detectors": _DETECTORS, "protocols": protocols}
        return run({"datasets": datasets, "compare": compare}, folder / name)
    if name == "default":
        config = yaml.safe_load((ROOT / "config" / "config.yaml").read_text())
        return run(config, folder / name)
    if name == "memory":
        return memory(folder)
    if name == "features":
        # That benchmark's last row is that of the features.
        printed = measured("-m", "benchmarks.long_recording", "--hours", 8)[1]
        *_, cpu_s, _, peak, _ = printed.splitlines()[-1].split("|")
        return float(cpu_s.split()[0]), peak.strip()
    return piece(name, data / "eegmat")


def warm_up(folder: Path) -> None:
    """Compile the kernels and the bytecode, so that no measurement pays for that."""
    config = {
        "datasets": {"tiny": {"kind": "simulated", "subjects": 2, "duration_s": 300}},
        "grid": {"distribution": ["gaussian", "student"], "mixtures": [2], "states": [2]},
        "compare": {"detectors": _DETECTORS, "protocols": ["leave-subject-out"]},
        "studies": {"thesis": {"dataset": "tiny"}},
    }
    run(config, folder / "warm")


WORK = (
    "script",
    "compare",
    "eegmat",
    "comparison",
    "default",
    "logistic",
    "hybrid-hmm",
    "features",
    "memory",
)


def main() -> None:
    """Print the CPU time of each work."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(WORK))
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the runs")
    options = parser.parse_args()
    print_header("work", "CPU time", "result")
    with TemporaryDirectory() as temporary:
        folder = (options.keep or Path(temporary)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        warm_up(folder)
        for name in options.names or WORK:
            cpu_s, result = work(name, folder)
            print_row([name, f"{cpu_s:.1f} s", result])


if __name__ == "__main__":
    main()
