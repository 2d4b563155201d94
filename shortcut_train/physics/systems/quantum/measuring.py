"""A quantum system under measurements. Its conditional state is a density matrix."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.counting import needs_counting
from shortcut_train.physics.control.feedback.environment import Finer, Loop
from shortcut_train.physics.control.feedback.filter import DIGITS, Filter, as_outcomes, is_far_from, likelihoods
from shortcut_train.physics.control.feedback.plant import Draws, ModelPlant
from shortcut_train.physics.control.feedback.system import MeasuredSystem, filtered_loop, refuse_constant
from shortcut_train.physics.control.system import System
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.pauli import PAULI
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.counting import CountingLevels
from shortcut_train.physics.systems.levels.system import KnownSystem
from shortcut_train.physics.systems.quantum.cut_offs import with_more_levels
from shortcut_train.physics.systems.quantum.hidden import HiddenKets

MOST_MEASURED_LEVELS = 16
_MOST_SHOWN_LEVELS = 6  # up to which a rule sees the whole density matrix
_MIXED_IN = 1e-13  # of the identity, so that a reading which was thought impossible still leaves a state


SystemOf = Callable[[KnownProblem], System]


def measured_quantum(system: System, dense_system_of: SystemOf) -> MeasuredSystem:
    """`dense_system_of` solves another problem with density matrices, whatever its size."""
    if not isinstance(system, KnownSystem) or system.model.levels > MOST_MEASURED_LEVELS:
        raise BadKey(
            "measurements",
            f"need each episode's density matrix, and so take at most {MOST_MEASURED_LEVELS} levels, secular baths, "
            "and quantities that are means of observables. Simplify the system, or write it as a simulator.",
        )
    for number, observable in enumerate(system.model.observables.measured):
        if np.ptp(np.linalg.eigvalsh(observable)) <= 1e-14 * np.abs(observable).max():
            refuse_constant(number, "is a multiple of the identity")
    return MeasuredSystem(system, system.goals, partial(_loop, system, dense_system_of), is_quantum=True)


def _loop(system: KnownSystem, dense_system_of: SystemOf) -> Loop:
    def hidden() -> HiddenKets:
        is_steady = system.problem.steady_start
        return HiddenKets(
            system.goals, system.qutip_model(None).start().full() if is_steady else system.initial_state()
        )

    return filtered_loop(DensityFilter(system), hidden, _with_more_levels(system.problem.original, dense_system_of))


def _with_more_levels(problem: KnownProblem, dense_system_of: SystemOf) -> Finer | None:
    """A rule could exploit the reflection at an oscillator's highest level."""
    larger = with_more_levels(problem)
    if larger is None:
        return None
    try:
        system = cast("KnownSystem", dense_system_of(larger))
    except InputError as error:
        cause = "have an oscillator, whose number of levels is checked under feedback by raising it, and that fails"
        raise BadKey("subsystems", f"{cause}: {error} State all operators and states by the subsystems.") from None
    return Finer(lambda: ModelPlant(DensityFilter(system)), "more levels of each oscillator", "Raise the levels")


class _Eigenbasis(NamedTuple):
    """Of a measured observable. The maps lead from states to the flattened matrices in that basis, and back."""

    outcomes: Array
    there: Array
    back: Array


class DensityFilter(Filter):
    """In the observable's eigenbasis, a reading multiplies ρ_ab by the roots of the likelihoods of a and of b."""

    is_quantum = True

    def __init__(self, system: KnownSystem) -> None:
        model = system.model
        dynamics = system.dynamics
        if needs_counting(system.goals):
            dynamics = CountingLevels(dynamics, system.goals, model)
        super().__init__(system.goals, dynamics, dynamics.encode(system.initial_state()))
        self.effort = max(1, model.levels**4 / (64 if model.baths.closed else 16))
        self._levels = model.levels
        self._weights = model.weights
        self._energies = np.array([dynamics.observable(term) for term in (model.fixed_hamiltonian, *model.operators)])
        self._bases = [self._eigenbasis(observable) for observable in model.observables.measured]
        shown = _operators_shown(system)
        self._names = list(shown)
        self._shown = np.transpose([dynamics.observable(operator) for operator in shown.values()])

    def _eigenbasis(self, observable: Array) -> _Eigenbasis:
        values, vectors = np.linalg.eigh(observable)
        matrices = vectors.conj().T @ self.dynamics.decode(np.eye(self.dynamics.size)) @ vectors
        there = matrices.reshape(len(matrices), -1)
        return _Eigenbasis(as_outcomes(values), there, np.linalg.pinv(there))

    def sample(self, states: Array, number: int, points: Array, draws: Draws) -> Array:
        outcomes, there, _ = self._bases[number]
        populations = states @ there[:, :: self._levels + 1].real
        return outcomes[draws.choice(populations.clip(0))] + self.schedule.noise(number, points) * draws.normal(
            len(states)
        )

    def conditioned(self, states: Array, number: int, readings: Array, points: Array) -> Array:
        outcomes, there, back = self._bases[number]
        roots = np.sqrt(likelihoods(outcomes, readings, self.schedule.noise(number, points)))
        matrices = states @ there + _MIXED_IN * np.eye(self._levels).ravel()
        matrices *= (roots[:, :, None] * roots[:, None]).reshape(len(states), -1)
        return (matrices @ back).real / matrices[:, :: self._levels + 1].real.sum(axis=1, keepdims=True)

    def is_impossible(self, states: Array, number: int, readings: Array, points: Array) -> Array:
        return is_far_from(self._bases[number].outcomes, readings, self.schedule.noise(number, points))

    def disturbance(self, states: Array, number: int, points: Array) -> Array:
        """In the mean over the readings, ρ_ab is multiplied by exp(−(a − b)² / 8σ²)."""
        outcomes, there, back = self._bases[number]
        noise = np.maximum(self.schedule.noise(number, points), 1e-12 * np.ptp(outcomes))
        exponents = np.subtract.outer(outcomes, outcomes).ravel() ** 2 / (-8 * noise[:, None] ** 2)
        return self.energy(((states @ there * np.expm1(exponents)) @ back).real, points)

    def energy(self, state: Array, points: Array) -> Array:
        means = state @ self._energies.T
        return means[:, 0] + np.vecdot(means[:, 1:], self._weights(points))

    def mean(self, state: Array, observable: Any, points: Array) -> Array:
        return state @ self.dynamics.observable(observable)

    def summary(self, states: Array) -> Array:
        return (states @ self._shown).round(DIGITS)

    @property
    def summary_names(self) -> list[str]:
        return self._names


def _operators_shown(system: KnownSystem) -> dict[str, Array]:
    """By their names, the operators whose means a rule sees. They are of order 1."""
    model = system.model
    if model.levels == 2:
        return {f"mean of {name}": PAULI[name] for name in "ZXY"}
    units = np.eye(model.levels)
    shown = {f"population of level {level}": np.diag(units[level]) for level in range(1, model.levels)}
    if model.levels <= _MOST_SHOWN_LEVELS:
        for row, column in zip(*np.triu_indices(model.levels, 1), strict=True):
            element = np.outer(units[column], units[row])
            shown[f"Re ρ[{row}, {column}]"] = (element + element.T) / 2
            shown[f"Im ρ[{row}, {column}]"] = (element - element.T) / 2j
        return shown

    terms = {f"observable {number}": matrix for number, matrix in enumerate(model.observables.measured)}
    terms |= {f"term {number}": matrix for number, matrix in enumerate(model.operators)}
    rates = {
        f"rate of {name}": 1j * (model.fixed_hamiltonian @ term - term @ model.fixed_hamiltonian)
        for name, term in terms.items()
    }
    return shown | {
        f"scaled {name}": matrix / np.abs(matrix).max() for name, matrix in (terms | rates).items() if matrix.any()
    }
