"""The head's copy of a run folder: sending it, and bringing back what the driver writes there."""

import json
import os
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

from shortcut_train.distributed.cluster.tunnel import Tunnel
from shortcut_train.errors import InputError, RunError
from shortcut_train.results.atomic import write_bytes
from shortcut_train.results.lock import hold
from shortcut_train.results.progress import PROGRESS_FILE, Progress
from shortcut_train.results.result import awaits_advice
from shortcut_train.results.trial_files import remove_working_files

RUNS = ".shortcut-train/runs"  # in the user's home on the head
FETCH_SECONDS = 120
NEVER_COPIED = ("--exclude=*.lock", "--exclude=.*")


@dataclass(frozen=True)
class HeadFolder:
    tunnel: Tunnel
    run: Path
    run_id: str  # hexadecimal, so the paths below need no quoting

    @property
    def path(self) -> str:
        return f"{RUNS}/{self.run_id}"

    @property
    def problem_path(self) -> str:
        return f"{self.path}.pickle"

    def create(self) -> None:
        self.tunnel.run(f"mkdir -p {self.path}/trials {self.path}/tune", doing="make the run folder")

    def send(self, problem_pickle: bytes | None) -> None:
        """Make the head's copy the same as this machine's, which is the record."""
        doing = "send the run folder"
        # Only what the driver reads: the user may keep anything else beside it.
        wanted = ["/run.json", "/problem.py", "/trials/", "/trials/**"]
        filters = [*NEVER_COPIED, *(f"--include={pattern}" for pattern in wanted), "--exclude=*"]
        arguments = ["--checksum", "--delete", *filters, "./", f"head:{self.path}/"]
        self.tunnel.rsync(arguments, doing=doing, cwd=self.run)
        self.tunnel.run(f"rm -f {self.path}/{PROGRESS_FILE.as_posix()}", doing=doing)
        self.create()
        if problem_pickle is not None:
            self.tunnel.run(f"cat > {self.problem_path}", doing=doing, stdin=problem_pickle)

    def progress(self) -> Progress | None:
        file = f"{self.path}/{PROGRESS_FILE.as_posix()}"
        text = self.tunnel.run(f"test ! -e {file} || cat {file}", doing="read the run's progress")
        with tempfile.TemporaryDirectory() as folder:
            write_bytes(Path(folder) / PROGRESS_FILE, text, durable=False)
            return Progress.read(Path(folder))

    def fetch_trials(self) -> None:
        """Bring back checkpoints and ended trials. Trials that are finished here are left alone."""
        trials = self.run / "trials"
        trials.mkdir(exist_ok=True)
        finished = [result.parent.name for result in trials.glob("*/result.json") if _is_final(result)]
        skipped = "".join(f"/{_literal(name)}/*\n" for name in finished).encode()

        def fetch(target: Path, *filters: str) -> None:
            arguments = [*NEVER_COPIED, "--exclude-from=-", *filters, f"head:{self.path}/trials/", "./"]
            self.tunnel.rsync(arguments, doing="copy results back", cwd=target, stdin=skipped)

        # result.json is written last. Fetching it first, and putting it in place last, means that it
        # never stands beside files that are missing or older than it.
        with tempfile.TemporaryDirectory() as waiting:
            fetch(Path(waiting), "--include=/*/", "--include=/*/result.json", "--exclude=*")
            fetch(trials, "--checksum", "--exclude=result.json")
            for result in Path(waiting).glob("*/result.json"):
                _end_trial(trials / result.parent.name, result)

    def fetch_events(self) -> None:
        """Bring back the TensorBoard events, in place: TensorBoard does not notice a replaced file."""
        tune = self.run / "tune"
        tune.mkdir(exist_ok=True)
        filters = ["--exclude=/ray/", "--include=*/", "--include=events.*", "--exclude=*"]
        try:
            with hold(tune, wait=FETCH_SECONDS):  # `sweep` and `monitor` may both be fetching
                arguments = ["--append", *filters, f"head:{self.path}/tune/", "./"]
                self.tunnel.rsync(arguments, doing="copy learning curves back", cwd=tune)
        except InputError as error:
            raise RunError(f"Could not copy learning curves back. {error}") from None


def _literal(name: str) -> str:
    """Escape `name`, so that within an rsync pattern it matches itself alone."""
    return re.sub(r"[*?[\\]", r"\\\g<0>", name)


def _is_finished(result: Path) -> bool:
    """Whether this result.json is of a finished trial. A failed trial has a result too, but is run again."""
    try:
        return bool(json.loads(result.read_bytes())["status"] != "failed")
    except (ValueError, TypeError, KeyError):
        return False


def _is_final(result: Path) -> bool:
    """Whether it is finished, and not about to be written again with advice."""
    return _is_finished(result) and not awaits_advice(json.loads(result.read_bytes()).get("message"))


def _end_trial(folder: Path, result: Path) -> None:
    if _is_finished(result):
        remove_working_files(folder)
    # rsync does not flush, and after a power cut result.json must not be the only survivor.
    for path in folder.glob("*"):
        with path.open("rb") as file:
            os.fsync(file.fileno())
    write_bytes(folder / result.name, result.read_bytes())
