"""Running a run's unfinished trials on Ray, wherever `Place` says, and waiting for them."""

import contextlib
import errno
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from shortcut_train.distributed.cluster.place import Place
from shortcut_train.distributed.cluster.remote import run_remote
from shortcut_train.distributed.private_ray import (
    ADDRESS_FILE,
    TOKEN_FILE,
    end_session,
    make_scratch,
    private_environment,
)
from shortcut_train.distributed.search_path import shared_path
from shortcut_train.distributed.settings import ray_settings
from shortcut_train.distributed.slow_start import (
    ATTEMPTS,
    StartTimeoutError,
    final_message,
    preload_agent,
    retry_warning,
)
from shortcut_train.distributed.slurm.allocation import job_id, own_share
from shortcut_train.distributed.slurm.memory import MemoryWatch
from shortcut_train.distributed.slurm.step import Step
from shortcut_train.errors import InputError, RunError
from shortcut_train.results.lock import drop_foreign_marker
from shortcut_train.results.progress import PROGRESS_FILE, OnProgress, Progress

LOG_FILE = Path("tune") / "driver.log"
_POLL_SECONDS = 0.1


def run_on_ray(run: Path, place: Place, parcel: bytes | None, on_progress: OnProgress) -> None:
    """Run the unfinished trials of `run` at `place`, and wait for them.

    `parcel` is a simulator's packed problem. The caller holds the run's lock.
    """
    if place.kind == "remote":
        run_remote(run, place, problem_pickle=parcel, on_progress=on_progress)
        return
    (run / "tune").mkdir(exist_ok=True)
    # A driver ends with its command, and no other command has the run.
    drop_foreign_marker(run / "tune" / "ray")
    step = Step(place.other_nodes, run / LOG_FILE, ray_settings()) if place.other_nodes else None
    with step or contextlib.nullcontext():
        for attempt in range(1, ATTEMPTS + 1):
            # Outside a job the disk is seldom slow, and a first attempt is not worth delaying.
            if place.kind != "node" and (job_id() or attempt > 1):
                preload_agent()
            try:
                _run_driver(run, place, parcel, step, on_progress)
                return
            except StartTimeoutError as timeout:
                if attempt == ATTEMPTS:
                    raise RunError(final_message(str(timeout))) from None
                on_progress(Progress(notes=(retry_warning(str(timeout)),)))


def _run_driver(run: Path, place: Place, parcel: bytes | None, step: Step | None, on_progress: OnProgress) -> None:
    (run / PROGRESS_FILE).unlink(missing_ok=True)
    head = step.head_address() if step else None
    share = own_share()
    memory = MemoryWatch(share.megabytes) if share else None
    scratch = make_scratch()
    driver = _start_driver(run, place, parcel, scratch, head)
    try:
        while driver.returncode is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                driver.wait(_POLL_SECONDS)
            progress = Progress.read(run) or Progress()
            ended = driver.returncode is not None
            notes = memory.warnings(now=ended) if memory else []
            if step:
                notes += step.notes
            on_progress(replace(progress, notes=(*progress.notes, *notes)))
            if step and not ended:
                _attend(step, scratch, training=progress.total > 0)
    finally:
        if step and driver.returncode != errno.ETIMEDOUT:  # or the other nodes wait for the next attempt
            step.release()
        # Closing its input makes the driver clean up by itself, should a second Ctrl-C cut this short.
        assert driver.stdin is not None
        driver.stdin.close()
        end_session(driver.pid, scratch)
        driver.wait()
    if driver.returncode == errno.ENOSPC:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if driver.returncode == errno.ETIMEDOUT:
        raise StartTimeoutError(progress.error)
    if progress.error:
        error_type = InputError if progress.error_is_input else RunError
        raise error_type(progress.error)
    if driver.returncode:
        raise RunError(f"The sweep's driver ended with status {driver.returncode}. Its log is {run / LOG_FILE}.")


def _attend(step: Step, scratch: Path, *, training: bool) -> None:
    """Invite the other nodes once the head is up. Once trials run, they go on without a node that is lost."""
    if step.ended and not training:
        raise step.failure()
    if not step.invited and (scratch / ADDRESS_FILE).exists():
        step.invite((scratch / ADDRESS_FILE).read_text(), (scratch / TOKEN_FILE).read_text())


def _start_driver(
    run: Path, place: Place, parcel: bytes | None, scratch: Path, head: str | None
) -> subprocess.Popen[bytes]:
    """Start the driver as a child process. `head` is this machine's IP address, if other nodes are to join."""
    environment = dict(os.environ) if place.kind == "node" else private_environment(scratch, networked=bool(head))
    # -P keeps a file of the user's, such as random.py, from standing in for a library.
    command = [sys.executable, "-P", "-m", "shortcut_train.distributed.driver", str(run.resolve())]
    command += ["--address", place.address or "local", "--scratch", str(scratch)]
    if place.cpus is not None:
        command += ["--cpus", str(place.cpus)]
    if head:
        command += ["--head", head, "--other-nodes", str(len(place.other_nodes))]
    if parcel is not None:
        (scratch / "problem").write_bytes(parcel)
        command += ["--problem", str(scratch / "problem")]
    environment["PYTHONPATH"] = os.pathsep.join(shared_path())
    with (run / LOG_FILE).open("ab") as log:
        # In a session of its own, Ctrl-C does not reach it, and all of Ray's processes can be told by their session.
        return subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True
        )
