"""What the replays of feedback share: single trajectories, whose state no controller sees.

They take their rates and forces from the problem's own formulas, and share no arithmetic with a filter.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.plant import Draws, Schedule, Totals
from shortcut_train.physics.control.goals.of_models import ModelGoals


class Trajectories(ABC):
    """An `Evolution` of definite states. A classical reading is a value with noise, and changes nothing."""

    effort = 1.0

    def __init__(self, goals: ModelGoals) -> None:
        self.goals = goals
        self.model = goals.quantities.model
        self.problem = self.model.problem
        self.schedule = Schedule(self.model)

    @abstractmethod
    def mean(self, state: Any, observable: Any, points: Array) -> Array: ...

    def measured(
        self, state: Any, number: int, points: Array, draws: Draws, all_books: bool
    ) -> tuple[Any, Array, Totals]:
        exact = self.mean(state, self.model.observables.measured[number], points)
        return state, exact + self.schedule.noise(number, points) * draws.normal(len(points)), {}

    def innovations(self, before: Any, after: Any, number: int, points: Array) -> Array:
        """There are none, since a definite state is no estimate."""
        return np.zeros((len(points), 0))

    def integrands(self, points: Array) -> dict[str, tuple[Array, Any]]:
        """For each integral, its factor (episodes,) and its observable, if it has one."""
        return {
            name: (np.broadcast_to(integral.integrand(points), len(points)), integral.observable)
            for name, integral in self.goals.quantities.integrals.items()
        }


class Exits(NamedTuple):
    """The jumps that some trajectories can make next. Each array is (trajectories, jumps)."""

    rates: Array
    targets: Array
    gains: Totals  # what each jump adds to the totals


ExitsOf = Callable[[Array, Array], Exits]  # from the numbers of some episodes, and their states


class JumpTrajectories(Trajectories):
    """Gillespie's method. A state is a whole number for each episode."""

    @abstractmethod
    def exits_at(self, points: Array) -> ExitsOf: ...

    def advanced(self, state: Array, points: Array, step: int, draws: Draws, all_books: bool) -> tuple[Array, Totals]:
        exits_of = self.exits_at(points)
        integrands = self.integrands(points)
        totals = {name: np.zeros(len(state)) for name in integrands}
        state = state.copy()
        moving = np.arange(len(state))
        left = np.full(len(state), self.schedule.interval)
        while len(moving):
            exits = exits_of(moving, state[moving])
            with np.errstate(divide="ignore", over="ignore"):
                waits = draws.rng.standard_exponential(len(moving)) / exits.rates.sum(axis=1)
            for name, (factor, observable) in integrands.items():
                values = 1.0 if observable is None else self.mean(state[moving], observable, points[moving])
                totals[name][moving] += np.minimum(waits, left) * factor[moving] * values

            jumping = np.flatnonzero(waits < left)
            chosen = jumping, draws.choice(exits.rates[jumping])
            moving, left = moving[jumping], (left - waits)[jumping]
            state[moving] = exits.targets[chosen]
            for name, gains in exits.gains.items():
                totals.setdefault(name, np.zeros(len(state)))[moving] += gains[chosen]
        return state, totals


def solved(generators: Array, rates: Totals, starts: Array, time: float) -> tuple[Array, Totals]:
    """Solve v' = Gv from `starts` (episodes, n) for that time, and integrate v · each of the `rates` (episodes, n)."""
    episodes, size = starts.shape
    whole = np.zeros((episodes, size + 1, size + 1), dtype=generators.dtype)
    whole[:, :size, :size] = time * generators
    whole[:, :size, size] = starts  # the last column of the exponential is then the time average of v
    exponentials = scipy.linalg.expm(whole)
    averages = exponentials[:, :size, size]
    integrals = {name: time * np.sum(rate * averages, axis=1).real for name, rate in rates.items()}
    return np.matvec(exponentials[:, :size, :size], starts), integrals


def balanced(source: Array, target: Array, rates: Array, count: int) -> Array:
    """The probabilities (count,) at which these jumps leave each state as often as they enter it."""
    gains = scipy.sparse.coo_array((rates / rates.max(), (target, source)), shape=(count, count)).tocsr()
    generator = gains - scipy.sparse.diags_array(gains.sum(axis=0))
    equations = scipy.sparse.vstack([generator[:-1], np.ones((1, count))]).tocsc()
    return scipy.sparse.linalg.spsolve(equations, np.eye(1, count, count - 1)[0]).clip(0)


def drawn_from(probabilities: Array, episodes: int, draws: Draws) -> Array:
    return draws.rng.choice(len(probabilities), episodes, p=probabilities / probabilities.sum())
