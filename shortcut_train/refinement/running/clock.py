"""The time that refinement may take. Without a limit, nothing here depends on the clock."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

_GRACE = 0.15  # the share by which the whole allowance may be exceeded to make a protocol fit for delivery


@dataclass
class _Stopwatch:
    started: float | None
    overdue_at: float

    @property
    def seconds(self) -> float:
        return 0.0 if self.started is None else time.monotonic() - self.started


@dataclass
class Allowance:
    stopwatch: _Stopwatch  # shared by all that lie within one another
    began: float
    deadline: float
    ran_out: bool = False  # whether some work was left undone for want of time

    @property
    def seconds_used(self) -> float:
        return self.stopwatch.seconds - self.began


_current: ContextVar[Allowance | None] = ContextVar("allowance", default=None)


@contextlib.contextmanager
def allowing(seconds: float, *, stopped: bool = False) -> Iterator[Allowance]:
    """The work within this is to end after so many seconds, which may be infinitely many.

    If the clock is `stopped`, it waits for `start_the_clock`. A resumed search needs that to catch up, however little
    time is left, or it would lose what it had found.
    """
    outer = _current.get()
    stopwatch = outer.stopwatch if outer else _Stopwatch(None if stopped else time.monotonic(), (1 + _GRACE) * seconds)
    now = stopwatch.seconds
    allowance = Allowance(stopwatch, now, min(now + seconds, outer.deadline if outer else math.inf))
    token = _current.set(allowance)
    try:
        yield allowance
    finally:
        _current.reset(token)
        if outer is not None:
            outer.ran_out |= allowance.ran_out


def allowing_a_share(share: float = 1.0) -> contextlib.AbstractContextManager[Allowance]:
    """The work within this may take that `share` of the time which is left."""
    return allowing(share * seconds_left())


def start_the_clock() -> None:
    if (allowance := _current.get()) and allowance.stopwatch.started is None:
        allowance.stopwatch.started = time.monotonic()


def seconds_left() -> float:
    allowance = _current.get()
    return math.inf if allowance is None else allowance.deadline - allowance.stopwatch.seconds


def out_of_time() -> bool:
    """Ask this only before work that would then be left undone, since a yes is recorded."""
    allowance = _current.get()
    if allowance is None or allowance.stopwatch.started is None or seconds_left() > 0:
        return False
    allowance.ran_out = True
    return True


def is_overdue() -> bool:
    """Whether the time has run out so long ago that even the last touches must be left undone."""
    allowance = _current.get()
    return allowance is not None and allowance.stopwatch.seconds > allowance.stopwatch.overdue_at and out_of_time()
