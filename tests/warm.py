"""Runs `python -m` as a fork of a process that has imported the large libraries already.

Those imports take longer than most runs of the tests. The command, its Snakemake and the parent of
its jobs are still processes of their own, and each imports all of vigilflow itself. A fork cannot
show what goes wrong while Python starts, imports these libraries or ends, it has more memory, and
all forks hash strings alike. Tests of such things start their commands cold.
"""

import atexit
import dataclasses
import gc
import json
import os
import runpy
import socket
import subprocess
import sys
import threading
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

# As for the workflow's own jobs.
IS_POSSIBLE = sys.platform == "linux"
_LIBRARIES = (
    *("edfio", "filelock", "jinja2", "jsonschema", "matplotlib.figure", "numba", "pandas"),
    *("pyarrow.dataset", "pyarrow.parquet", "scipy.signal", "scipy.stats", "seaborn"),
    *("sklearn.ensemble", "sklearn.linear_model", "smart_open", "snakemake.cli"),
    *("matplotlib.backends.backend_agg", "matplotlib.backends.backend_pdf", "fontTools.subset"),
    *("nbformat", "pypdfium2", "snakemake.report", "tqdm"),
)
# This variable names further libraries. The commands that have it share another warm process.
MORE_LIBRARIES = "WARM_LIBRARIES"
_JOBS_PARENT = "vigilflow.pipeline.warm_start"
# The warm processes, by the variables with which they started.
_servers = {}


def run(command, cwd, env):
    """Return what `subprocess.run` would for `python [-P] -m`, with the output as text."""
    # A library may read any other variable when it is imported.
    key = frozenset(item for item in env.items() if not item[0].startswith(("PYTEST", "VIGILFLOW")))
    if key not in _servers:
        _servers[key] = _start_server(dict(key))
    with TemporaryDirectory() as folder:
        Path(folder, "next").write_text(_describe(command, cwd, env))
        try:
            print(folder, file=_servers[key].stdin, flush=True)
            status = int(_servers[key].stdout.readline())
        except BaseException:
            # Its answer would be taken for that to the next command.
            _servers.pop(key).kill()
            raise
        output = [Path(folder, name).read_text("utf-8") for name in ("stdout", "stderr")]
    return subprocess.CompletedProcess(command, status, *output)


def _start_server(env):
    """Start a warm process, which ends when its input is closed."""
    # Not at the top, as the warm process must have none of vigilflow.
    from vigilflow.pipeline.jobs import ONE_THREAD

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    server = subprocess.Popen([sys.executable, "-P", __file__], env=env | ONE_THREAD, **pipes)
    atexit.register(server.communicate)
    return server


def _describe(command, cwd, env):
    """Return the text from which `_become` runs a command."""
    return json.dumps([command, str(Path(cwd or ".").absolute()), dict(env)])


def _become(description):
    """Run a command in this fork, and end without the time that Python takes to free everything."""
    command, cwd, env = json.loads(description)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    match command:
        case [sys.executable, "-m", module, *arguments]:
            sys.path.insert(0, cwd)
        case [sys.executable, "-P", "-m", module, *arguments]:
            pass
        case _:
            raise ValueError(f"A fork cannot run {command}.")
    if module == "snakemake":
        _fork_parent_of_jobs()
    sys.argv[1:] = arguments
    try:
        runpy.run_module(module, run_name="__main__", alter_sys=True)
        sys.exit(0)
    except SystemExit as stop:
        if not isinstance(stop.code, int):
            raise
        threading._shutdown()
        atexit._run_exitfuncs()
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(stop.code)


def _serve():
    """Fork for each folder that the input names, and answer with the command's status."""
    gc.disable()
    for name in (*_LIBRARIES, *os.environ.get(MORE_LIBRARIES, "").split()):
        import_module(name)
    compile_for_later_forks = _share_methods_of_dataclasses()
    gc.freeze()
    while line := sys.stdin.readline():
        folder = Path(line.removesuffix("\n"))
        while (folder / "next").exists():
            description = (folder / "next").read_text()
            (folder / "next").unlink()
            if not (pid := os.fork()):
                _prepare_fork(folder)
                _become(description)
            status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
            compile_for_later_forks()
        print(status, flush=True)
    os._exit(0)


def _share_methods_of_dataclasses():
    """Return a function that compiles here the methods that forks have made for dataclasses.

    Python compiles them from text at each import, which is a large part of importing vigilflow.
    """
    compiled, notes = {}, TemporaryFile(buffering=0)  # noqa: SIM115

    def execute(source, *namespaces):
        """Stand in for `exec`, and note each source that is new."""
        if source not in compiled:
            compiled[source] = compile(source, "<string>", "exec")
            notes.write(source.encode() + b"\0")
        exec(compiled[source], *namespaces)

    def compile_noted():
        """Compile the whole sources that are noted, and empty the notes."""
        notes.seek(0)
        for source in map(bytes.decode, set(notes.read().split(b"\0")[:-1])):
            compiled[source] = compile(source, "<string>", "exec")
        notes.seek(0)
        notes.truncate()

    dataclasses.exec = execute
    return compile_noted


def _prepare_fork(folder):
    """Send this fork's output to the folder, and have another fork stand in for `os.execv`."""

    def hand_over(_, command):
        """End here, and leave the command to the next fork."""
        (folder / "next").write_text(_describe(command, None, os.environ))
        os._exit(0)

    gc.enable()
    for number, path in enumerate([Path(os.devnull), folder / "stdout", folder / "stderr"]):
        with path.open("a" if number else "r") as file:
            os.dup2(file.fileno(), number)
    os.execv = hand_over


def _fork_parent_of_jobs():
    """Fork now, before any thread or module of ours, for when the run starts its jobs' parent."""
    near_end, far_end = socket.socketpair(type=socket.SOCK_SEQPACKET)
    if not (pid := os.fork()):
        near_end.close()
        description, descriptors, *_ = socket.recv_fds(far_end, 1_000_000, 1)
        if not description:
            os._exit(0)
        command, cwd, env = json.loads(description)
        _become(_describe([*command[:-1], str(descriptors[0])], cwd, env))
    far_end.close()
    start_cold = subprocess.Popen._execute_child

    def start(process, command, executable, preexec, close, descriptors, cwd, env, *others):
        """Give the first such command to the fork. Any other starts as usual."""
        if isinstance(command, list) and _JOBS_PARENT in command and near_end.fileno() >= 0:
            with near_end:
                socket.send_fds(near_end, [_describe(command, cwd, env).encode()], descriptors)
            process.pid, process._child_created = pid, True
        else:
            start_cold(process, command, executable, preexec, close, descriptors, cwd, env, *others)

    @atexit.register
    def dismiss():
        """End the fork if the run has had no jobs."""
        if near_end.fileno() >= 0:
            near_end.shutdown(socket.SHUT_RDWR)
            os.waitpid(pid, 0)

    subprocess.Popen._execute_child = start


if __name__ == "__main__":
    _serve()
