"""Runs a workflow script with a log, a thread limit, a record and errors in plain words."""

import atexit
import gc
import json
import os
import re
import shutil
import sys
import time
import traceback
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import psutil

from vigilflow.core.errors import InputError, InputWarning, warn
from vigilflow.core.files import atomic_output
from vigilflow.core.naming import digest
from vigilflow.pipeline import recovery
from vigilflow.pipeline.records import (
    Record,
    checksums_of,
    find_current_record,
    ignore_users_bytecode,
    list_files,
)

if TYPE_CHECKING:
    import pandas as pd

    from vigilflow.io.recording import Entry
    from vigilflow.signals.streams import CleanRecording

_USAGE_PREFIX = "usage: "
_POOL_SIZES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
    "ARROW_IO_THREADS",
)
ONE_THREAD = dict.fromkeys(_POOL_SIZES, "1")
_INTERRUPTED_STATUS = 130
# The CPU time of each job that this process has finished.
_earlier_cpu_s: list[float] = []


class Job:
    """Gives a script its inputs and parameters, and writes its outputs whole.

    It wraps the object that Snakemake puts among a script's globals.
    """

    def __init__(self, snakemake: Any, record: Record, log: TextIO) -> None:
        self.input = snakemake.input
        self.output = snakemake.output
        self.params = snakemake.params
        self.wildcards = snakemake.wildcards
        self.config = snakemake.config
        self.threads = snakemake.threads
        self.notes: list[str] = []
        self._record, self._log = record, log
        # The folders that become outputs, and the lock that is held until the record is finished.
        self.drafts, self.turn = ExitStack(), ExitStack()

    def copy_equal_work(self, *settings: object) -> bool:
        """Copy the outputs of another data set's job with the same work, and return whether it did.

        The work is the same if the `settings`, the inputs' contents and the code are. If such a job
        is running, this one waits for it, and afterwards repeats its warnings. The other job is not
        among this one's inputs, so adding or removing a data set reruns no other.
        """
        from vigilflow.io.store import read_table

        record = self._record
        record.work = digest(repr([self.config["results"], settings, list(record.read.values())]))
        self.turn.enter_context(recovery.take_turn(record.work))
        if not (other := find_current_record(record.work)):
            return False
        for source, output in zip(other.outputs, record.outputs, strict=True):
            with atomic_output(output) as draft:
                for file in other.written.keys() & list_files(source):
                    copy = draft / Path(file).relative_to(source)
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(file, copy)
            print(f"copied: {source}", file=self._log)
        # An edit of the code that did the work must rerun this job too.
        record.modules |= other.modules
        if notes_path := self.output.get("notes"):
            for note in read_table(notes_path)["note"]:
                warn(note)
        return True

    def cleaned(self, entry: "Entry") -> "CleanRecording":
        """Read a recording's cleaned signals from the job's first input.

        It must not be called for a data set of ready features, which has no cleaned signals.
        """
        from vigilflow.signals.storage import read_cleaned

        return read_cleaned(self.input[0], entry)

    def write(self, table: "pd.DataFrame", path: str | Path) -> None:
        """Write a table as Parquet, stamped with the run's config."""
        from vigilflow.io.store import write_table

        write_table(table, path, self.config)

    def write_each(self, tables: "Mapping[str, pd.DataFrame]") -> None:
        """Write each table as Parquet to the rule's output that has the table's key as its name."""
        for name, table in tables.items():
            self.write(table, self.output[name])

    def write_json(self, value: object, path: str) -> None:
        """Write a value as indented JSON."""
        with atomic_output(path) as draft:
            draft.write_text(json.dumps(value, indent=2) + "\n", encoding="utf-8")

    def folder(self, output: str) -> Path:
        """Create and return a temporary folder, which becomes `output` if the job succeeds."""
        draft = self.drafts.enter_context(atomic_output(output))
        draft.mkdir()
        return draft


@contextmanager
def running(snakemake: Any) -> Iterator[Job]:
    """Run the body of a workflow script as a job, and yield its `Job`.

    The job gets a log, a limit on its threads, and a record of its files. If it raises an error,
    the cause is logged and saved for the run to show, and the process exits with status 1. It also
    exits if its run ends. Warnings about the input also go to the rule's output `notes`, if it has
    one.
    """
    # What the imports made stays to the end. Searching it for garbage would cost tenths of seconds.
    gc.freeze()
    name, log_path = " ".join([snakemake.rule, *snakemake.wildcards]), snakemake.log[0]
    if run := recovery.join_run("script"):
        recovery.exit_when_run_ends(run)
    recovery.save_cause(run, log_path, recovery.describe_kill(name))
    try:
        with Path(log_path).open("w", 1, "utf-8", "backslashreplace") as log:
            print(name, file=log)
            yield from _run_and_record(snakemake, log)
    except KeyboardInterrupt:
        recovery.save_cause(run, log_path, None)
        sys.exit(_INTERRUPTED_STATUS)
    except Exception as error:
        cause = recovery.describe_error(error, name, log_path)
        with suppress(OSError), Path(log_path).open("a", 1, "utf-8", "backslashreplace") as log:
            if not isinstance(error, InputError):
                traceback.print_exc(file=log)
            print(f"error: {cause}", file=log)
        if not recovery.save_cause(run, log_path, cause):
            print(f"error: {cause}", file=sys.stderr)
        sys.exit(1)
    recovery.save_cause(run, log_path, None)
    atexit.register(gc.freeze)


def _run_and_record(snakemake: Any, log: TextIO) -> Iterator[Job]:
    """Yield a `Job` once, and save a record of its inputs, code and outputs around that.

    Before the job, limit its threads and send its warnings to `log`. After it, write any output
    `notes`, and end the log with the CPU time and memory used.
    """
    _limit_threads(snakemake.threads)
    ignore_users_bytecode()
    # Before the work, so that an input which changes meanwhile shows as changed.
    inputs = list(map(str, [*snakemake.input, *snakemake.params.get("files", ())]))
    outputs = list(map(str, snakemake.output))
    record = Record(outputs, str(snakemake.log[0]), checksums_of(inputs), inputs=inputs)
    record.save()
    job = Job(snakemake, record, log)

    def log_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        """Log a warning. If it is about the input, also show it once and keep it as a note."""
        print(f"{category.__name__}: {message}", file=log)
        if issubclass(category, InputWarning) and str(message) not in job.notes:
            job.notes.append(str(message))
            # In a terminal, it takes the line of the progress bar.
            print("\r\033[K" * sys.stderr.isatty() + f"warning: {message}", file=sys.stderr)

    warnings.showwarning = log_warning
    start_cpu_s = _job_cpu_s()
    with job.turn:
        with job.drafts:
            yield job
            if notes_path := snakemake.output.get("notes"):
                from vigilflow.io.store import typed_frame

                job.write(typed_frame({"note": job.notes}, {"note": "str"}), notes_path)
        record.finish(_process_start_s())
    print(_format_usage(snakemake, start_cpu_s), file=log)
    _restart_usage()


def checksum_table(paths: Iterable[str]) -> "pd.DataFrame":
    """Return the path, size and SHA-256 of each file, including the files within folders."""
    from vigilflow.io.store import typed_frame

    rows = [
        {"path": path, "size_bytes": Path(path).stat().st_size, "sha256": sha256}
        for path, sha256 in checksums_of(paths).items()
    ]
    return typed_frame(rows, {"path": "str", "size_bytes": "int64", "sha256": "str"})


def _limit_threads(threads: int) -> None:
    """Limit Numba to `threads` threads, and all other libraries to one.

    Linear algebra on several threads would sum in another order, and change the last digits.
    """
    from vigilflow.core.threads import one_thread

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
        one_thread()


def _job_cpu_s() -> float:
    """Return the CPU time that this process has used since it finished its last job, if any."""
    return time.process_time() - sum(_earlier_cpu_s)


def _restart_usage() -> None:
    """Count the CPU time anew for this process's next job, and on Linux also the peak memory."""
    _earlier_cpu_s.append(_job_cpu_s())
    if sys.platform == "linux":
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5", encoding="ascii")


def _peak_memory_mb() -> float:
    """Return the peak resident memory of this process, in megabytes."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    with suppress(OSError, IndexError):
        # On Linux, getrusage would count the memory that Snakemake had when it started this job.
        status = Path("/proc/self/status").read_text(encoding="utf-8", errors="replace")
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6
    import resource

    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 1e6


def _process_start_s() -> float:
    """Return the Unix time at which this process began, or a slightly earlier one."""
    start_s = psutil.Process().create_time()
    if sys.platform == "linux":
        # psutil counts from the time of booting, which Linux gives in whole seconds only.
        start_s += time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) - psutil.boot_time()
    return start_s


def _format_usage(snakemake: Any, start_cpu_s: float) -> str:
    """Return the last line of a job's log, with the time and memory that it used and asked for."""
    used = {
        "rule": snakemake.rule,
        "cpu_s": round(_job_cpu_s(), 2),
        "start_cpu_s": round(start_cpu_s, 2),
        "peak_mb": round(_peak_memory_mb()),
        "declared_mb": snakemake.resources.get("mem_mb"),
        "declared_minutes": snakemake.resources.get("runtime"),
    }
    return _USAGE_PREFIX + json.dumps(used)


def read_usage(results: Path) -> list[dict[str, Any]]:
    """Return a row for each finished job, with the CPU time and memory that its log states."""
    rows = []
    for log in sorted((results / "logs").rglob("[!.]*.log")):
        last = log.read_text(encoding="utf-8").rstrip().rpartition("\n")[2]
        if last.startswith(_USAGE_PREFIX):
            name = log.relative_to(results / "logs").with_suffix("").as_posix()
            rows.append({"job": name, **json.loads(last.removeprefix(_USAGE_PREFIX))})
    return rows
