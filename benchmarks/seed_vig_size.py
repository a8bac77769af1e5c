"""`hybrid-hmm` and the baselines on made-up files of SEED-VIG's size, up to the report."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.cohorts import run
from benchmarks.timing import print_header, print_row
from tests.datasets.seed_vig_files import write_seed_vig


def main() -> None:
    """Print the time and memory of one run on made-up drives."""
    with TemporaryDirectory() as folder:
        config = {
            "datasets": {"drives": write_seed_vig(Path(folder, "drives"))},
            "compare": {"detectors": ["hybrid-hmm"], "protocols": ["calibrated"]},
        }
        began_s = time.monotonic()
        cpu_s, peak_mb = run(Path(folder, "out"), config)
        wall_s = time.monotonic() - began_s
    print_header("wall minutes", "CPU minutes", "peak MB")
    print_row([f"{wall_s / 60:.1f}", f"{cpu_s / 60:.1f}", f"{peak_mb:.0f}"])


if __name__ == "__main__":
    main()
