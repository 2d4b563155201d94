"""A Ray of the command's own, which contacts nothing else and leaves nothing behind.

On one machine it listens on loopback alone.
"""

import contextlib
import json
import os
import secrets
import shutil
import signal
import site
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import psutil

SCRATCH = "SHORTCUT_TRAIN_SCRATCH"
_USERS_VALUES = "SHORTCUT_TRAIN_USERS_VALUES"
TOKEN_FILE = "token"
ADDRESS_FILE = "address"  # where the driver leaves the head's HOST:PORT, for other nodes to join
OBJECT_STORE_BYTES = 2**29
_GRACE_SECONDS = 5.0
_LONGEST_TEMP_PATH = 20  # bytes
_WORKERS = ("ray::Rollout", "ray::Trial", "ray::Resource")  # how their names begin; the last is Tune's wrapper


def make_scratch() -> Path:
    """A folder that only this user can read. Ray's sockets go in it, and their paths must be short."""
    parent = tempfile.gettempdir()
    for folder in (parent, "/tmp", "/var/tmp", "/dev/shm"):
        if len(os.fsencode(folder)) <= _LONGEST_TEMP_PATH and os.access(folder, os.W_OK):
            parent = folder
            break
    return Path(tempfile.mkdtemp(prefix="st-", dir=parent))


def private_environment(scratch: Path, *, token: str | None = None, networked: bool = False) -> dict[str, str]:
    """The environment of a process that is to start Ray. Ray reads these when it is imported.

    A `networked` Ray can be reached by other nodes, all of which have the head's `token`.
    """
    home = scratch / "home"
    home.mkdir()
    # A head that finds no such file asks the clouds' metadata addresses where it is, even with reports off.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    (scratch / TOKEN_FILE).write_text(token or secrets.token_hex(32))
    inherited = {key: value for key, value in os.environ.items() if key not in ("RAY_ADDRESS", "RAY_AUTH_TOKEN")}
    users_bypass = inherited.get("no_proxy") or inherited.get("NO_PROXY", "")
    bypass = f"127.0.0.1,localhost,{users_bypass}".rstrip(",")
    for_ray_alone = {
        "HOME": str(home),
        "TMPDIR": str(scratch),  # the dashboard puts sockets there too
        "PYTHONSAFEPATH": "1",  # the dashboard starts helpers with `python -c`, which looks in the working folder
    }
    users_values = {name: inherited.get(name) for name in (*for_ray_alone, "PYTHONPATH")}
    users_values["HOME"] = str(Path.home())
    return {
        **inherited,
        **for_ray_alone,
        _USERS_VALUES: json.dumps(users_values),
        SCRATCH: str(scratch),
        "no_proxy": bypass,
        "NO_PROXY": bypass,
        "PYTHONUSERBASE": site.getuserbase(),  # which Python would otherwise look for under the new HOME
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1" if networked else "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        "DASHBOARD_METRIC_PORT": "0",  # any free one
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(scratch / TOKEN_FILE),
    }


def allow_many_open_files() -> None:
    """Raise the limit on open files, which is usually 1024. A running trial keeps about four open on the head."""
    import resource  # Windows has none

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))


def restore_environment() -> None:
    """Give users' code in a worker the command's own HOME, TMPDIR and settings of Python again."""
    for name, value in json.loads(os.environ.get(_USERS_VALUES, "{}")).items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
    tempfile.tempdir = None


def end_session(leader: int, scratch: Path) -> None:
    """Kill every other process of the session that `leader` opened, and remove its scratch folder."""
    try:
        _let_workers_end(leader)
    finally:
        for _ in range(20):  # Ray may start a worker while others are being killed
            processes = _session(leader)
            if not processes:
                break
            _send(signal.SIGKILL, processes)
            time.sleep(0.05)
        shutil.rmtree(scratch, ignore_errors=True)


def _let_workers_end(leader: int) -> None:
    """Workers that were interrupted get a moment to flush a simulator's files."""
    processes = _session(leader)
    workers = {pid for pid, name in processes.items() if name.startswith(_WORKERS)}
    if not workers:
        return
    # Ray would start a worker again, and that would run the problem's file anew.
    _send(signal.SIGSTOP, [pid for pid, name in processes.items() if name in ("raylet", "gcs_server")])
    _send(signal.SIGTERM, workers)
    deadline = time.monotonic() + _GRACE_SECONDS
    while workers & _session(leader).keys() and time.monotonic() < deadline:
        time.sleep(0.05)


def _session(leader: int) -> dict[int, str]:
    """The names, by process id, of the living processes in the session of `leader`, apart from this one."""
    found = {}
    for pid in psutil.pids():
        with contextlib.suppress(OSError, psutil.Error):
            if pid != os.getpid() and os.getsid(pid) == leader:
                process = psutil.Process(pid)
                if process.status() != psutil.STATUS_ZOMBIE:
                    found[pid] = process.name()
    return found


def _send(number: signal.Signals, processes: Iterable[int]) -> None:
    for pid in processes:
        with contextlib.suppress(OSError):
            os.kill(pid, number)
