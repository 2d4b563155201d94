"""A run's note of the cluster that it was last sent to."""

import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path

from shortcut_train.errors import InputError
from shortcut_train.results.atomic import write_json

SUBMISSION_FILE = Path("tune") / "cluster.json"


@dataclass(frozen=True)
class Submission:
    cluster_file: str
    job: str | None  # None once the job has ended and all that it wrote has come back

    def write(self, run: Path) -> None:
        write_json(run / SUBMISSION_FILE, asdict(self))

    @classmethod
    def read(cls, run: Path) -> "Submission | None":
        try:
            submission = cls(**json.loads((run / SUBMISSION_FILE).read_bytes()))
        except (OSError, ValueError, TypeError):
            return None
        return submission if isinstance(submission.cluster_file, str) else None


def read_run_id(run: Path) -> str:
    """The run's name on a cluster. It goes into shell commands, and a run folder may be anyone's."""
    try:
        run_id = json.loads((run / "run.json").read_bytes())["run_id"]
    except (OSError, ValueError, TypeError, KeyError):
        run_id = None
    if not isinstance(run_id, str) or not re.fullmatch(r"[0-9a-f]{1,64}", run_id):
        raise InputError(f"{run / 'run.json'} has no hexadecimal run_id. Restore the file, or start a new run.")
    return run_id
