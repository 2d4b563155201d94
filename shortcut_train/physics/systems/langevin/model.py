"""Langevin equations. Each coordinate x has its own bath, and p = mẋ if it has a mass:

ṗ = −∂U/∂x + force − γẋ + √(2γ/β) ξ(t),   with ṗ = 0 for an overdamped coordinate.

The friction γ may depend on the coordinates. The overdamped equation is then the limit of a small mass.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.of_models import HEAT_MEASUREMENT, INFORMATION
from shortcut_train.physics.control.model.baths import Baths, Contact
from shortcut_train.physics.control.model.observables import noises_of
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.parts import Bath
from shortcut_train.physics.problem.scope import Expression, Sign
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.langevin.keys import Coordinate, LangevinKeys
from shortcut_train.physics.systems.langevin.start.landscape import Landscape
from shortcut_train.physics.systems.langevin.start.stated import StatedStart
from shortcut_train.physics.systems.phase_space.linear import (
    Gaussian,
    LinearTerms,
    decay_rates,
    gibbs_state,
    stationary_state,
)
from shortcut_train.physics.systems.phase_space.model import TYPICAL, PhaseSpaceModel

if TYPE_CHECKING:
    from shortcut_train.physics.systems.phase_space.symbols import Symbols


MOST_EXACT_VARIABLES = 16  # their moments number 153, and the time of a step grows as the cube of that
_SOME_STATES = 5


@dataclass(frozen=True)
class Axis:
    """A coordinate with its formulas ready to be computed."""

    name: str
    mass: Expression | None
    friction: Expression
    beta: Expression
    force: Expression
    period: Expression | None
    momentum: int | None  # its place among the variables
    walls: tuple[Expression, ...]  # the two ends of its domain, if it has one

    @property
    def length(self) -> float | None:
        return self.period.fixed if self.period else None

    @property
    def friction_varies(self) -> bool:
        """Whether it depends on the coordinates."""
        return not self.friction.names.isdisjoint(self.friction.variables)

    @property
    def log_friction(self) -> Expression:
        return replace(self.friction, given=f"log({self.friction.given})", sign="")


class LangevinBaths(Baths):
    """Each coordinate has its own, whose rate is the friction. The forces are the coordinates', and not the baths'."""

    def __init__(self, problem: KnownProblem, axes: tuple[Axis, ...]) -> None:
        zero = Expression("", 0.0, problem.scope)
        super().__init__(
            problem, [Contact(Bath(name=axis.name), axis.friction, axis.beta, zero, zero) for axis in axes]
        )
        self._has_forces = any(axis.force.given != 0 for axis in axes)

    @property
    def has_forces(self) -> bool:
        return self._has_forces

    def _drives(self) -> bool:
        return self._has_forces


class LangevinModel(PhaseSpaceModel):
    """`kind = "langevin"`."""

    def __init__(self, problem: KnownProblem) -> None:
        super().__init__(problem)
        self.keys = cast("LangevinKeys", problem.kind_keys)
        self._typical: dict[bytes, Array | None] = {}  # the typical states at each point that was asked for

    # Formulas

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(self._axis(name, coordinate) for name, coordinate in self.keys.coordinates.items())

    def _axis(self, name: str, given: Coordinate) -> Axis:
        key = f"coordinates.{name}"
        scope = self.problem.scope
        inertial = given.mass is not None
        friction_sign: Sign = " and at least 0" if inertial else " and above 0"
        return Axis(
            name,
            Expression(f"{key}.mass", given.mass, scope, " and above 0") if given.mass else None,
            Expression(
                f"{key}.friction", str(given.friction), scope, friction_sign, variables=tuple(self.keys.coordinates)
            ),
            Expression(f"{key}.beta", given.beta or "beta", scope, " and above 0"),
            Expression(f"{key}.force", given.force, scope, variables=tuple(self.keys.coordinates)),
            Expression(f"{key}.period", given.period, scope, " and above 0") if given.period else None,
            self.variables.index(f"{name}_dot") if inertial else None,
            tuple(Expression(f"{key}.domain", end, scope) for end in given.domain or ()),
        )

    @cached_property
    def domains(self) -> Array:
        """(coordinates, 2): the walls of each, which are infinitely far if it has none."""
        domains = np.tile([-np.inf, np.inf], (len(self.axes), 1))
        for axis, domain in zip(self.axes, domains, strict=True):
            for side, wall in enumerate(axis.walls):
                wall.check_names(controls=False)
                domain[side] = wall.fixed
            if domain[0] >= domain[1]:
                raise BadKey(axis.walls[0].key, f"is {domain.tolist()}. Give the left end first, below the right.")
        return domains

    def friction_at(self, axis: Axis, states: Array, points: Array) -> Array | float:
        """In `states` (variables, ...) and at `points` (..., p)."""
        return self.values_of([axis.friction], states, points)[0] if axis.friction_varies else axis.friction(points)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return self.keys.variables

    @property
    def symbols(self) -> "Symbols":
        from shortcut_train.physics.systems.phase_space.symbols import symbols_for

        return symbols_for(list(self.keys.coordinates), self.problem.scope, *self._masses_and_periods)

    @cached_property
    def _masses_and_periods(self) -> list[tuple[tuple[str, str], ...]]:
        """The names in all formulas are checked first, since SymPy is asked before the method is known."""
        for formula in self.formulas.changing:
            formula.check_names()
        for period in filter(None, (axis.period for axis in self.axes)):
            period.check_names(controls=False)
        coordinates = self.keys.coordinates.items()
        masses = tuple((name, str(given.mass)) for name, given in coordinates if given.mass)
        periods = tuple((name, str(given.period)) for name, given in coordinates if given.period)
        return [masses, periods]

    @cached_property
    def energy(self) -> Expression:
        return Expression("potential", self.keys.potential, self.problem.scope, variables=tuple(self.keys.coordinates))

    @cached_property
    def hamiltonian_symbol(self) -> Any:
        """U and the kinetic energy, in SymPy."""
        of = self.symbols.of
        variables = self.symbols.variables
        kinetic = (
            variables[axis.momentum] ** 2 / (2 * of(axis.mass)) for axis in self.axes if axis.mass and axis.momentum
        )
        return sum(kinetic, of(self.energy))

    @property
    def force_symbols(self) -> list[Any]:
        """−∂U/∂x + force for each coordinate, in SymPy."""
        slopes = self.symbols.gradient(self.symbols.of(self.energy))
        return [self.symbols.of(axis.force) - slope for axis, slope in zip(self.axes, slopes, strict=False)]

    @cached_property
    def measured(self) -> list[tuple[Expression, Expression]]:
        """Each measurement's observable and noise."""
        scope = self.problem.scope
        measured = []
        for number, noise in enumerate(noises_of(self.problem)):
            given = self.problem.measurements[number].observable
            observable = Expression(f"measurements[{number}].observable", given, scope, variables=self.variables)
            measured.append((observable, noise))
        return measured

    def _physics_formulas(self) -> list[Expression]:
        formulas = [self.energy]
        for axis in self.axes:
            formulas += filter(None, (axis.mass, axis.friction, axis.beta, axis.force))
        return formulas

    def _reading_formulas(self) -> list[Expression]:
        return [*super()._reading_formulas(), *(formula for pair in self.measured for formula in pair)]

    def _local_values(self, points: Array) -> dict[str, Array]:
        typical = self.typical_start
        states = self.symbols.origin[:, None] if typical is None else typical[:, :_SOME_STATES]
        ones = np.ones(points.shape[:-1])
        return {axis.name: np.multiply.outer(row, ones) for axis, row in zip(self.axes, states, strict=False)}

    @cached_property
    def baths(self) -> LangevinBaths:
        return LangevinBaths(self.problem, self.axes)

    def _ring_length(self) -> float | None:
        """Where just one coordinate has a period."""
        lengths = [axis.length for axis in self.axes if axis.period]
        return lengths[0] if len(lengths) == 1 else None

    @property
    def waiting_time(self) -> float:
        return self.keys.wait or 0.0

    @property
    def has_inertia(self) -> bool:
        return any(axis.mass for axis in self.axes)

    def masses_at(self, points: Array) -> Array:
        masses = super().masses_at(points)
        for axis in self.axes:
            if axis.mass:
                masses[axis.momentum] = axis.mass(points)
        return masses

    def energies(self, states: Array, points: Array) -> Array:
        return self.symbols.functions(self.hamiltonian_symbol)(states, points, self.problem.scope)[0]

    # The method

    @cached_property
    def why_not_linear(self) -> str | None:
        degree = self.symbols.degree
        reasons = [f"{axis.name} has a period" for axis in self.axes if axis.period]
        reasons += [f"{axis.name} has a domain" for axis in self.axes if axis.walls]
        reasons += [
            f"the friction of {axis.name} depends on the position" for axis in self.axes if axis.friction_varies
        ]
        if degree(self.energy) > 2:
            reasons.append("the potential is not quadratic")
        reasons += [f"the force on {axis.name} is not linear" for axis in self.axes if degree(axis.force) > 1]
        return reasons[0] if reasons else None

    @cached_property
    def why_sampled(self) -> str | None:
        """None if the moments are solved exactly."""
        beyond = [key for key, observable in self.observables.by_key.items() if self.symbols.degree(observable) > 2]
        if self.why_not_linear:
            return self.why_not_linear
        if self.problem.needs_feedback and any(self.symbols.degree(read) > 1 for read, _ in self.measured):
            return "a measured observable is not linear"
        if beyond:
            return f"the mean of {beyond[0]} does not follow from the first two moments"
        if self.stated_start and not self.stated_gaussian:
            return "its initial_state is not Gaussian"
        if len(self.variables) > MOST_EXACT_VARIABLES:
            return f"it has over {MOST_EXACT_VARIABLES} variables"
        return "`sampled` or feedback asks for that" if self.keys.sampled else None

    @property
    def undefined_quantities(self) -> dict[str, str]:
        if self.why_sampled:
            cause = f"it needs the density, and this model is sampled, since {self.why_sampled}"
            undefined = {"entropy_production": f'{cause}. Use the work, as in minimize = "work"'}
            return undefined | {INFORMATION: cause, HEAT_MEASUREMENT: "a classical reading takes no energy"}
        return {}

    # Where the equations are linear

    def energy_form(self, points: Array, origin: Array) -> Array:
        return self._form(self.hamiltonian_symbol, points, origin)

    @cached_property
    def _force_rows(self) -> tuple[Any, ...]:
        """The coefficients of ẑ in each total force, and then in each `force` alone."""
        forces = [*self.force_symbols, *(self.symbols.of(axis.force) for axis in self.axes if self.baths.has_forces)]
        return tuple(entry for force in forces for entry in (force, *self.symbols.gradient(force)))

    def linear_terms(self, points: Array, origin: Array) -> LinearTerms:
        """A bath's heat is Sekimoto's: its force times the displacement, in Stratonovich's sense."""
        size = len(origin)
        count = len(self.axes)
        batch = len(points)
        rows = self.symbols.functions(*self._force_rows)(origin, points, self.problem.scope).reshape(
            -1, 1 + size, batch
        )
        drift = np.zeros((size, 1 + size, batch))
        heat_slopes = np.zeros_like(drift)
        diffusion = np.zeros((size, batch))
        betas = np.empty((count, batch))
        heats = np.zeros((count, 1 + size, 1 + size, batch))
        power = np.zeros((1 + size, 1 + size, batch))
        for index, (axis, total) in enumerate(zip(self.axes, rows, strict=False)):
            friction = self.friction_at(axis, origin, points)
            betas[index] = axis.beta(points)
            momentum = axis.momentum
            if axis.mass and momentum:  # whose mean is 0 at any origin
                drift[index, 1 + momentum] = lightness = 1 / axis.mass(points)
                drift[momentum] = total
                diffusion[momentum] = 2 * friction / betas[index]
                drift[momentum, 1 + momentum] -= friction * lightness
                heats[index, 0, 0] = friction * lightness / betas[index]
                heats[index, 1 + momentum, 1 + momentum] = -friction * lightness**2
                heat_slopes[momentum, 1 + momentum] = lightness
            else:
                drift[index] = total / friction
                diffusion[index] = 2 / (friction * betas[index])
                heats[index] = -total[:, None] * drift[index]
                heats[index, 0, 0] -= total[1 + index] * diffusion[index] / 2
                heat_slopes[index] = -total
            if self.baths.has_forces:
                power += rows[count + index, :, None] * drift[index]
                power[0, 0] += rows[count + index, 1 + index] * diffusion[index] / 2
        return LinearTerms(drift, diffusion, heats, betas, power, heat_slopes)

    def steady_gaussian(self, point: Array) -> Gaussian | None:
        origin = self.symbols.origin
        count = len(self.axes)
        if not np.isfinite(rows := self.symbols.functions(*self._force_rows)(origin, point, self.problem.scope)).all():
            return None
        if (beta := self.baths.gibbs_beta(point)) and not rows.reshape(-1, 1 + len(origin))[count:].any():
            return gibbs_state(self.energy_form(point, origin), beta)
        steady = stationary_state(self.linear_terms(point[None], origin))
        return steady and Gaussian(np.where(np.arange(len(origin)) < count, steady.mean, 0), steady.root)

    # The start

    def landscape(self, point: Array) -> Landscape:
        """The potential and the forces at this point."""
        symbols = self.symbols
        return Landscape(
            symbols,
            self.problem.scope,
            point,
            tuple(self.keys.coordinates),
            self.energy.formula,
            symbols.of(self.energy),
            tuple(symbols.of(axis.force) for axis in self.axes),
            np.array([float(axis.beta(point)) for axis in self.axes]),
            np.array([axis.length or 0.0 for axis in self.axes]),
            self.domains,
        )

    @cached_property
    def stated_start(self) -> StatedStart | None:
        if self.problem.initial_state is None:
            return None
        point = self.points.initial
        potential = self.landscape(point)
        return StatedStart(
            self.problem.initial_state, self.variables, potential, self.masses_at(point), self._maxwell(point)
        )

    @cached_property
    def stated_gaussian(self) -> Gaussian | None:
        return self.stated_start.gaussian if self.stated_start else None

    def _maxwell(self, point: Array) -> Array:
        """(momenta,): the spread of each at its own bath's temperature."""
        return np.sqrt([float(axis.mass(point) / axis.beta(point)) for axis in self.axes if axis.mass])

    # Scales

    @cached_property
    def typical_start(self) -> Array | None:
        return self.stated_start.typical(TYPICAL) if self.stated_start else super().typical_start

    def typical_states(self, point: Array) -> Array | None:
        if not self.why_not_linear:
            return super().typical_states(point)
        if (key := point.tobytes()) not in self._typical:
            lines = self.landscape(point).lines()
            rng = np.random.default_rng(0)
            positions = np.array([line.sample(TYPICAL, rng) for line in lines if line])
            self._typical[key] = self.with_momenta(positions, point, rng) if all(lines) else None
        return self._typical[key]

    def with_momenta(self, positions: Array, point: Array, rng: np.random.Generator) -> Array:
        """States in which each momentum has Maxwell's distribution for its own bath."""
        spreads = self._maxwell(point)[:, None]
        return np.vstack([positions, spreads * rng.standard_normal((len(spreads), positions.shape[1]))])

    def _changes_felt(self, states: Array, path: Array) -> Array:
        """A force counts with the work that it does over the coordinate's spread."""
        changes = super()._changes_felt(states, path)
        if self.baths.has_forces:
            forces = np.diff(self.values_of([axis.force for axis in self.axes], states, path), axis=1)
            changes = changes + states[: len(forces), 0].std(axis=1) @ np.abs(forces).mean(axis=2)
        return changes

    def _stiffness(self, controls: Array) -> Array:
        """A trap has no scale of energy, so a cycle is at its most active where it relaxes in about a period."""
        rates = (
            decay_rates(np.nan_to_num(self.linear_terms(controls, self.symbols.origin).drift)) * self.problem.duration
        )
        return np.abs(np.log(np.maximum(rates, 1e-300)))
