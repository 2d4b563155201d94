"""A program together with the way to it from the trial's problem, by which another process can build the same one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from shortcut_train.physics.control.program import Program
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.optimised import searched
from shortcut_train.physics.systems.catalogue import system_of

# Functions, each with its further arguments. The first takes the problem, and each other what the one before gave.
Route = tuple[tuple[Callable[..., Any], tuple[Any, ...]], ...]


def program_of(problem: ControlledProblem) -> Program:
    return system_of(searched(problem)).program()


OF_THE_TRIAL: Route = ((program_of, ()),)


@dataclass(frozen=True)
class Variant:
    program: Program
    route: Route | None = None  # None if it is solved in this process alone

    @classmethod
    def of(cls, problem: ControlledProblem, route: Route = ()) -> Self:
        """The program of the trial's `problem`, or of the problem that the `route` makes of it."""
        route = (*route, *OF_THE_TRIAL)
        return cls(follow(route, problem), route)

    def then(self, change: Callable[..., Program], *arguments: Any) -> Self:
        """After `change(program, *arguments)`, which must be fit to pickle. It is itself if nothing changes."""
        program = change(self.program, *arguments)
        if program is self.program:
            return self
        return type(self)(program, self.route and (*self.route, (change, arguments)))


def follow(route: Route, problem: ControlledProblem) -> Program:
    reached: Any = problem
    for change, arguments in route:
        reached = change(reached, *arguments)
    return reached
