"""How far a run has got. The process that trains writes it, and the command that waits reads it."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

from shortcut_train.results.atomic import write_json

PROGRESS_FILE = Path("tune") / "progress.json"


@dataclass(frozen=True)
class Progress:
    total: int = 0
    finished: int = 0
    fraction: float = 0.0  # of all the work, running trials included
    running: tuple[str, ...] = ()  # a line for each running trial
    notes: tuple[str, ...] = ()  # lines for the user; a display prints each of them once
    dashboard: str | None = None  # the Ray dashboard, as the driver's own machine sees it
    token_file: str | None = None  # where that machine keeps the dashboard's token
    error: str | None = None  # why the driver gave up
    error_is_input: bool = False  # whether the cause was what the user asked for

    def write(self, run: Path) -> None:
        write_json(run / PROGRESS_FILE, asdict(self), durable=False)

    @classmethod
    def read(cls, run: Path) -> "Progress | None":
        try:
            fields = json.loads((run / PROGRESS_FILE).read_text(encoding="utf-8"))
            return cls(**fields | {"running": tuple(fields["running"]), "notes": tuple(fields["notes"])})
        except (OSError, ValueError, TypeError, KeyError):
            return None


OnProgress = Callable[[Progress], None]
