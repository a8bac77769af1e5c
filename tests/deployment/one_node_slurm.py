"""A Slurm of one node that listens on loopback only, for as long as a test needs it."""

import fcntl
import ipaddress
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support import wait_until

# Snakemake's plugin drops SLURM_CONF from a job's environment, so no other place will do.
CONFIGURATION = Path("/etc/slurm/slurm.conf")
FETCHED_CONFIGURATION = Path("/run/slurm/conf/slurm.conf")
MARK = "# Written by vigilflow's `make test-slurm`, which removes it again.\n"
# Without an accounting database, the plugin would wait for sacct for ever.
SNAKEMAKE_ARGUMENTS = [
    *("--slurm-status-command", "squeue"),
    *("--slurm-init-seconds-before-status-checks", "1", "--seconds-between-status-checks", "1"),
]
_DAEMONS = ("slurmctld", "slurmd")
_PROGRAMS = (*_DAEMONS, "munged", "sbatch", "setpriv")
_SETTINGS = """\
ClusterName=vigilflow
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/munge
AuthInfo=socket={state}/munge.socket
SlurmUser=root
StateSaveLocation={state}/controller
SlurmdSpoolDir={state}/node
SlurmctldPidFile={state}/slurmctld.pid
SlurmdPidFile={state}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0
MinJobAge=43200
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=test Nodes=ALL Default=YES
"""


class RefusedError(Exception):
    """This machine is not one on which to start a Slurm."""


def slurm(*command):
    """Run one of Slurm's commands, and return its output."""
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@contextmanager
def configuration(path, settings):
    """Write and hold `path` for the block. A file that a killed test left is taken over."""
    refusal = RefusedError(
        f"{path} is not from this test, which leaves it alone. Use a machine without a Slurm "
        "configuration, such as a container."
    )
    is_new = not os.path.lexists(path)
    if path.is_symlink():
        raise refusal
    with path.open("x+" if is_new else "r") as file:
        if not is_new and file.readline() != MARK:
            raise refusal
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise RefusedError(f"Another test is using {path}. Wait for it to end.") from None
        try:
            path.write_text(MARK + settings)
            yield
        finally:
            path.unlink()


@contextmanager
def one_node_slurm():
    """Run a Slurm for the block, and yield the process ids of its daemons."""
    host = socket.gethostname().partition(".")[0]
    _check_machine(host)
    with ExitStack() as stack:
        state = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="vigilflow-slurm-")))
        ports = dict(zip(("controller_port", "node_port"), _free_ports(2), strict=True))
        settings = _SETTINGS.format(host=host, state=state, **ports)
        stack.enter_context(configuration(CONFIGURATION, settings))
        (state / "munge.key").touch(mode=0o600)
        (state / "munge.key").write_bytes(secrets.token_bytes(128))
        files = [f"--{name}-file={state}/munge.{name}" for name in ("key", "pid", "seed")]
        # --force, as munged wants a socket that every user can reach, and is_new is private.
        munged = ["munged", "--foreground", "--force", f"--socket={state}/munge.socket", *files]
        try:
            daemons = [stack.enter_context(_daemon(munged, state))]
            wait_until((state / "munge.socket").exists, "munged", 20)
            daemons += [stack.enter_context(_daemon([d, "-D"], state)) for d in _DAEMONS]
            wait_until(lambda: slurm("sinfo", "-h", "-o", "%T").strip() == "idle", "the node", 60)
        except (TimeoutError, subprocess.CalledProcessError) as error:
            error.add_note("\n".join(log.read_text() for log in state.glob("*.log")))
            raise
        stack.callback(_cancel_jobs)
        yield daemons


def _check_machine(host):
    """Refuse a machine that belongs to a cluster, lacks Slurm, or would expose it."""
    if os.environ.get("SLURM_CONF") or FETCHED_CONFIGURATION.exists():
        raise RefusedError("This machine belongs to a cluster, which this test leaves alone.")
    if os.geteuid() != 0:
        raise RefusedError(f"Only root can write {CONFIGURATION}. Run it as root, in a container.")
    if missing := [name for name in _PROGRAMS if not shutil.which(name)]:
        raise RefusedError(
            f"{missing[0]} is missing. Run: apt-get install slurmctld slurmd slurm-client munge"
        )
    # Slurm listens on the address of the host's name, whatever its configuration says.
    if not ipaddress.ip_address(socket.gethostbyname(host)).is_loopback:
        raise RefusedError(f"Slurm would listen beyond loopback. Map {host} to it in /etc/hosts.")


def _free_ports(count):
    """Return ports on loopback that nothing listens on."""
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


@contextmanager
def _daemon(command, state):
    """Run a daemon for the block, and yield its process id."""
    with (state / f"{command[0]}.log").open("w") as log:
        # The signal ends the daemon also if this process is killed.
        process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "TERM", *command],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        yield process.pid
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _cancel_jobs():
    """Cancel all jobs of the test's Slurm, and wait for their end."""
    if jobs := slurm("squeue", "-h", "-o", "%i").split():
        slurm("scancel", *jobs)
        wait_until(lambda: not slurm("squeue", "-h"), "the cancelled jobs to end")
