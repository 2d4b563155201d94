"""A run's record of the Slurm job that is writing it, or that was killed while it did."""

import contextlib
import json
import os
import socket
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

from shortcut_train.distributed.slurm.allocation import ask_slurm, job_id
from shortcut_train.errors import RunError
from shortcut_train.results.atomic import write_json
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
    """Be the run's only writer. Without file locks, a killed job leaves its marker, and Slurm tells if it is stale."""
    this = JobRecord.of_this_job(run)
    last = JobRecord.read(run)
    if this and last and last.marker and last.marker == read_marker(run) and _has_ended(last, this):
        drop_marker(run, last.marker)
    with hold(run):
        if this := JobRecord.of_this_job(run):
            write_json(run / _FILE, asdict(this))
        try:
            yield
        finally:
            (run / _FILE).unlink(missing_ok=True)


def _has_ended(last: JobRecord, this: JobRecord) -> bool:
    """Whether the job that last wrote the run has ended, as far as this job can tell. False in any doubt."""
    if (last.cluster, last.user) != (this.cluster, this.user):  # a site may hide other users' jobs
        return False
    if last.job == this.job:
        return last.restarts != this.restarts
    try:
        # Unasked, it lists only the jobs that are pending, running, suspended or still ending.
        return last.job not in ask_slurm("squeue", "--all", "--noheader", "--format=%A").split()
    except RunError:
        return False
