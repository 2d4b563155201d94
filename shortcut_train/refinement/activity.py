"""What refinement is doing, as a line for whoever waits for it. How many solves are still to come is not known."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass

_SECONDS_APART = 1.0  # between two lines of one stage, and before the first line


@dataclass
class _Activity:
    tell: Callable[[str], None]
    began: float
    told: float
    stage: str = ""
    solves: int = 0
    iterations: int = 0

    def report(self, since: float) -> None:
        """Tell the current line, unless too little time has passed `since` that moment."""
        now = time.monotonic()
        if now - since < _SECONDS_APART:
            return
        self.told = now
        details = f"{now - self.began:.0f} s"
        if self.solves:
            details += f", solves: {self.solves:,}, iterations: {self.iterations:,}"
        self.tell(f"{self.stage} ({details})")


_current: ContextVar[_Activity | None] = ContextVar("activity", default=None)


@contextlib.contextmanager
def reporting(tell: Callable[[str], None] | None) -> Iterator[None]:
    """Within this, `tell` gets a line about once a second, and one for each new stage. Quick work gives none."""
    activity = None
    if tell is not None:
        now = time.monotonic()
        activity = _Activity(tell, began=now, told=now)
    token = _current.set(activity)
    try:
        yield
    finally:
        _current.reset(token)


def begin_stage(stage: str) -> None:
    if activity := _current.get():
        activity.stage = stage
        activity.report(activity.began)


def count_solve() -> None:
    """Count a solve as it begins."""
    if activity := _current.get():
        activity.solves += 1
        activity.report(activity.told)


def count_iteration() -> None:
    if activity := _current.get():
        activity.iterations += 1
        activity.report(activity.told)
