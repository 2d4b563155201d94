"""What the dynamics of kets and that of a density matrix share."""

from abc import abstractmethod

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.series.generator import TermSum
from shortcut_train.physics.systems.quantum.large.dynamics.reach import Reachable
from shortcut_train.physics.systems.quantum.large.dynamics.terms import Terms


class SeriesDynamics(Dynamics):
    """It is `BySeries`. Its states are given as kets (levels, rank), and its operators as weights on a `basis`."""

    terms: Terms

    def __init__(self, reachable: Reachable, goals: ModelGoals, start: Array) -> None:
        self.reachable = reachable
        self.model = reachable.model
        self.goals = goals
        self.start = start[reachable.levels]

    @property
    def generator(self) -> TermSum:
        return self.terms.generator

    @property
    def is_affine(self) -> bool:
        return self.terms.is_affine and not self.model.baths.has_couplings

    def coefficients(self, points: Array) -> Array:
        return self.terms.coefficients(points)

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        raise NotImplementedError("Its integrator sums the series.")

    def resonance(self, controls: Array) -> Array:
        return self.reachable.resonance(controls)

    def populations(self, states: Array) -> Array:
        """(times, levels of the whole system), for `states` (times, size)."""
        whole = np.zeros((len(states), self.model.levels))
        whole[:, self.reachable.levels] = self._reachable_populations(states)
        return whole

    @abstractmethod
    def _reachable_populations(self, states: Array) -> Array: ...

    @abstractmethod
    def matrices(self, decoded: Array) -> Array:
        """(times, reachable, reachable): the density matrices of what `decode` gives."""
