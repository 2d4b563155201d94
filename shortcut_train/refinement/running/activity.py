"""What refinement is doing and the best that it has found, for whoever waits for it."""

import contextlib
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.refinement.subproblem import Solution, measure


@dataclass(frozen=True, eq=False)
class Standing:
    """The best protocol so far. Its `program` may have fewer steps than the problem, or a rougher model."""

    program: Program
    solution: Solution
    arrives: bool

    @property
    def objective(self) -> float:
        return self.solution.cost * self.program.cost.unit

    @property
    def rank(self) -> tuple[bool, float]:
        """The lower, the better."""
        return not self.arrives, self.solution.cost if self.arrives else self.solution.distance


@dataclass(frozen=True)
class Activity:
    stage: str = ""
    is_silent: bool = False  # whether the stage will tell nothing more until it ends
    seconds: float = 0.0  # since refinement began
    best: Standing | None = None
    starts_done: int = 0
    starts_planned: int = 0
    may_end_sooner: bool = False  # whether the plan is only the most that will be tried


@dataclass
class _Watch:
    tell: Callable[[Activity], None]
    seconds_apart: float
    tolerance: float
    began: float
    told: float
    activity: Activity
    looks_away: bool = False
    has_a_solution: bool = False

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self.told >= self.seconds_apart

    def report(self) -> None:
        self.told = time.monotonic()
        self.tell(replace(self.activity, seconds=self.told - self.began))

    def consider(self, program: Program, solution: Solution, *, final: bool = False) -> None:
        if self.looks_away:
            return
        arrives = solution.distance <= max(self.tolerance, program.accuracy.least_tolerance)
        offered = Standing(program, solution, arrives)
        best = self.activity.best
        if final or best is None or offered.rank < best.rank:
            self.activity = replace(self.activity, best=offered)
        if best is None or self.is_due:
            self.report()


_current: ContextVar[_Watch | None] = ContextVar("watch", default=None)
_iterations: ContextVar[int] = ContextVar("iterations", default=0)


@contextlib.contextmanager
def reporting(tell: Callable[[Activity], None] | None, tolerance: float, seconds_apart: float = 1.0) -> Iterator[None]:
    """Within this, `tell` hears of the first protocol and of each new stage, and else every `seconds_apart`."""
    now = time.monotonic()
    token = _current.set(tell and _Watch(tell, seconds_apart, tolerance, now, now, Activity()))
    try:
        yield
    finally:
        _current.reset(token)


@contextlib.contextmanager
def aside() -> Iterator[None]:
    """The solutions found within this are of another problem or on other steps, and cannot be delivered."""
    watch = _current.get()
    if watch is None or watch.looks_away:
        yield
        return
    watch.looks_away = True
    try:
        yield
    finally:
        watch.looks_away = False


def begin_stage(stage: str, *, is_silent: bool = False) -> None:
    if (watch := _current.get()) and not watch.looks_away:
        watch.activity = replace(watch.activity, stage=stage, is_silent=is_silent)
        watch.report()


def count_starts(done: int, planned: int, *, may_end_sooner: bool) -> None:
    if (watch := _current.get()) and not watch.looks_away:
        watch.activity = replace(
            watch.activity, starts_done=done, starts_planned=planned, may_end_sooner=may_end_sooner
        )


def offer_start(program: Program, protocol: Array) -> None:
    """A protocol to show until a solve has found a better one."""
    if watch := _current.get():
        watch.consider(program, measure(program, protocol))


def offer(program: Program, solution: Solution, *, final: bool = False) -> None:
    """It is shown if it is the best so far, or the `final` result of a search."""
    if watch := _current.get():
        watch.has_a_solution = True
        watch.consider(program, solution, final=final)


def count_iteration(program: Program, protocol: Callable[[], Array]) -> None:
    """A solve may take minutes, so the `protocol` at which the first one stands is shown too."""
    _iterations.set(_iterations.get() + 1)
    if watch := _current.get():
        if watch.is_due and not (watch.has_a_solution or watch.looks_away):
            watch.consider(program, measure(program, program.space.project(protocol())))
        keep_reporting()


def iterations_so_far() -> int:
    """Of all solves in this thread."""
    return _iterations.get()


def keep_reporting() -> None:
    if (watch := _current.get()) and watch.is_due:
        watch.report()
