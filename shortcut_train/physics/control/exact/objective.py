"""The cost of an end, which is a final state followed by its flows: (..., width)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.readout import Readout
from shortcut_train.physics.control.exact.states import Physics
from shortcut_train.physics.control.goals.goals import excesses_of
from shortcut_train.physics.control.goals.least import finest_share, least_cost
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, HEAT, total_of
from shortcut_train.physics.numerics.jets import Jet
from shortcut_train.physics.numerics.tangents import Tangents

_SOME_COST = 1e-3  # stands in for Σ where there is none
WORST = 1e9  # the cost of a protocol for which a formula means nothing
MEANINGLESS = 1e-4 * WORST  # a cost or an excess, even if only a light member of an ensemble has the worst


class Objective(ABC):
    unit = 1.0  # the objective that a cost of 1 stands for
    least = -np.inf  # the cost that no protocol can beat
    finest = 1.0  # the size of the cost's least weighty term
    idle = np.inf  # the cost of a cycle in which nothing flows
    additive = True  # whether each step has a cost of its own

    def __init__(self, system: Physics, dynamics: Dynamics, start: Array) -> None:
        self.system = system
        self.model = system.model
        self.problem = system.model.problem
        self.dynamics = dynamics
        self._start_entropy = dynamics.entropy(start)
        self._start_energy = dynamics.observable(system.energy_at(self.model.points.initial)) @ start
        self._final_energy = dynamics.observable(system.energy_at(self.model.points.final))

    def entropy_production(self, ends: Array) -> Array:
        """Σ = ΔS − Σ_b β_b Q_b. It is taken as 0 where it is not defined."""
        if not self.model.produces_entropy:
            return np.zeros(ends.shape[:-1])
        change = self.dynamics.entropy(ends[..., : self.dynamics.size]) - self._start_entropy
        return change - self.dynamics.flows.read(ends, ENTROPY_FLOW)

    def work(self, ends: Array) -> Array:
        """W = ΔE − Q, were the controls to jump to their final values now."""
        change = ends[..., : self.dynamics.size] @ self._final_energy - self._start_energy
        return change - self.dynamics.flows.read(ends, HEAT)

    @abstractmethod
    def cost(self, ends: Array, produced: Array | None = None) -> Array:
        """`produced` is their entropy production, if that is known already."""

    @abstractmethod
    def gradient(self, end: Array) -> Array: ...

    def hessian(self, along: Tangents) -> Array:
        """By the coordinates of the final state, and also by the flows unless the cost is linear in those."""
        return np.zeros((self.dynamics.size if along.basis is None else len(along.basis),) * 2)

    def dissipation(self, end: Array) -> float:
        """The part of the cost that is waste."""
        reversible = self.system.reversible_objective()
        waste = self.entropy_production(end) if reversible is None else self.cost(end) - reversible / self.unit
        return abs(float(waste))

    def scale(self, cost: float, produced: float) -> float:
        """What a large change of this cost would be."""
        return abs(produced) if self.model.produces_entropy else abs(cost) + _SOME_COST

    def negligible(self, plain_end: Callable[[], Array]) -> float:
        """A cost too small to strive for. `plain_end` gives the end of the plainest protocol."""
        return 0.0


class EntropyProduction(Objective):
    least = 0.0

    def cost(self, ends: Array, produced: Array | None = None) -> Array:
        return self.entropy_production(ends) if produced is None else produced

    def gradient(self, end: Array) -> Array:
        by_state = self.dynamics.entropy_gradient(end[: self.dynamics.size])
        return np.append(by_state, self.dynamics.flows.weights({ENTROPY_FLOW: -1}))

    def hessian(self, along: Tangents) -> Array:
        return self.dynamics.entropy_hessian(along.path[-1, : self.dynamics.size], along.basis)


class Work(Objective):
    """The cost is βW."""

    def __init__(self, system: Physics, dynamics: Dynamics, start: Array) -> None:
        super().__init__(system, dynamics, start)
        self.unit = 1 / self.model.beta_scale

    def cost(self, ends: Array, produced: Array | None = None) -> Array:
        return self.model.beta_scale * self.work(ends)

    def gradient(self, end: Array) -> Array:
        return self.model.beta_scale * np.append(self._final_energy, self.dynamics.flows.weights({HEAT: -1}))


class AnyFormula(Objective):
    """The cost is the objective's formula over its unit, which is below 0 if the formula is maximised."""

    additive = False

    def __init__(self, system: Physics, dynamics: Dynamics, start: Array, readout: Readout) -> None:
        super().__init__(system, dynamics, start)
        self._readout = readout
        self._goals = system.goals
        self._last: tuple[bytes, Jet] | None = None
        self.unit = self._goals.cost_unit
        self.least = self._least()
        self.finest = finest_share(self._goals)

    def _least(self) -> float:
        return least_cost(self._goals)

    def _of_quantities(self, values: Mapping[str, Any]) -> Any:
        return self._goals.value_of(self._goals.objective, values) / self.unit

    def cost(self, ends: Array, produced: Array | None = None) -> Array:
        costs = self._of_quantities(self._readout.values(ends))
        return np.where(np.isfinite(costs), costs, WORST)

    def gradient(self, end: Array) -> Array:
        return self._readout.gradient(self._expanded(end), end)

    def _expanded(self, end: Array) -> Jet:
        """The Hessian is asked for at the same end as the gradient."""
        if self._last is None or self._last[0] != end.tobytes():
            self._last = end.tobytes(), self._readout.expanded(self._of_quantities, end)
        return self._last[1]

    def hessian(self, along: Tangents) -> Array:
        jet = self._expanded(along.path[-1])
        return self._readout.hessian(jet.gradient, jet.hessian, along)

    def dissipation(self, end: Array) -> float:
        return self.scale(float(self.cost(end)), float(self.entropy_production(end)))

    def scale(self, cost: float, produced: float) -> float:
        """The cost may happen to be near 0, and the entropy production need have nothing to do with it."""
        floor = 0.01 * min(abs(produced), 1) if self.model.produces_entropy else _SOME_COST
        return abs(cost) + floor * self.finest


class CycleFormula(AnyFormula):
    """The state comes back, so ΔS = 0."""

    def __init__(self, system: Physics, dynamics: Dynamics, start: Array, readout: Readout) -> None:
        super().__init__(system, dynamics, start, readout)
        idle = np.append(np.zeros(dynamics.size), dynamics.flows.weights({total_of("duration"): 1}))
        excesses = np.array(excesses_of(self._goals, readout.values(idle)), dtype=float)
        self.idle = float(super().cost(idle)) if self._goals.side_conditions.shortfall(excesses) == 0 else WORST

    def _least(self) -> float:
        return -np.inf

    def cost(self, ends: Array, produced: Array | None = None) -> Array:
        return np.where(self.dynamics.admissible(ends), super().cost(ends), WORST)

    def entropy_production(self, ends: Array) -> Array:
        return -self.dynamics.flows.read(ends, ENTROPY_FLOW) * self.model.produces_entropy

    def dissipation(self, end: Array) -> float:
        return abs(float(self.cost(end))) + 0.01 * abs(float(self.entropy_production(end)))

    def scale(self, cost: float, produced: float) -> float:
        return abs(produced) + abs(cost)

    def negligible(self, plain_end: Callable[[], Array]) -> float:
        end = plain_end()
        return 1e-7 * min(abs(float(self.cost(end))), abs(float(self.entropy_production(end)))) + 1e-13
