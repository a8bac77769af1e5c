"""Runs local jobs in workers, which are forks of a process that has imported the usual libraries.

Imports, and the first use of a library in a new process, take longer than most jobs. A worker runs
one job at a time, so a crash or a kill costs only that job. It notes which of our modules each
job imports, as the job's record lists only those. A module's cache can outlive a job, so a cached
function must not warn or import our modules.
"""

import atexit
import builtins
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.machinery import SourceFileLoader
from types import ModuleType
from typing import Any, NamedTuple, NoReturn

import psutil

from vigilflow.pipeline.jobs import ONE_THREAD

# The system libraries of macOS do not survive a fork, and Windows has none.
IS_POSSIBLE = sys.platform == "linux" and hasattr(os, "fork")
# Importing these starts nothing that a fork would break. A user's libraries might.
_LIBRARIES = {
    *("edfio", "h5py", "jinja2", "matplotlib", "mne", "numba", "numpy", "pandas"),
    *("pyarrow", "pyriemann", "scipy", "seaborn", "sklearn", "snakemake"),
    *("filelock", "psutil"),
}
# Nearly every run needs these, and the workers then share their memory.
_USUAL_LIBRARIES = ("pandas", "pyarrow.parquet", "scipy.signal", "snakemake.logging")
# Freed arrays are used again, where the system would otherwise take back and clear their pages.
_KEEP_FREED_MEMORY = {
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
    "ARROW_DEFAULT_MEMORY_POOL": "system",
}
# Python's default is 700. Each job ends with a search for garbage anyway.
_NEW_OBJECTS_PER_COLLECTION = 20_000
# A larger worker ends after its job, as Snakemake does not count the memory of an idle one.
_LARGEST_IDLE_BYTES = 500_000_000
# What a shell reports after SIGKILL.
_KILLED_STATUS = 137


class Script(NamedTuple):
    """A job's script, with what a worker must know of the job."""

    path: str
    threads: int
    # The job's folder for temporary files.
    tmpdir: str | None


class WorkerPool:
    """Starts workers when they are needed, and hands them scripts from Snakemake's threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._parent: subprocess.Popen[bytes] | None = None
        # The connection to each idle worker.
        self._idle: list[socket.socket] = []
        # What jobs have imported since the last fork, and a new worker should find loaded.
        self._late_imports: list[str] = []

    def run(self, script: Script) -> int:
        """Run a script in a worker, and return its exit status, or 137 if the worker died."""
        with suppress(ConnectionError):
            with self._lock:
                worker = self._take_idle(script) or self._fork()
            _send(worker, script)
            if answer := _receive(worker):
                status, libraries, goes_on = answer
                with self._lock:
                    self._late_imports += libraries
                    if goes_on:
                        self._idle.append(worker)
                    else:
                        worker.close()
                return int(status)
            worker.close()
        return _KILLED_STATUS

    def _take_idle(self, script: Script) -> socket.socket | None:
        """Return an idle worker that still lives.

        A job with several threads gets none, as Numba cannot raise its limit once it is loaded.
        """
        while self._idle and script.threads == 1:
            worker = self._idle.pop()
            hang_ups = select.poll()
            hang_ups.register(worker, select.POLLIN)
            if not hang_ups.poll(0):
                return worker
            worker.close()
        return None

    def _fork(self) -> socket.socket:
        """Return a new worker, in the place of any idle one. Its parent is started if need be."""
        if self._idle:
            self._idle.pop().close()
        if self._parent is None or self._parent.poll() is not None:
            self._start_parent()
        worker, far_end = socket.socketpair()
        with far_end:
            socket.send_fds(self._control, [b"."], [far_end.fileno()])
        _send(worker, self._late_imports)
        self._late_imports.clear()
        # The answer comes after the fork, so that the parent cannot read the script too.
        _receive(worker)
        return worker

    def _start_parent(self) -> None:
        """Start the workers' parent, and have it end with this process."""
        self._control, far_end = socket.socketpair()
        with far_end:
            command = [sys.executable, "-P", "-m", __name__, str(far_end.fileno())]
            variables = _KEEP_FREED_MEMORY | os.environ | ONE_THREAD
            self._parent = subprocess.Popen(command, pass_fds=[far_end.fileno()], env=variables)
        atexit.register(self._dismiss, self._parent)

    def _dismiss(self, parent: subprocess.Popen[bytes]) -> None:
        """Close the connections to the idle workers and their parent, and wait for them to end."""
        for connection in (*self._idle, self._control):
            connection.close()
        parent.wait()


def _send(connection: socket.socket, message: object) -> None:
    """Send a message as a line of JSON."""
    connection.sendall(json.dumps(message).encode() + b"\n")


def _receive(connection: socket.socket) -> Any:
    """Return the next message, or None if the other end is closed. The two ends must take turns."""
    with suppress(ConnectionError), connection.makefile("rb") as channel:
        return json.loads(channel.readline() or "null")
    return None


def _serve(control: socket.socket) -> None:
    """Run the workers' parent: fork a worker for each connection that arrives through `control`.

    The libraries that the connection names are imported before its fork. When `control` closes,
    wait for the workers and exit the process.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()
    _cache_compiled_modules()
    for name in _own_modules():
        del sys.modules[name]
    while descriptors := socket.recv_fds(control, 1, 1)[1]:
        with socket.socket(fileno=descriptors[0]) as connection:
            if (libraries := _receive(connection)) is None:
                break
            for name in (*_USUAL_LIBRARIES, *libraries):
                # The job will meet the same failure, and report it.
                with suppress(Exception):
                    import_module(name)
            gc.freeze()
            if not os.fork():
                control.close()
                _work(connection)
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
    with suppress(ChildProcessError):
        while os.wait():
            pass
    os._exit(0)


def _cache_compiled_modules() -> None:
    """Patch Python's importer to keep in memory the code of each module that it compiles.

    Where Python may write no bytecode, each job would otherwise compile our modules anew.
    """
    compiled = cache(SourceFileLoader("", "").source_to_code)

    def source_to_code(_: Any, data: bytes, path: str, *__: Any, **___: Any) -> Any:
        """Return a module's compiled code, from memory if it has been compiled before."""
        return compiled(data, path)

    SourceFileLoader.source_to_code = source_to_code  # type: ignore[method-assign,assignment]


def _own_modules() -> set[str]:
    """Return the names of vigilflow's modules that are loaded."""
    return {name for name in list(sys.modules) if name.partition(".")[0] == "vigilflow"}


class _ImportWatch:
    """Patches Python's importer to tell which of our modules a job has not asked for.

    Loading them anew for each job would tell that too. But Numba takes a reloaded named tuple for
    the old one of that name, and then works out the arguments' types at every call of a kernel.
    """

    def __init__(self) -> None:
        self.unused: set[str] = set()
        # What each module asked for while it was loaded, and the modules being loaded now.
        self._needs: dict[str, set[str]] = {}
        self._loading: list[str] = []
        execute = SourceFileLoader.exec_module

        def exec_module(loader: SourceFileLoader, module: ModuleType) -> None:
            """Run a module, and count what is imported meanwhile among its needs."""
            self._loading.append(module.__name__)
            try:
                execute(loader, module)
            finally:
                self._loading.pop()

        SourceFileLoader.exec_module = exec_module  # type: ignore[method-assign,assignment]
        builtins.__import__ = self._watched(builtins.__import__)
        importlib.import_module = self._watched(importlib.import_module)

    def _watched(self, load: Callable[..., ModuleType]) -> Callable[..., ModuleType]:
        """Return `__import__` or `import_module` as a function that also notes what it imports."""

        def load_and_note(name: str, *arguments: Any, **keywords: Any) -> ModuleType:
            """Import a module, and note it, its packages and the names taken from it."""
            module = load(name, *arguments, **keywords)
            for full_name in (name, getattr(module, "__name__", "")):
                if full_name.startswith("vigilflow"):
                    parts = full_name.split(".")
                    taken = arguments[2] if arguments[2:] else keywords.get("fromlist")
                    names = {".".join(parts[: depth + 1]) for depth in range(len(parts))}
                    names.update(f"{full_name}.{member}" for member in taken or ())
                    if self._loading:
                        self._needs.setdefault(self._loading[-1], set()).update(names)
                    self.use(names)
            return module

        return load_and_note

    def use(self, names: Iterable[str]) -> None:
        """Count these modules as used, with all that they need."""
        for name in self.unused.intersection(names):
            self.unused.discard(name)
            self.use(self._needs.get(name, ()))


def _work(connection: socket.socket) -> NoReturn:
    """Run the scripts that arrive, one after the other, and then exit this fork.

    Each is answered with its status, the libraries that it imported, and whether the worker goes
    on. It does not after a failure, or after a job that may have left too much behind.
    """
    try:
        gc.set_threshold(_NEW_OBJECTS_PER_COLLECTION)
        gc.enable()
        connection.set_inheritable(False)
        imports = _ImportWatch()
        import_module("vigilflow.pipeline.jobs")
        imports.unused = import_module("vigilflow.pipeline.records").unused_modules
        of_every_job, goes_on = _own_modules(), True
        _send(connection, "ready")
        while goes_on and (request := _receive(connection)):
            script = Script(*request)
            imports.unused.update(_own_modules() - of_every_job)
            preloaded = set(sys.modules)
            status = _run_script(script)
            imported = [name for name in list(sys.modules) if name not in preloaded]
            goes_on = not status and script.threads == 1 and _is_fit_for_more(imported)
            if not goes_on:
                atexit._run_exitfuncs()
            sys.stdout.flush()
            libraries = [name for name in imported if name.partition(".")[0] in _LIBRARIES]
            with suppress(ConnectionError):
                _send(connection, [status, libraries, goes_on])
    except Exception:
        traceback.print_exc()
    finally:
        # A usual exit would first take every library apart, which takes tenths of a second.
        with suppress(BaseException):
            atexit._run_exitfuncs()
        os._exit(0)


def _run_script(script: Script) -> int:
    """Run a script as the main module, and return its exit status.

    Ctrl-C reaches the worker only meanwhile. The import path is put back afterwards.
    """
    if script.tmpdir:
        os.environ["TMPDIR"] = tempfile.tempdir = script.tmpdir
    sys.argv, import_path, show_warning = [script.path], sys.path[:], warnings.showwarning
    # Entering this makes Python forget which warnings the last job has given.
    with warnings.catch_warnings():
        pass
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        runpy.run_path(script.path, run_name="__main__")
    except SystemExit as stop:
        if not isinstance(stop.code, str):
            return int(stop.code or 0)
        print(stop.code, file=sys.stderr)
        return 1
    except Exception:
        traceback.print_exc()
        return 1
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        sys.path[:], warnings.showwarning = import_path, show_warning
    return 0


def _is_fit_for_more(imported: list[str]) -> bool:
    """Collect the garbage, and return whether this worker may take another job.

    It may not if it has grown large, or has loaded a user's code, whose state could reach that job.
    `imported` are the modules that the last job loaded.
    """
    from vigilflow.core.users_files import is_library, is_package_file, plugin_packages

    files = filter(None, (getattr(sys.modules.get(name), "__file__", None) for name in imported))
    paths = [str(file) for file in files if os.path.isabs(str(file))]  # noqa: PTH117
    if plugin_packages or not all(is_library(path) or is_package_file(path) for path in paths):
        return False
    gc.collect()
    return psutil.Process().memory_info().rss < _LARGEST_IDLE_BYTES


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
