"""A run's record of the Slurm job that is writing it, or that was killed while it did."""

import contextlib
import json
import os
import socket
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

from shortcut_train.distributed.slurm.allocation import ask_slurm, job_id
from shortcut_train.errors import InputError, RunError
from shortcut_train.results.lock import drop_marker, hold, read_marker

_FILE = Path("tune") / "slurm.json"


@dataclass(frozen=True)
class JobRecord:
    cluster: str
    user: str
    job: str
    restarts: str  # a requeued job keeps its id
    host: str
    marker: str | None  # the text of its lock file, where the file system has no locks

    @classmethod
    def of_this_job(cls, run: Path) -> "JobRecord | None":
        job = job_id()
        if not job:
            return None
        cluster = os.environ.get("SLURM_CLUSTER_NAME", "")
        restarts = os.environ.get("SLURM_RESTART_COUNT", "0")
        return cls(cluster, str(os.getuid()), job, restarts, socket.gethostname(), read_marker(run))

    @classmethod
    def read(cls, run: Path) -> "JobRecord | None":
        try:
            return cls(**json.loads((run / _FILE).read_bytes()))
        except (OSError, ValueError, TypeError):
            return None


@contextlib.contextmanager
def hold_run(run: Path) -> Iterator[None]:
    """Be the run's only writer, also where the file system's locks do not ensure that.

    Without file locks, a killed job leaves its marker, and Slurm tells if it is stale. Under Lustre's `localflock` and
    by default under BeeGFS, `flock` succeeds but holds on one node only. There the record keeps other nodes out.
    """
    this = JobRecord.of_this_job(run)
    last = JobRecord.read(run)
    if this and last and last.marker and last.marker == read_marker(run) and _has_ended(last, this):
        drop_marker(run, last.marker)
    with hold(run):
        this = JobRecord.of_this_job(run)  # now with its own marker
        if last := JobRecord.read(run):
            _refuse_if_running(run, last, this)
            if JobRecord.read(run) == last:  # another job may have taken over while Slurm was asked
                (run / _FILE).unlink(missing_ok=True)
        if this is None:
            yield
            return
        _claim(run, this)
        try:
            yield
        finally:
            (run / _FILE).unlink(missing_ok=True)


def _claim(run: Path, this: JobRecord) -> None:
    """Write the record. Of two jobs that start at the same moment, only one can create the file."""
    (run / _FILE).parent.mkdir(exist_ok=True)
    try:
        with (run / _FILE).open("x", encoding="utf-8") as file:
            json.dump(asdict(this), file)
    except FileExistsError:
        raise _refusal(run, f"Another Slurm job has just begun to write {run}.") from None


def _refuse_if_running(run: Path, last: JobRecord, this: JobRecord | None) -> None:
    """Raise InputError if the job that last wrote the run may still do so. The caller has this node's lock."""
    writer = f"Slurm job {last.job} on {last.host}"
    if this and this.cluster != last.cluster:  # this cluster's queue says nothing of that job
        return
    if this and this.job == last.job:
        running = last.restarts == this.restarts and last.host != this.host
    else:
        try:
            running = _is_listed(last.job)
        except RunError as error:
            if this is None:  # the folder may have been copied to a machine that has no Slurm
                return
            raise _refusal(run, f"{writer} may still be writing {run}: `squeue` could not tell.") from error
    if running:
        raise _refusal(run, f"Another command is writing {run}: {writer}. Wait for it to end, or cancel it.")


def _refusal(run: Path, reason: str) -> InputError:
    return InputError(f"{reason} If you are sure that nothing writes there, delete {run / _FILE} and try again.")


def _has_ended(last: JobRecord, this: JobRecord) -> bool:
    """Whether the job that last wrote the run has ended, as far as this job can tell. False in any doubt."""
    if (last.cluster, last.user) != (this.cluster, this.user):  # a site may hide other users' jobs
        return False
    if last.job == this.job:
        return last.restarts != this.restarts
    try:
        return not _is_listed(last.job)
    except RunError:
        return False


def _is_listed(job: str) -> bool:
    # Unasked, it lists only the jobs that are pending, running, suspended or still ending.
    return job in ask_slurm("squeue", "--all", "--noheader", "--format=%A").split()
