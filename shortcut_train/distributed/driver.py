"""The process that runs a sweep on Ray: a child of the command, or a job on a cluster's head.

Ray's settings, signal handlers and log noise stay in here, away from the user's terminal or notebook.
It reports through the run folder, except that two failures are also its exit status: ENOSPC for a full disk, and
ETIMEDOUT for a Ray that did not start in time.
"""

import argparse
import contextlib
import errno
import os
import signal
import sys
import threading
import time
import traceback
from dataclasses import replace
from pathlib import Path
from typing import Any

from shortcut_train.distributed.cpus import available_cpus
from shortcut_train.distributed.private_ray import (
    ADDRESS_FILE,
    OBJECT_STORE_BYTES,
    TOKEN_FILE,
    allow_many_open_files,
    end_session,
)
from shortcut_train.distributed.settings import ray_settings
from shortcut_train.distributed.slow_start import StartTimeoutError, timeout_cause
from shortcut_train.errors import InputError, RunError
from shortcut_train.process import collect_seldom
from shortcut_train.results.atomic import write_bytes
from shortcut_train.results.lock import hold
from shortcut_train.results.progress import Progress

_PREDECESSOR_SECONDS = 20.0  # the driver of a command that was killed needs a moment to end
_WRITE_SECONDS = 0.2
_MOST_NOTES = 20


class Reporter:
    """Keeps progress.json up to date, at most five times a second."""

    def __init__(self, run: Path) -> None:
        self._run = run
        self._progress = Progress()
        self._writing_lock = threading.Lock()
        self._setting_lock = threading.Lock()
        self._changed = threading.Event()
        self.flush()
        threading.Thread(target=self._keep_writing, daemon=True).start()

    def set(self, **fields: Any) -> None:
        with self._setting_lock:
            self._progress = replace(self._progress, **fields)
        self._changed.set()

    def counts(self, now: Progress) -> None:
        self.set(total=now.total, finished=now.finished, fraction=now.fraction, running=now.running)

    def note(self, line: str) -> None:
        if line not in self._progress.notes and len(self._progress.notes) < _MOST_NOTES:
            self.set(notes=(*self._progress.notes, line))

    def flush(self) -> None:
        with self._writing_lock, contextlib.suppress(OSError):  # a full disk shows when a trial is written
            self._progress.write(self._run)

    def _keep_writing(self) -> None:
        while self._changed.wait():
            self._changed.clear()
            self.flush()
            time.sleep(_WRITE_SECONDS)


def _start_ray(arguments: argparse.Namespace, reporter: Reporter) -> None:
    import ray

    address = arguments.address
    scratch = arguments.scratch

    class WithoutWorkingFolder(ray.job_config.JobConfig):
        """Ray puts the driver's working folder first on every worker's path, and has no setting against it."""

        def _serialize(self) -> Any:
            self._py_driver_sys_path = []
            return super()._serialize()

    def announce(dashboard: str, token: Path) -> None:
        reporter.set(dashboard=f"http://{dashboard}", token_file=str(token) if token.exists() else None)

    if address != "local":
        context = ray.init(address=address, log_to_driver=True, job_config=WithoutWorkingFolder())
        token = Path(os.environ.get("RAY_AUTH_TOKEN_PATH", Path.home() / ".ray" / "auth_token"))
        if context.dashboard_url:
            announce(context.dashboard_url, token)
        return
    if scratch is None or Path.home() != scratch / "home":
        raise RunError("A local Ray is started only in the environment that the command prepares.")
    from shortcut_train.distributed.quick_start import trimmed_start, use_idle_workers

    cpus = available_cpus() if arguments.cpus is None else arguments.cpus
    head_options = {}
    if arguments.head:
        head_options["_node_ip_address"] = arguments.head
        allow_many_open_files()
    with trimmed_start(cpus, lambda dashboard: announce(dashboard, scratch / TOKEN_FILE)):
        ray.init(
            address="local",
            num_cpus=cpus,
            num_gpus=0,
            object_store_memory=OBJECT_STORE_BYTES,
            include_dashboard=None,
            dashboard_host="127.0.0.1",
            job_config=WithoutWorkingFolder(),
            _temp_dir=str(scratch),
            **head_options,
        )
    if arguments.head:
        write_bytes(scratch / ADDRESS_FILE, ray.get_runtime_context().gcs_address.encode(), durable=False)
    use_idle_workers()


def _sweep(arguments: argparse.Namespace, reporter: Reporter) -> None:
    try:
        _start_ray(arguments, reporter)
    except Exception as error:  # Ray raises a bare Exception
        if arguments.address == "local" and (cause := timeout_cause(str(error), arguments.scratch)):
            raise StartTimeoutError(cause) from error
        raise
    # These load while Ray's own processes are still starting.
    from shortcut_train.distributed.capacity import wait_for_nodes
    from shortcut_train.distributed.cluster.node_versions import check_nodes
    from shortcut_train.distributed.parcel import pack_problem
    from shortcut_train.distributed.tuning import run_trials
    from shortcut_train.results.run import load_run
    from shortcut_train.results.run_writer import Recorder

    if arguments.head:
        wait_for_nodes(arguments.other_nodes, reporter.note)
    if arguments.head or arguments.address != "local":
        check_nodes()
    run = load_run(arguments.run)
    parcel = arguments.problem.read_bytes() if run.problem.is_code else pack_problem(run.problem)
    run_trials(run, parcel, Recorder(run, reporter.counts), reporter.note)


def _report_failure(error: BaseException, reporter: Reporter) -> int:
    """Say why in one line, and return the exit status."""
    # Tune wraps what a callback raises, with the whole traceback as its text.
    while not isinstance(error, InputError | RunError | OSError):
        cause = error.__cause__ or error.__context__
        if not cause:
            break
        error = cause
    if isinstance(error, InputError | RunError):
        message = str(error)
    else:
        last_line = str(error).strip().rpartition("\n")[2]
        message = f"The sweep stopped: {type(error).__name__}: {last_line}"
    reporter.set(error=message, error_is_input=isinstance(error, InputError))
    if isinstance(error, StartTimeoutError):
        return errno.ETIMEDOUT
    return errno.ENOSPC if getattr(error, "errno", None) == errno.ENOSPC else 1


def _leave(status: int, scratch: Path | None) -> None:
    """Exit at once: every file is written atomically, and Ray ends a job's actors when its driver goes."""
    if scratch is not None:
        end_session(os.getpid(), scratch)
    os._exit(status)


def _follow_parent(scratch: Path) -> None:
    """Exit when the command does. It holds standard input open, so its end, even by `kill -9`, is seen here."""
    os.read(sys.stdin.fileno(), 1)
    _leave(1, scratch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--address", required=True, help="a cluster's address, auto, or local")
    parser.add_argument("--problem", type=Path, help="a simulator's packed problem")
    parser.add_argument("--cpus", type=int, help="of a local Ray; else all that this process may use")
    parser.add_argument("--head", help="the IP address at which other nodes will join a local Ray")
    parser.add_argument("--other-nodes", type=int, default=0, help="how many will")
    parser.add_argument("--scratch", type=Path, help="given by a command that waits for this process")
    arguments = parser.parse_args()
    os.environ.update(ray_settings())
    collect_seldom()
    signal.signal(signal.SIGINT, lambda *_: _leave(130, arguments.scratch))
    if arguments.scratch is not None:
        threading.Thread(target=_follow_parent, args=(arguments.scratch,), daemon=True).start()

    ray_folder = arguments.run / "tune" / "ray"
    ray_folder.mkdir(parents=True, exist_ok=True)
    with hold(ray_folder, wait=_PREDECESSOR_SECONDS):
        reporter = Reporter(arguments.run)
        status = 0
        try:
            _sweep(arguments, reporter)
        except Exception as error:
            with contextlib.suppress(OSError):
                traceback.print_exc()
            status = _report_failure(error, reporter)
        reporter.set(running=(), dashboard=None, token_file=None)
        reporter.flush()
    _leave(status, arguments.scratch)


if __name__ == "__main__":
    main()
