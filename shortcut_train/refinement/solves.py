"""Batches of solves. What a batch returns does not depend on who solves it, or on what a checkpoint held."""

import collections
import contextlib
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from shortcut_train.errors import InputError, RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.refinement.direct import DirectSolver
from shortcut_train.refinement.running.activity import iterations_so_far
from shortcut_train.refinement.running.clock import allowing, out_of_time, seconds_left, start_the_clock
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
        before = iterations_so_far()
        with allowing(self.seconds) as allowance:
            try:
                solution = self.aim(solver(), self.start)
            except FAULTS as fault:
                return Answer(self.position, fault)
        solution = replace(solution, iterations=iterations_so_far() - before)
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
        self.iterations = 0  # of the solutions that have been returned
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
        batch = _Batch(self._variant.program, starts, journal, self._seen, ended, enough)
        orders = batch.orders(aim, at_least_one=at_least_one)
        is_alone = isinstance(starts, list) and len(starts) < 2
        if workers and self._variant.route and not is_alone:
            answers = workers.carry_out(self._variant.route, orders)
        else:
            answers = (order.carry_out(lambda: self.solver) for order in orders)
        for answer in answers:
            batch.take(answer)
            if batch.has_ended_early():
                break
        found = batch.found()
        self.iterations += sum(solution.iterations for _, solution in found)
        return found


class _Batch:
    """Its answers may come in any order. It ends as it would if they came one after another."""

    def __init__(
        self,
        program: Program,
        starts: Iterable[Start],
        journal: Journal,
        seen: Callable[[Solution], None],
        ended: Callable[[str], None] | None,
        enough: Callable[[Found], bool],
    ) -> None:
        self._program = program
        self._waiting = iter(starts)
        self._journal = journal
        self._number = journal.begin_batch()
        self._seen = seen
        self._ended = ended
        self._enough = enough
        self._taken: list[Start] = []
        self._outcomes: dict[int, Solution | Exception] = {}
        self._next = 0  # the starts before this one are solved, and none of them ends the batch

    def orders(self, aim: Aim, *, at_least_one: bool) -> Iterator[Order]:
        """For the starts that the journal lacks."""
        for position, (name, start) in enumerate(self._waiting):
            self._taken.append((name, start))
            place = self._number, position
            if recalled := self._journal.recall(place, start, self._program):
                self._note(position, recalled)
                continue
            start_the_clock()
            if (at_least_one and position == 0) or not out_of_time():
                yield Order(position, aim, start, seconds_left())
            elif not self._journal.holds_later_than(place):
                return

    def take(self, answer: Answer) -> None:
        position, outcome, complete = answer
        if not complete:
            out_of_time()  # which records it in this process too
        elif isinstance(outcome, Solution):
            self._journal.record((self._number, position), self._taken[position][1], outcome)
        self._note(position, outcome)

    def _note(self, position: int, outcome: Solution | Exception) -> None:
        self._outcomes[position] = outcome
        if isinstance(outcome, Solution):
            if self._ended:
                self._ended(self._taken[position][0])
            self._seen(outcome)

    def _is_last(self, position: int) -> bool:
        outcome = self._outcomes[position]
        return isinstance(outcome, Exception) or self._enough(Found(self._taken[position][0], outcome))

    def has_ended_early(self) -> bool:
        while self._next in self._outcomes and not self._is_last(self._next):
            self._next += 1
        return self._next in self._outcomes

    def found(self) -> list[Found]:
        found = []
        for position, outcome in sorted(self._outcomes.items()):
            if is_last := self._is_last(position):
                # Starts draw random numbers, so how many have been drawn must not depend on the workers.
                collections.deque(self._waiting, maxlen=0)
            if isinstance(outcome, Exception):
                raise outcome
            found.append(Found(self._taken[position][0], outcome))
            if is_last:
                break
        return found
