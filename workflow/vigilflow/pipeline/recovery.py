"""Keeps a folder for as long as a run lasts, through which the run talks to its jobs.

Snakemake's own account of a failure is long and lacks the cause, so jobs leave theirs there.
The run and each job hold a file lock in the folder, which ends with its process. So a folder
without a held lock shows that the run was killed, and the next one clears up after it.
On some file systems a lock holds on one node only, so a folder is named after its host.
"""

import atexit
import errno
import os
import shutil
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import psutil
from filelock import BaseFileLock, FileLock

from vigilflow.core.errors import InputError
from vigilflow.core.naming import slug
from vigilflow.core.users_files import error_in_user_code
from vigilflow.pipeline import STATE

RUN_VARIABLE = "VIGILFLOW_RUN"
_RUNS = STATE / "runs"
_RUN_LOCK = "run.lock"
# The jobs of a run go on only while its folder has this file.
_PERMIT = "jobs-may-run"
_WATCH_EVERY_S = 1.0
_LONGEST_WAIT_S = 30
_DISK_FULL_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MAX_CAUSES_SHOWN = 20
_AGAIN = "give the same command again"


@cache
def begin_run(refuse_other_hosts: bool = True) -> tuple[Path, bool]:
    """Make and lock this run's folder, after clearing up any killed runs.

    Return the folder, and whether a killed run was cleared up. Jobs find the folder through the
    environment variable `VIGILFLOW_RUN`. At exit, their failures are printed and the folder is
    removed. With `refuse_other_hosts`, a run that another host may still be working on raises an
    input error.
    """
    _RUNS.mkdir(parents=True, exist_ok=True)
    with _try_lock(STATE / "lock", _LONGEST_WAIT_S) as is_only_starter:
        folders = [path for path in _RUNS.iterdir() if path.is_dir()]
        all_ended = is_only_starter and all(_is_free(path / _RUN_LOCK) for path in folders)
        killed = folders if all_ended else []
        elsewhere = [path for path in killed if _host_of(path) not in (None, _this_host())]
        if elsewhere and refuse_other_hosts:
            host = _host_of(elsewhere[0])
            raise InputError(
                f"A run in {Path.cwd()} began on the host {host}, and {_this_host()} cannot tell "
                f"whether it is still working. Wait for it, or give this command on {host}. If you "
                "are sure that it has ended, add '-- --unlock' once ('--unlock' for plain "
                f"Snakemake), and then {_AGAIN}."
            )
        if killed := [path for path in killed if path not in elsewhere]:
            _clean_up_killed_runs(killed)
        folder = Path(tempfile.mkdtemp(prefix=f"{_this_host()}@", dir=_RUNS)).absolute()
        lock = _acquire(folder / _RUN_LOCK)
    (folder / _PERMIT).touch()
    os.environ[RUN_VARIABLE] = str(folder)
    atexit.register(_end_run, folder, lock)
    return folder, bool(killed)


def find_live_run() -> Path | None:
    """Return the folder of the run that this process belongs to, or None if none is under way."""
    folder = os.environ.get(RUN_VARIABLE)
    return Path(folder) if folder and Path(folder, _PERMIT).exists() else None


@cache
def join_run(role: Literal["script", "snakemake"]) -> Path | None:
    """Lock a file for this process in its run's folder until exit, and return that folder.

    Return None if no run started this process, and exit if that run is over. `role` says whether
    this is a job's script, or the Snakemake process that a cluster starts around it.
    """
    if RUN_VARIABLE not in os.environ:
        return None
    if folder := find_live_run():
        path = folder / f"{_this_host()}@{os.getpid()}.{role}"
        atexit.register(_release_and_delete, _acquire(path))
    # Asked again, because a run that took over just now has not seen this lock.
    return find_live_run() or sys.exit("The run that started this job is over.")


def take_turn(name: str) -> AbstractContextManager[object]:
    """Return a context that admits one job of this run at a time, among those with this `name`.

    Outside a run, or on a file system without locks, it holds nobody up.
    """
    folder = find_live_run()
    return _try_lock(folder / f"{name}.turn", wait_s=-1) if folder else nullcontext()


@cache
def exit_when_run_ends(folder: Path) -> None:
    """Start a thread that ends this process as soon as the run with this `folder` is over.

    A job that outlived its run would write over the next run's results.
    """

    def watch() -> None:
        """Exit the process once the run's permit file is gone."""
        while True:
            time.sleep(_WATCH_EVERY_S)
            try:
                (folder / _PERMIT).stat()
            except OSError as error:
                if error.errno in (errno.ENOENT, errno.ESTALE):
                    os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def wrap_sigterm_handler(handler: Callable[..., object]) -> Callable[..., None]:
    """Return a handler of SIGTERM that calls Snakemake's `handler`, and then stops our jobs.

    Snakemake would wait for them, also for one that hangs. Its handler takes a lock which the
    interrupted code may hold, so it runs in a thread.
    """

    def stop(*arguments: Any) -> None:
        """Call Snakemake's handler, which starts no more jobs, and kill the running jobs."""
        handler(*arguments)
        if folder := find_live_run():
            _stop_jobs(folder)

    return lambda *arguments: threading.Thread(target=stop, args=arguments, daemon=True).start()


def _stop_jobs(folder: Path) -> None:
    """Delete the file that permits jobs to run, and kill this process's jobs and their workers.

    They are killed because a job that hangs in compiled code may never see that the file is gone.
    """
    (folder / _PERMIT).unlink(missing_ok=True)
    for process in psutil.Process().children(recursive=True):
        if (folder / f"{_this_host()}@{process.pid}.script").exists():
            with suppress(psutil.Error):
                for member in (process, *process.children(recursive=True)):
                    with suppress(psutil.Error):
                        member.kill()


def forget_hosts() -> None:
    """Remove the host from each run folder's name, so that any host may take the run over.

    This serves `--unlock`, by which the user says that no run is alive.
    """
    for folder in list(_RUNS.glob("[!.]*@*")):
        _forget_host(folder)


def _forget_host(folder: Path) -> None:
    """Take the host out of the name of a run's folder."""
    folder.rename(folder.with_name(folder.name.partition("@")[2]))


def _this_host() -> str:
    """Return this machine's name, in a form that is safe in a file's name."""
    return quote(socket.gethostname(), safe="")


def _host_of(folder: Path) -> str | None:
    """Return the host on which a run began, or None if that has been forgotten."""
    return folder.name.partition("@")[0] if "@" in folder.name else None


def _clean_up_killed_runs(killed: list[Path]) -> None:
    """Tell the jobs of killed runs to stop, and remove the runs' folders, which `killed` lists.

    Wait up to 30 s for each run's jobs to end. A message tells the user that the last run was
    killed.
    """
    print("The last run here was killed. This one goes on from where it was.", file=sys.stderr)
    for folder in killed:
        (folder / _PERMIT).unlink(missing_ok=True)
        deadline_s = time.monotonic() + _LONGEST_WAIT_S
        for job_lock in list(folder.glob("[!.]*@*")):
            _is_free(job_lock, max(0, deadline_s - time.monotonic()))
        shutil.rmtree(folder, ignore_errors=True)


def _end_run(folder: Path, lock: BaseFileLock) -> None:
    """Print why any jobs failed, release the run's `lock`, and remove its `folder`.

    This happens at exit, so that the causes are the last thing on the screen. A run that was
    stopped says so instead, and keeps its folder for the next run to clear up.
    """
    with suppress(OSError):
        if not (folder / _PERMIT).exists():
            print(f"\nThe run was stopped. To go on, {_AGAIN}.", file=sys.stderr)
            lock.release()
            # The folder stays, so that the next run clears up after the stopped jobs.
            _forget_host(folder)
            return
        print(_describe_failures(folder), end="", file=sys.stderr)
        (folder / _PERMIT).unlink()
    # Windows deletes no file that is open.
    lock.release()
    shutil.rmtree(folder, ignore_errors=True)


def _acquire(path: Path, wait_s: float = 0) -> BaseFileLock:
    """Try for up to `wait_s` to lock the file, and return the lock whether or not it is held.

    On a file system without locks it is never held, so no run there can be known to be dead.
    """
    lock = FileLock(path)
    with suppress(OSError, NotImplementedError):
        lock.acquire(wait_s)
    return lock


@contextmanager
def _try_lock(path: Path, wait_s: float) -> Iterator[bool]:
    """Hold a lock for a block if that is possible, and yield whether it is."""
    lock = _acquire(path, wait_s)
    try:
        yield lock.is_locked
    finally:
        lock.release()


def _is_free(path: Path, wait_s: float = 0) -> bool:
    """Return whether a lock file can be locked within `wait_s`, which means its holder has ended.

    The lock is released again. On a file system without locks, the answer is always False.
    """
    with _try_lock(path, wait_s) as is_locked:
        return is_locked


def _release_and_delete(lock: BaseFileLock) -> None:
    """Release a job's lock and delete its file."""
    with suppress(OSError):
        lock.release()
        Path(lock.lock_file).unlink()


def _is_disk_full(error: BaseException | None) -> bool:
    """Return whether a full disk caused the error, which a library may have wrapped in its own."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in _DISK_FULL_CODES:
            return True
        error = error.__cause__ or error.__context__
    return False


def describe_error(error: Exception, job: str, log: str) -> str:
    """Return a message for the user on why the job named `job` failed with `error`.

    A full disk and a lack of memory get a remedy, and an input error keeps its own message. Any
    other error refers to the log at the path `log`.
    """
    if _is_disk_full(error):
        return f"There is no room for the results in {Path.cwd()}. Free some space, and {_AGAIN}."
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"The job {job} ran out of memory. Use fewer cores or more memory, and {_AGAIN}."
    if explained := error_in_user_code(error):
        return f"{explained} The whole traceback is in {os.path.realpath(log)}."
    return f"{error!r} in the job {job}. See {os.path.realpath(log)}."


def describe_kill(job: str) -> str:
    """Return a message for the user that the job named `job` was killed, with likely reasons."""
    return (
        f"The job {job} was killed: it was cancelled, or ran out of memory or time. "
        f"See to that, and {_AGAIN}."
    )


def save_cause(run_folder: Path | None, log: str, cause: str | None) -> bool:
    """Save the cause of a job's failure for the run to show, and return whether that worked.

    `log` is the path of the job's log, which identifies the job. A cause replaces the job's earlier
    one, and None deletes it.
    """
    if run_folder is None:
        return False
    path = run_folder / f"{slug(log)}.failure"
    with suppress(OSError):
        if cause is None:
            path.unlink(missing_ok=True)
        else:
            # Written over in place, which needs no new space on a full disk.
            with path.open("r+b" if path.exists() else "wb") as file:
                file.write(cause.encode(errors="backslashreplace"))
                file.truncate()
        return True
    return False


def _describe_failures(run_folder: Path) -> str:
    """Return one text with an `error:` line for each distinct cause that `save_cause` saved.

    Causes after the first 20 are only counted. The text is empty if no job failed.
    """
    causes = {path.read_text("utf-8", "replace") for path in run_folder.glob("[!.]*.failure")}
    lines = [f"\nerror: {cause}\n" for cause in sorted(causes) if cause]
    if (hidden := len(lines) - _MAX_CAUSES_SHOWN) > 0:
        lines[_MAX_CAUSES_SHOWN:] = [f"\n{hidden} more causes are in the jobs' logs.\n"]
    return "".join(lines)
