"""The states in which a large quantum system begins and is to end, and the dynamics that holds them."""

from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import goals_for
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.quantum.large.dynamics.base import SeriesDynamics
from shortcut_train.physics.systems.quantum.large.dynamics.density import Density
from shortcut_train.physics.systems.quantum.large.dynamics.kets import Kets
from shortcut_train.physics.systems.quantum.large.dynamics.matrices import Matrices
from shortcut_train.physics.systems.quantum.large.dynamics.reach import Reachable
from shortcut_train.physics.systems.quantum.large.dynamics.steady import steady_kets
from shortcut_train.physics.systems.quantum.large.model import LargeModel
from shortcut_train.physics.systems.quantum.large.spectra import gibbs_kets

MOST_LEVELS_OF_A_MATRIX = 128


class Ends:
    """States are kets, (levels, rank). They are found once for each problem."""

    def __init__(self, problem: KnownProblem) -> None:
        self._problem = problem
        self._model = problem.cached(LargeModel)

    @cached_property
    def start(self) -> Array:
        """A problem of gates alone begins with their levels evenly mixed, and a cycle's first guess has all so."""
        model = self._model
        if self._problem.steady_start:
            return self.steady_state(model.points.initial, "initial")
        if model.statement.start is not None:
            return model.statement.start
        levels = next((gate.levels for gate in model.gates.values()), np.arange(model.levels))
        kets = np.zeros((model.levels, len(levels)), dtype=complex)
        kets[levels, np.arange(len(levels))] = len(levels) ** -0.5
        return kets

    @cached_property
    def target(self) -> Array | None:
        if self._problem.steady_target:
            return self.steady_state(self._model.points.final, "final")
        return self._model.statement.target

    def steady_state(self, point: Array, end: str = "initial") -> Array:
        model = self._model
        if beta := model.baths.gibbs_beta(point):
            return gibbs_kets("initial_state" if end == "initial" else "target", model.sparse_hamiltonian(point), beta)
        kets = steady_kets(self._from_anywhere, point)
        if kets is None:
            instead = "an initial_state" if end == "initial" else 'a target, which may be "free"'
            raise BadKey(
                "baths" if self._problem.baths else "collapse",
                f"leave no unique steady state at the {end} controls. Give {instead}. Only if nothing should be "
                "conserved, add a jump that joins the levels that are cut off.",
            )
        return kets

    @cached_property
    def _from_anywhere(self) -> Matrices:
        reachable = Reachable(self._model, [None])
        return Matrices(reachable, goals_for(self._model), np.eye(self._model.levels), Density(reachable, [None]))

    @cached_property
    def _states(self) -> list[Array | None]:
        return [self.start] if self.target is None else [self.start, self.target]

    @cached_property
    def reachable(self) -> Reachable:
        return Reachable(self._model, self._states)

    @cached_property
    def _density(self) -> Density:
        return Density(self.reachable, self._states)

    def dynamics(self, goals: ModelGoals) -> SeriesDynamics:
        """Kets will do for a closed system, unless a target state or an exponential mean needs its density matrix."""
        exponentials = goals.quantities.exponentials
        if not self._model.baths.closed:
            return Matrices(self.reachable, goals, self.start, self._density)
        if self.target is None and not exponentials:
            return Kets(self.reachable, goals, self.start)
        if self.reachable.count <= MOST_LEVELS_OF_A_MATRIX:
            return Matrices(self.reachable, goals, self.start, self._density)
        reached = self.reachable.count
        size = f"at most {MOST_LEVELS_OF_A_MATRIX} levels that the state can reach, and here it reaches {reached:,}"
        if exponentials:
            raise BadKey(f"quantities.{next(iter(exponentials))}.exp_work", f"takes {size}. Use work_variance.")
        advice = 'Use target = "free". Then minimise the work, or maximise the fidelity as a `final` quantity.'
        raise BadKey("target", f"fixes the whole state, which takes {size}. {advice}")
