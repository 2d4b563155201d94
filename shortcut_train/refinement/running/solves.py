"""Batches of solves. What a batch returns does not depend on who solves it, or on what a checkpoint held."""

import collections
import contextlib
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from shortcut_train.errors import InputError, RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.refinement.direct import DirectSolver
from shortcut_train.refinement.running.clock import allowing, out_of_time, seconds_left
from shortcut_train.refinement.running.journal import Journal
from shortcut_train.refinement.running.variant import Route, Variant
from shortcut_train.refinement.subproblem import Solution

FAULTS = (InputError, RunError, ArithmeticError, np.linalg.LinAlgError)  # of a problem, and not of this package

Start = tuple[str, Array]  # a name and a protocol
Aim = Callable[[DirectSolver, Array], Solution]  # a method of the solver, with all its arguments but the start


class Found(NamedTuple):
    start: str  # the name of the one that led to it
    solution: Solution


class Answer(NamedTuple):
    position: int  # of the start in its batch
    outcome: Solution | Exception
    complete: bool = True  # False if the time ran out during the solve


@dataclass(frozen=True)
class Order:
    """One solve."""

    position: int
    aim: Aim
    start: Array
    seconds: float

    def carry_out(self, solver: Callable[[], DirectSolver]) -> Answer:
        with allowing(self.seconds) as allowance:
            try:
                solution = self.aim(solver(), self.start)
            except FAULTS as fault:
                return Answer(self.position, fault)
        return Answer(self.position, solution, not allowance.ran_out)


class Workers(Protocol):
    def carry_out(self, route: Route, orders: Iterator[Order]) -> Iterator[Answer]:
        """In any order. An order is taken only when a worker is about to be free for it."""


_current: ContextVar[tuple[Journal, Workers | None] | None] = ContextVar("solving", default=None)


@contextlib.contextmanager
def solving(journal: Journal, workers: Workers | None) -> Iterator[None]:
    """Within this, solves are looked up in the `journal` or added to it, and batches go to the `workers`."""
    token = _current.set((journal, workers))
    try:
        yield
    finally:
        _current.reset(token)


class Solves:
    """The solves of one program."""

    def __init__(self, variant: Variant, seen: Callable[[Solution], None] = lambda _: None) -> None:
        """`seen` is called with each solution as soon as there is one."""
        self.solver = DirectSolver(variant.program)
        self._variant = variant
        self._seen = seen

    def one(self, aim: Aim, start: Array) -> Solution:
        return self.each(aim, [("", start)], at_least_one=True)[0].solution

    def each(
        self,
        aim: Aim,
        starts: Iterable[Start],
        *,
        at_least_one: bool = False,
        ended: Callable[[str], None] | None = None,
        enough: Callable[[Found], bool] = lambda _: False,
    ) -> list[Found]:
        """In the order of the `starts`, up to the first solution that is `enough`, or the first fault.

        Starts for which there is no time are left out, unless there would then be none and `at_least_one` is needed.
        `ended` gets the name of each start when it is solved.
        """
        journal, workers = _current.get() or (Journal(), None)
        number = journal.begin_batch()
        is_alone = isinstance(starts, list) and len(starts) < 2
        unseen = iter(starts)
        taken: list[Start] = []
        outcomes: dict[int, Solution | Exception] = {}

        def note(position: int, outcome: Solution | Exception) -> None:
            outcomes[position] = outcome
            if isinstance(outcome, Solution):
                if ended:
                    ended(taken[position][0])
                self._seen(outcome)

        def orders() -> Iterator[Order]:
            for position, (name, start) in enumerate(unseen):
                taken.append((name, start))
                if recalled := journal.recall((number, position), start, self._variant.program):
                    note(position, recalled)
                elif (at_least_one and position == 0) or not out_of_time():
                    yield Order(position, aim, start, seconds_left())
                else:
                    return

        def is_last(position: int) -> bool:
            outcome = outcomes[position]
            return isinstance(outcome, Exception) or enough(Found(taken[position][0], outcome))

        answers = (order.carry_out(lambda: self.solver) for order in orders())
        route = self._variant.route
        settled = 0  # the starts before this one are solved, and none of them ends the batch
        for position, outcome, complete in (
            answers if is_alone or not (workers and route) else workers.carry_out(route, orders())
        ):
            if not complete:
                out_of_time()
            elif isinstance(outcome, Solution):
                journal.record((number, position), taken[position][1], outcome)
            note(position, outcome)
            while settled in outcomes and not is_last(settled):
                settled += 1
            if settled in outcomes:
                break

        found = []
        for position in sorted(outcomes):
            if is_last(position):  # starts draw random numbers, so those that are left must not depend on the workers
                collections.deque(unseen, maxlen=0)
            if isinstance(outcome := outcomes[position], Exception):
                raise outcome
            found.append(Found(taken[position][0], outcome))
            if is_last(position):
                break
        return found
