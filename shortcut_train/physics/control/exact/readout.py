"""A problem's quantities at an end, which is a final state followed by its flows: (..., width).

Each is a simple function of a few readings: the entropy of the state, and others that are linear in the end.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.counting import Counting
from shortcut_train.physics.control.exact.states import Physics
from shortcut_train.physics.control.exact.tilts import carried_over_of, second_moment_of
from shortcut_train.physics.control.goals.of_models import statistics_of, uses
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, FORCE_WORK, HEAT, total_of
from shortcut_train.physics.numerics.jets import Jet
from shortcut_train.physics.numerics.tangents import Tangents

Linear = tuple[Array, float]  # a reading's weights on the end, and its constant
_FLOW = "entropy flow"  # a reading that is no total itself. A user's name has no space in it


class Readout(ABC):
    def __init__(self, system: Physics, dynamics: Dynamics, start: Array) -> None:
        self.goals = system.goals
        self._system = system
        self._dynamics = dynamics
        self._start = start
        self._exponents: dict[str, float] = {}  # of the constant factor on each exponential mean
        self._statistics = statistics_of(self.goals)
        linear = self._linear_readings()
        self._names = list(linear)
        self._constants = np.array([constant for _, constant in linear.values()])
        self._weights = np.reshape([weights for weights, _ in linear.values()], (-1, dynamics.width)).T
        self._has_entropy = self._reads_entropy()
        self._start_entropy = float(dynamics.entropy(start)) if self._has_entropy else 0.0
        self._last: tuple[bytes, dict[str, Any]] = b"", {}

    @abstractmethod
    def _reads_entropy(self) -> bool:
        """Whether a quantity that is used depends on the entropy of the final state."""

    @abstractmethod
    def _work(self) -> Linear: ...

    @abstractmethod
    def _moments(self, name: str) -> dict[str, Linear]:
        """The readings from which that variance follows, by the names of its flows."""

    def _exponential(self, name: str) -> Linear:
        """The reading of that exponential mean, less its factor in `_exponents`."""
        raise NotImplementedError

    def _flow(self, name: str, factor: float = 1.0) -> Array:
        return np.append(np.zeros(self._dynamics.size), self._dynamics.flows.weights({name: factor}))

    def _state(self, vector: Array) -> Array:
        return np.append(vector, np.zeros(self._dynamics.width - len(vector)))

    def _linear_readings(self) -> dict[str, Linear]:
        system = self._system
        dynamics = self._dynamics
        model = self._system.model
        quantities = self.goals.quantities
        work = self._work()
        readings = {"work": work, "control_work": (work[0] - self._flow(FORCE_WORK, 1 / model.beta_scale), work[1])}
        flows = {"heat": self._flow(HEAT)} | {
            name: self._flow(name if dynamics.flows.bath_heats else HEAT) for name in model.baths.heat_names
        }
        for name in (*quantities.integrals, *self._statistics.means, "displacement"):
            flows[name] = self._flow(total_of(name), quantities.total_unit(name))
        for name, observable in quantities.finals.items():
            if total_of(name) in dynamics.flows.further:  # it is not linear in the state, so the dynamics reads it off
                flows[name] = self._flow(total_of(name))
            else:
                flows[name] = self._state(dynamics.observable(system.operator(observable)))
        readings |= {name: (weights, 0.0) for name, weights in flows.items()}
        readings = {name: reading for name, reading in readings.items() if uses(self.goals, name)}
        if uses(self.goals, "entropy_production"):
            readings[_FLOW] = self._flow(ENTROPY_FLOW), 0.0
        for name in self._statistics.variances:
            readings |= self._moments(name)
        return readings | {name: self._exponential(name) for name in self._statistics.exponentials}

    def _quantities(self, entropy: Any, linear: list[Any]) -> dict[str, Any]:
        totals = dict(zip(self._names, linear, strict=True))
        if _FLOW in totals:
            totals["entropy_production"] = entropy - self._start_entropy - totals.pop(_FLOW)
        with np.errstate(all="ignore"):
            for name in self._statistics.variances:
                mean = totals.pop(total_of(name))
                carried_over = totals.pop(carried_over_of(name), 0.0)
                variance = totals.pop(second_moment_of(name)) - mean * (mean + 2 * carried_over)
                # Rounding may undercut 0, and a large error of that sign must not pass for a small variance.
                totals[name] = np.abs(variance) * self.goals.quantities.total_unit(name)
            for name, exponent in self._exponents.items():  # one that errors have made negative is no number
                totals[name] = np.exp(np.log(totals[name]) + exponent)
            return self.goals.quantities.from_totals(totals)

    def values(self, ends: Array) -> dict[str, Array]:
        """The values of the quantities that the problem uses."""
        entropy = self._dynamics.entropy(ends[..., : self._dynamics.size]) if self._has_entropy else 0.0
        linear = ends @ self._weights + self._constants
        return self._quantities(entropy, [linear[..., index] for index in range(len(self._names))])

    def expanded(self, function: Callable[[Mapping[str, Any]], Any], end: Array) -> Jet:
        """A `function` of the quantities, with its derivatives by the entropy and then by each linear reading."""
        with np.errstate(all="ignore"):
            if self._last[0] != end.tobytes():
                entropy = self._dynamics.entropy(end[: self._dynamics.size]) if self._has_entropy else 0.0
                first, *linear = Jet.variables(np.append(entropy, end @ self._weights + self._constants))
                self._last = end.tobytes(), self._quantities(first if self._has_entropy else 0.0, linear)
            jet = function(self._last[1])
        if isinstance(jet, Jet) and np.isfinite(jet.hessian.sum() + jet.gradient.sum() + jet.value):
            return jet
        count = 1 + len(self._names)  # where the formula is flat, or means nothing
        return Jet(np.float64(0), np.zeros(count), np.zeros((count, count)))

    def gradient(self, jet: Jet, end: Array) -> Array:
        gradient = self._weights @ jet.gradient[1:]
        if jet.gradient[0]:
            gradient[: self._dynamics.size] += jet.gradient[0] * self._dynamics.entropy_gradient(
                end[: self._dynamics.size]
            )
        return gradient

    def hessian(self, by_reading: Array, hessian: Array, along: Tangents) -> Array:
        """From a gradient and a Hessian by the readings, the Hessian by the coordinates of `along` and the flows."""
        size = self._dynamics.size
        state = along.path[-1, : self._dynamics.size]
        if not (by_reading[0] or hessian.any()):  # it is linear in the end
            return np.zeros((size if along.basis is None else len(along.basis),) * 2)
        slopes = np.column_stack([np.zeros(len(self._weights)), self._weights])
        if hessian[0].any():
            slopes[:size, 0] = self._dynamics.entropy_gradient(state)
        if along.basis is not None:
            slopes = np.vstack([along.basis @ slopes[:size], slopes[size:]])
        whole = slopes @ hessian @ slopes.T
        count = len(slopes) - len(self._dynamics.flows)
        if by_reading[0]:
            whole[:count, :count] += by_reading[0] * self._dynamics.entropy_hessian(state, along.basis)
        return whole if hessian.any() else whole[:count, :count]


class TwoEndsReadout(Readout):
    """The work is W = ΔE − Q, with the energies at the initial and the final controls."""

    def _reads_entropy(self) -> bool:
        return uses(self.goals, "entropy_production")

    def _work(self) -> Linear:
        points = self._system.model.points
        first = self._dynamics.observable(self._system.energy_at(points.initial))
        last = self._dynamics.observable(self._system.energy_at(points.final))
        return self._flow(HEAT, -1) + self._state(last), -float(first @ self._start)

    @cached_property
    def _energies(self) -> list[Array]:
        """At the initial and the final controls."""
        return [self._system.energy_at(point) for point in self._system.model.points.ends]

    def _moments(self, name: str) -> dict[str, Linear]:
        """The energy at each end is counted from its mean in the initial state, which keeps the moments small."""
        dynamics = self._dynamics
        if not isinstance(dynamics, Counting):  # it reads both moments off its own state
            return {flow: (self._flow(flow), 0.0) for flow in (total_of(name), second_moment_of(name))}
        copy, tally = dynamics.tilts.first_moments[name]
        first, last = (tally.stored * energy for energy in self._energies)
        first_mean, last_mean = (float(dynamics.observable(energy) @ self._start) for energy in (first, last))
        final = dynamics.base.observable(last) - last_mean * dynamics.base.trace
        square = dynamics.squared(last, last_mean) + dynamics.in_copy(copy, 2 * final)
        at_the_start = float(dynamics.squared(first, first_mean) @ self._start)
        return {
            total_of(name): (self._state(final) + self._flow(total_of(name)), 0.0),
            second_moment_of(name): (self._state(square) + self._flow(second_moment_of(name)), at_the_start),
        }

    def _exponential(self, name: str) -> Linear:
        dynamics = self._dynamics
        if total_of(name) in dynamics.flows.further:  # it follows from no copy of the state
            self._exponents[name] = np.log(self.goals.quantities.total_unit(name))
            return self._flow(total_of(name)), 0.0
        assert isinstance(dynamics, Counting)
        copy, tally = dynamics.tilts.tilted[name]
        (_, first), (vector, last) = (
            dynamics.weighted(tally.stored, energy, dynamics.base.trace) for energy in self._energies
        )
        self._exponents[name] = tally.stored * (last - first)
        return self._state(dynamics.in_copy(copy, vector)), 0.0


class CycleReadout(Readout):
    """The state comes back, so neither its entropy nor its energy changes, and W = −Q."""

    def _reads_entropy(self) -> bool:
        return False

    def _work(self) -> Linear:
        return self._flow(HEAT, -1), 0.0

    def _moments(self, name: str) -> dict[str, Linear]:
        flows = (total_of(name), second_moment_of(name), carried_over_of(name))
        return {flow: (self._flow(flow), 0.0) for flow in flows}
