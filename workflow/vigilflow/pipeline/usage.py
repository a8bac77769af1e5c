"""Keeps a job to its threads, and measures what it uses."""

import json
import os
import re
import resource
import sys
import time
from pathlib import Path
from typing import Any

_PREFIX = "usage: "
_POOL_SIZES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
    "ARROW_IO_THREADS",
)
ONE_THREAD = dict.fromkeys(_POOL_SIZES, "1")


def limit_threads(threads: int) -> None:
    """Linear algebra gets one: more would sum in another order, and change the last digits."""
    from threadpoolctl import threadpool_limits

    # The variables reach the libraries that are yet to be loaded, and the calls the others.
    began_with_one = ONE_THREAD.items() <= os.environ.items()
    os.environ.update(ONE_THREAD)
    if arrow := sys.modules.get("pyarrow"):
        arrow.set_cpu_count(1)
        arrow.set_io_thread_count(1)
    if numba := sys.modules.get("numba"):
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    else:
        os.environ["NUMBA_NUM_THREADS"] = str(threads)
    if numba or not began_with_one:
        threadpool_limits(1)


def peak_mb() -> float:
    try:
        # getrusage would count the memory that Snakemake had when it started this process.
        status = Path("/proc/self/status").read_text(encoding="utf-8", errors="replace")
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6
    except (OSError, IndexError):
        unit_bytes = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 1e6


def started_s() -> float:
    """When this process began, or a little earlier."""
    try:
        ticks = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[19])
        age_s = time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")
    except (OSError, AttributeError):
        age_s = time.process_time()
    return time.time() - age_s


def usage_line(snakemake: Any, start_cpu_s: float) -> str:
    used = {
        "rule": snakemake.rule,
        "cpu_s": round(time.process_time(), 2),
        "start_cpu_s": round(start_cpu_s, 2),
        "peak_mb": round(peak_mb()),
        "declared_mb": snakemake.resources.get("mem_mb"),
        "declared_minutes": snakemake.resources.get("runtime"),
    }
    return _PREFIX + json.dumps(used)


def read_usage(results: Path) -> list[dict[str, Any]]:
    """What each finished job has used, from the last line of its log."""
    rows = []
    for log in sorted((results / "logs").rglob("*.log")):
        last = log.read_text(encoding="utf-8").rstrip().rpartition("\n")[2]
        if last.startswith(_PREFIX):
            name = log.relative_to(results / "logs").with_suffix("").as_posix()
            rows.append({"job": name, **json.loads(last.removeprefix(_PREFIX))})
    return rows
