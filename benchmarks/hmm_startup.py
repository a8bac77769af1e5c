"""What a new process pays to fit and use a first model, without and with compiled kernels."""

import os
import subprocess
import sys
import tempfile

from benchmarks.timing import duration, print_header, print_row

JOB = """
import time
import numpy as np
from vigilflow import HMM
X = np.random.default_rng(0).normal(size=(159, 5))
model = HMM(3, "student", tol=None, max_iter=20).fit(X)
model.predict(X), model.predict_proba(X), model.score_windows(X, 10)
print(time.process_time())
"""


def main() -> None:
    """Print the CPU time of a small job with an empty cache, and with a filled one."""
    print_header("cache", "CPU time of the whole process")
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"], folder)
        command = [sys.executable, "-W", "ignore", "-c", JOB]
        cold, *warm = (float(subprocess.check_output(command, env=env)) for _ in range(4))
    print_row(["empty", duration(cold)])
    print_row(["filled", duration(min(warm))])


if __name__ == "__main__":
    main()
