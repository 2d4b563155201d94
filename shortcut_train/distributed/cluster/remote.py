"""Training on a cluster from a machine outside it: submit the driver, follow it, copy the run back."""

import errno
import shlex
import time
from dataclasses import replace
from pathlib import Path

from shortcut_train.distributed.cluster.cluster_file import read_cluster_file
from shortcut_train.distributed.cluster.head import PYTHON, Head, connect
from shortcut_train.distributed.cluster.head_folder import RUNS, HeadFolder
from shortcut_train.distributed.cluster.jobs import Job, new_job_name
from shortcut_train.distributed.cluster.place import Place, remote_place
from shortcut_train.distributed.cluster.submission import Submission, read_run_id
from shortcut_train.distributed.cluster.tunnel import ConnectionLost
from shortcut_train.errors import InputError, RunError
from shortcut_train.results.progress import OnProgress, Progress

POLL_SECONDS = 1.0
COPY_SECONDS = 5.0
LOG_FILE = Path("tune") / "driver.log"


def run_remote(run: Path, place: Place, *, problem_pickle: bytes | None, on_progress: OnProgress) -> None:
    """Run the unfinished trials of `run` on a cluster. The caller holds the run's lock."""
    assert place.cluster_file is not None
    with connect(place.cluster_file) as head:
        remote = _RemoteRun(head, run, on_progress)
        try:
            job_name = remote.attach() or remote.submit(problem_pickle)
            remote.follow(job_name)
        except KeyboardInterrupt:
            remote.stop()
            raise
        except ConnectionLost as error:
            raise RunError(
                f"{error} A job that has started goes on there. "
                f"`shortcut-train resume {shlex.quote(str(run))}` picks it up."
            ) from None


def remembered_place(run: Path) -> Place | None:
    """The cluster that `run` was last sent to, unless it is no longer up."""
    submission = Submission.read(run)
    if submission is None:
        return None
    try:
        cluster = read_cluster_file(Path(submission.cluster_file))
    except InputError:
        return None
    state = cluster.state()
    # A reboot clears Ray's record of what is up, and a cloud has none. A job left there may still run.
    if state == "up" or (state == "unknown" and submission.job is not None):
        return remote_place(cluster, "this run was sent there")
    return None


class _RemoteRun:
    def __init__(self, head: Head, run: Path, on_progress: OnProgress) -> None:
        self.head = head
        self.run = run
        self.folder = HeadFolder(head.tunnel, run, read_run_id(run))
        self.on_progress = on_progress
        self.progress = Progress()
        self.notes: tuple[str, ...] = ()

    def attach(self) -> str | None:
        """The job of this run that is still running, or that has succeeded unwatched, if there is one."""
        self.folder.create()
        submission = Submission.read(self.run)
        uncollected = submission.job if submission else None
        jobs = self.head.jobs.of_run(self.folder.run_id)
        for job in jobs:
            if job.active or (job.name == uncollected and job.status == "SUCCEEDED"):
                self.remember(job.name)
                state = "is still running" if job.active else "has finished"
                self.notes += (f"Attached to this run's job, which {state} on {self.head.tunnel.host}.",)
                return job.name
        if uncollected:
            # The job died, or the head did. Its disk may hold work that never came back.
            self.collect(next((job.name for job in jobs if job.name == uncollected), None))
        return None

    def submit(self, problem_pickle: bytes | None) -> str:
        self.notes += self.head.check_installation(sends_pickle=problem_pickle is not None)
        self.folder.send(problem_pickle)
        command = f"exec {PYTHON} -m shortcut_train.distributed.driver ~/{self.folder.path} --address auto"
        if problem_pickle is not None:
            command += f" --problem ~/{self.folder.problem_path}"
        name = new_job_name(self.folder.run_id)
        self.remember(name)
        self.head.jobs.submit(name, command)
        return name

    def follow(self, name: str) -> None:
        copied_at = 0.0
        copied_trials = 0
        while (job := self.head.jobs.get(name)).active:
            self.show()
            if self.progress.finished != copied_trials or time.monotonic() - copied_at > COPY_SECONDS:
                self.folder.fetch_trials()
                self.folder.fetch_events()
                copied_at = time.monotonic()
                copied_trials = self.progress.finished
            time.sleep(POLL_SECONDS)
        self.collect(name)
        self.show()
        if job.status != "SUCCEEDED":
            raise self.failure(job)

    def stop(self) -> None:
        """Stop the job after Ctrl-C. A second Ctrl-C gives up waiting, and `resume` then fetches what is missing."""
        try:
            # Asked afresh, since Ctrl-C may have come in the middle of submitting.
            for job in self.head.jobs.of_run(self.folder.run_id):
                if job.active:
                    self.note("Stopping the job on the cluster, and copying back what it has done.")
                    self.head.jobs.stop(job.name)
                    self.collect(job.name)
        except RunError as error:
            self.note(f"{error} The job may still be running; `resume` attaches to it.")

    def collect(self, name: str | None) -> None:
        """Fetch all that an ended job left. `name` is None if Ray has forgotten the job."""
        self.folder.fetch_trials()
        self.folder.fetch_events()
        if name is not None:
            with (self.run / LOG_FILE).open("a", encoding="utf-8") as log:
                log.write(self.head.jobs.log(name))
        self.remember(None)

    def remember(self, job: str | None) -> None:
        Submission(str(self.head.cluster.path), job).write(self.run)

    def note(self, line: str) -> None:
        self.notes += (line,)
        self.on_progress(self.as_seen_here())

    def show(self) -> None:
        self.progress = self.folder.progress() or self.progress
        self.on_progress(self.as_seen_here())

    def as_seen_here(self) -> Progress:
        return replace(
            self.progress,
            notes=self.notes + self.progress.notes,
            dashboard=self.head.tunnel.dashboard,
            token_file=self.head.token_file,
        )

    def failure(self, job: Job) -> Exception:
        if job.exit_status == errno.ENOSPC:
            return RunError(f"The disk of {self.head.tunnel.host} is full. Old runs are in ~/{RUNS} there.")
        if self.progress.error and job.status == "FAILED":
            error_type = InputError if self.progress.error_is_input else RunError
            return error_type(self.progress.error)
        last_line = job.message.strip().rpartition("\n")[2].rstrip(".")
        what = "was stopped from elsewhere" if job.status == "STOPPED" else f"failed: {last_line}"
        return RunError(f"The job on {self.head.tunnel.host} {what}. Its log is {self.run / LOG_FILE}.")
