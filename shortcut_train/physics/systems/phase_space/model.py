"""What Langevin equations and the oscillator share: variables, formulas of those, and typical states."""

import itertools
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.phase_space.linear import Gaussian, LinearTerms

if TYPE_CHECKING:  # SymPy takes half a second to load
    from shortcut_train.physics.systems.phase_space.symbols import Symbols

TYPICAL = 1024  # states that stand for a distribution, where only its scale matters
_STAIRS = 4  # of a thermodynamic integration
_FAR_OUT = 10.0  # times their spread, at which observables are taken to have their extremes


class PhaseSpaceModel(Model):
    """States are arrays (variables, ...). A quadratic form is in ẑ = (1, z − origin), and has the batch last."""

    @property
    def variables(self) -> tuple[str, ...]:
        """As observables name them."""
        raise NotImplementedError

    @property
    def symbols(self) -> "Symbols":
        raise NotImplementedError

    @property
    def has_inertia(self) -> bool:
        return True

    def masses_at(self, points: Array) -> Array:
        """(variables, ...): what each entry of a state is divided by to give the variable of that name."""
        return np.ones((len(self.variables), *points.shape[:-1]))

    @property
    def waiting_time(self) -> float:
        return 0.0

    def _observable(self, key: str, given: Any) -> Expression:
        return Expression(key, given, self.problem.scope, variables=self.variables)

    def _reading_formulas(self) -> list[Expression]:
        return list(self.observables.by_key.values())

    def values_of(self, formulas: list[Expression], states: Array, points: Array) -> Array:
        """(formulas, ...)."""
        return self.symbols.functions(*map(self.symbols.of, formulas))(states, points, self.problem.scope)

    def energies(self, states: Array, points: Array) -> Array:
        raise NotImplementedError

    # Where the equations are linear

    def linear_terms(self, points: Array, origin: Array) -> LinearTerms:
        """At `points` (batch, p)."""
        raise NotImplementedError

    def energy_form(self, points: Array, origin: Array) -> Array:
        raise NotImplementedError

    def form_of(self, observable: Expression, points: Array, origin: Array) -> Array:
        return self._form(self.symbols.of(observable), points, origin)

    def _form(self, expression: Any, points: Array, origin: Array) -> Array:
        entries = self.symbols.quadratic_form(expression)(origin, points, self.problem.scope)
        return entries.reshape(len(origin) + 1, len(origin) + 1, *points.shape[:-1])

    def steady_gaussian(self, point: Array) -> Gaussian | None:
        """None if there is no steady state."""
        raise NotImplementedError

    @cached_property
    def stated_gaussian(self) -> Gaussian | None:
        """The `initial_state`, if the problem states one and that is Gaussian."""
        raise NotImplementedError

    # Scales

    @cached_property
    def typical_start(self) -> Array | None:
        """(variables, TYPICAL), roughly from the initial state. None if that is a steady state which does not exist."""
        if self.stated_gaussian:
            return self.stated_gaussian.sample(TYPICAL, np.random.default_rng(0))
        return self.typical_states(self.points.initial)

    def typical_states(self, point: Array) -> Array | None:
        """(variables, TYPICAL), roughly from the steady state at `point`. None if there is none."""
        steady = self.steady_gaussian(point)
        return steady.sample(TYPICAL, np.random.default_rng(0)) if steady else None

    @cached_property
    def _at_the_ends(self) -> list[Array]:
        """Typical states of the start, and then of the steady state at the final point, where there are any."""
        ends = (self.typical_start, self.typical_states(self.points.final))
        return [states for states in ends if states is not None]

    def scales_of(self, observables: list[Expression], wanted: Array) -> ConditionScales:
        if not observables:
            return ConditionScales(wanted, wanted, wanted)
        ends = self._at_the_ends
        centre = ends[0].mean(axis=1, keepdims=True)
        states = np.hstack([*ends, centre, centre + _FAR_OUT * (ends[0] - centre)])
        values = self.values_of(observables, states, self.points.final)
        for observable, row in zip(observables, values, strict=True):
            if not np.isfinite(row[:TYPICAL]).all():
                raise BadKey(observable.key, "is not a finite number in some states of the start. Mend the formula.")
        weights = np.arange(states.shape[1]) // TYPICAL == np.arange(len(ends))[:, None]
        values = np.where(np.isfinite(values), values, values[:, :1])
        return ConditionScales.of_distributions(wanted, values, weights / TYPICAL)

    def free_energy_change(self, beta: float) -> float:
        """By thermodynamic integration along a straight path. The start stands in for a missing steady state."""
        first, last = self.points.ends
        knots = first + np.linspace(0, 1, _STAIRS + 1)[:, None] * (last - first)
        change = 0.0
        for before, after in itertools.pairwise(knots):
            steady = self.typical_states((before + after) / 2)
            states = self.typical_start if steady is None else steady
            assert states is not None
            change += float(np.nan_to_num(np.mean(self.energies(states, after) - self.energies(states, before))))
        return change

    def _energy_changes(self, path: Array) -> Array:
        states = self.typical_states(path[0])
        if (
            states is None and self.problem.initial_state is not None and not self.problem.stationary
        ):  # whose start needs the range
            states = self.typical_start
        if states is None:
            return np.zeros(len(path) - 1)
        return np.nan_to_num(self._changes_felt(states[:, None, : TYPICAL // 4], path[:, None]))

    def _changes_felt(self, states: Array, path: Array) -> Array:
        """`states` are (variables, 1, samples), and `path` is (points, 1, p)."""
        with np.errstate(all="ignore"):
            return np.diff(self.energies(states, path), axis=0).std(axis=1)
