"""The keys of Langevin equations. Each coordinate x has its own bath, and p = mẋ if it has a mass:

ṗ = −∂U/∂x + force − γẋ + √(2γ/β) ξ(t),   with ṗ = 0 for an overdamped coordinate.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.base import Contact
from shortcut_train.physics.problem.formula import NAME
from shortcut_train.physics.problem.parts import Bath, PositiveOrFormula, RealOrFormula, as_formula
from shortcut_train.physics.problem.scope import Expression, Sign
from shortcut_train.physics.problem.validation import BadKey, Label, Naming, Positive, Real, Validated
from shortcut_train.physics.systems.langevin.lines import Line, gibbs_line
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

MAX_COORDINATES = 100
MOST_EXACT_VARIABLES = 16  # their moments number 153, and the time of a step grows as the cube of that


class Coordinate(Validated):
    """Without a `mass` it is overdamped. Only `force` may use the coordinates."""

    mass: PositiveOrFormula | None = None
    friction: RealOrFormula = 1.0
    beta: PositiveOrFormula | None = None
    force: RealOrFormula = 0.0
    period: PositiveOrFormula | None = None
    label: Label | None = None
    unit: Label | None = None


class Measurement(Validated):
    """What a feedback rule sees before each step: `observable`, plus normal noise of that standard deviation."""

    observable: Annotated[str, BeforeValidator(as_formula)]
    noise: RealOrFormula = 0.0
    label: Label | None = None
    unit: Label | None = None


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

    @property
    def length(self) -> float | None:
        return self.period.fixed if self.period else None


class LangevinModel(PhaseSpaceModel):
    """`kind = "langevin"`."""

    potential: Annotated[str, BeforeValidator(as_formula)]
    coordinates: dict[str, Coordinate]
    wait: Annotated[Real, Field(ge=0)] | None = None
    measurements: tuple[Measurement, ...] = ()
    sampled: StrictBool | None = None
    time_step: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.baths:
            raise BadKey("baths", "are not for a langevin system: each coordinate has its own `friction` and `beta`.")
        if not 0 < len(self.coordinates) <= MAX_COORDINATES:
            raise BadKey("coordinates", f"has {len(self.coordinates)} entries. Give from 1 to {MAX_COORDINATES}.")
        for name in self.coordinates:
            if not NAME.fullmatch(name) or len(name) > 40:
                raise BadKey("coordinates", f"has the name {name!r:.50}. Use up to 40 letters, digits and _.")
        for name in self.variables:
            if name in (*self.controls, *self.parameters, "pi", "t") or self.variables.count(name) > 1:
                raise BadKey("coordinates", f"gives the name '{name}' a second meaning. Rename the coordinate.")
        if self.wait and self.cyclic:
            raise BadKey("wait", "means nothing in a cycle, which has no end. Remove it.")
        return self

    # Formulas

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        def axis(name: str, given: Coordinate) -> Axis:
            key = f"coordinates.{name}"
            scope = self.scope
            inertial = given.mass is not None
            friction: Sign = " and at least 0" if inertial else " and above 0"
            return Axis(
                name,
                Expression(f"{key}.mass", given.mass, scope, " and above 0") if given.mass else None,
                Expression(f"{key}.friction", str(given.friction), scope, friction),
                Expression(f"{key}.beta", given.beta or "beta", scope, " and above 0"),
                Expression(f"{key}.force", given.force, scope, variables=tuple(self.coordinates)),
                Expression(f"{key}.period", given.period, scope, " and above 0") if given.period else None,
                self.variables.index(f"{name}_dot") if inertial else None,
            )

        return tuple(axis(name, given) for name, given in self.coordinates.items())

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return *self.coordinates, *(f"{name}_dot" for name, one in self.coordinates.items() if one.mass is not None)

    @property
    def symbols(self) -> "Symbols":
        from shortcut_train.physics.systems.phase_space.symbols import symbols_for

        return symbols_for(list(self.coordinates), self.scope, *self._masses_and_periods)

    @cached_property
    def _masses_and_periods(self) -> list[tuple[tuple[str, str], ...]]:
        """The names in all formulas are checked first, since SymPy is asked before the method is known."""
        for formula in self.changing_formulas:
            formula.check_names()
        for period in filter(None, (one.period for one in self.axes)):
            period.check_names(controls=False)
        given = self.coordinates.items()
        return [tuple((n, str(f)) for n, one in given if (f := getattr(one, key))) for key in ("mass", "period")]

    @cached_property
    def energy(self) -> Expression:
        return Expression("potential", self.potential, self.scope, variables=tuple(self.coordinates))

    @cached_property
    def hamiltonian_symbol(self) -> Any:
        """U and the kinetic energy, in SymPy."""
        of = self.symbols.of
        variables = self.symbols.variables
        kinetic = (variables[one.momentum] ** 2 / (2 * of(one.mass)) for one in self.axes if one.mass and one.momentum)
        return sum(kinetic, of(self.energy))

    @property
    def force_symbols(self) -> list[Any]:
        """−∂U/∂x + force for each coordinate, in SymPy."""
        slopes = self.symbols.gradient(self.symbols.of(self.energy))
        return [self.symbols.of(one.force) - slope for one, slope in zip(self.axes, slopes, strict=False)]

    @cached_property
    def measured(self) -> list[tuple[Expression, Expression]]:
        """Each measurement's observable and noise."""
        return [
            (
                Expression(f"measurements[{index}].observable", one.observable, self.scope, variables=self.variables),
                Expression(f"measurements[{index}].noise", str(one.noise), self.scope, " and at least 0"),
            )
            for index, one in enumerate(self.measurements)
        ]

    @property
    def physics_formulas(self) -> list[Expression]:
        return [self.energy, *(f for one in self.axes for f in (one.mass, one.friction, one.beta, one.force) if f)]

    @property
    def changing_formulas(self) -> list[Expression]:
        return [*super().changing_formulas, *(formula for pair in self.measured for formula in pair)]

    @cached_property
    def contacts(self) -> tuple[Contact, ...]:
        none = Expression("", 0.0, self.scope)
        return tuple(Contact(Bath(name=one.name), one.friction, one.beta, none, none) for one in self.axes)

    @property
    def has_forces(self) -> bool:
        return any(one.force != 0 for one in self.coordinates.values())

    @cached_property
    def one_temperature(self) -> bool:
        return len({one.beta.fixed or one.beta.given for one in self.axes}) == 1 and not self.has_forces

    @property
    def ring_length(self) -> float | None:
        """Where just one coordinate has a period."""
        lengths = [one.length for one in self.axes if one.period]
        return lengths[0] if len(lengths) == 1 else None

    @property
    def waiting_time(self) -> float:
        return self.wait or 0.0

    def masses_at(self, points: Array) -> Array:
        masses = super().masses_at(points)
        for one in (one for one in self.axes if one.mass):
            masses[one.momentum] = one.mass and one.mass(points)
        return masses

    def energies(self, states: Array, points: Array) -> Array:
        return self.symbols.functions(self.hamiltonian_symbol)(states, points, self.scope)[0]

    def naming(self, name: str) -> Naming:
        if name in self.coordinates:
            return Naming(self.coordinates[name].label, self.coordinates[name].unit)
        if name in self.variables:
            label, unit = self.naming(coordinate := name.removesuffix("_dot"))
            return Naming(f"velocity of {label or coordinate}", unit and self.time_unit and f"{unit}/{self.time_unit}")
        return super().naming(name)

    @property
    def observation_namings(self) -> list[Naming]:
        pairs = ((one, self.naming(one.observable.strip())) for one in self.measurements)
        return [Naming(one.label or f"measured {of.label or one.observable}", one.unit or of.unit) for one, of in pairs]

    # The method

    @cached_property
    def why_not_linear(self) -> str | None:
        degree = self.symbols.degree
        reasons = [
            *(f"{one.name} has a period" for one in self.axes if one.period),
            *["the potential is not quadratic"] * (degree(self.energy) > 2),
            *(f"the force on {one.name} is not linear" for one in self.axes if degree(one.force) > 1),
        ]
        return reasons[0] if reasons else None

    @cached_property
    def why_sampled(self) -> str | None:
        """None if the moments are solved exactly."""
        beyond = [key for key, one in self.keyed_observables.items() if self.symbols.degree(one) > 2]
        reasons = [
            self.why_not_linear,
            *(f"the mean of {key} does not follow from the first two moments" for key in beyond),
            f"it has over {MOST_EXACT_VARIABLES} variables" * (len(self.variables) > MOST_EXACT_VARIABLES),
            "`sampled` or feedback asks for that" * bool(self.sampled),
        ]
        return next(filter(None, reasons), None)

    @property
    def undefined_quantities(self) -> dict[str, str]:
        if self.why_sampled:
            cause = f"it needs the density, and this model is sampled, since {self.why_sampled}"
            return {"entropy_production": f'{cause}. Use the work, as in minimize = "work"'}
        return {"work_variance": "it does not follow from the first two moments. Set sampled = true to have it"}

    # Where the equations are linear

    def energy_form(self, points: Array, origin: Array) -> Array:
        return self._form(self.hamiltonian_symbol, points, origin)

    @cached_property
    def _force_rows(self) -> tuple[Any, ...]:
        """The coefficients of ẑ in each total force, and then in each `force` alone."""
        forces = [*self.force_symbols, *(self.symbols.of(one.force) for one in self.axes if self.has_forces)]
        return tuple(entry for force in forces for entry in (force, *self.symbols.gradient(force)))

    def linear_terms(self, points: Array, origin: Array) -> LinearTerms:
        """A bath's heat is Sekimoto's: its force times the displacement, in Stratonovich's sense."""
        size = len(origin)
        count = len(self.axes)
        batch = len(points)
        rows = self.symbols.functions(*self._force_rows)(origin, points, self.scope).reshape(-1, 1 + size, batch)
        drift = np.zeros((size, 1 + size, batch))
        diffusion = np.zeros((size, batch))
        betas = np.empty((count, batch))
        heats = np.zeros((count, 1 + size, 1 + size, batch))
        power = np.zeros((1 + size, 1 + size, batch))
        for index, (one, total) in enumerate(zip(self.axes, rows, strict=False)):
            friction = one.friction(points)
            betas[index] = one.beta(points)
            if one.mass and (own := one.momentum):  # whose mean is 0 at any origin
                drift[index, 1 + own] = lightness = 1 / one.mass(points)
                drift[own] = total
                diffusion[own] = 2 * friction / betas[index]
                drift[own, 1 + own] -= friction * lightness
                heats[index, 0, 0] = friction * lightness / betas[index]
                heats[index, 1 + own, 1 + own] = -friction * lightness**2
            else:
                drift[index] = total / friction
                diffusion[index] = 2 / (friction * betas[index])
                heats[index] = -total[:, None] * drift[index]
                heats[index, 0, 0] -= total[1 + index] * diffusion[index] / 2
            if self.has_forces:
                power += rows[count + index, :, None] * drift[index]
                power[0, 0] += rows[count + index, 1 + index] * diffusion[index] / 2
        return LinearTerms(drift, diffusion, heats, betas, power)

    def steady_gaussian(self, point: Array) -> Gaussian | None:
        origin = self.symbols.origin
        count = len(self.axes)
        if not np.isfinite(rows := self.symbols.functions(*self._force_rows)(origin, point, self.scope)).all():
            return None
        if (beta := self.gibbs_beta(point)) and not rows.reshape(-1, 1 + len(origin))[count:].any():
            return gibbs_state(self.energy_form(point, origin), beta)
        steady = stationary_state(self.linear_terms(point[None], origin))
        return steady and Gaussian(np.where(np.arange(len(origin)) < count, steady.mean, 0), steady.root)

    # Scales

    def lines_through(self, point: Array, warmer: float = 1.0) -> list[Line | None]:
        """Each coordinate's distribution under its own total force, while the others are held where they are likely.

        The temperatures are `warmer` times their own. An entry is None where nothing confines that coordinate.
        """
        centre = self.symbols.origin.copy()
        lines = list[Line | None]([None] * len(self.axes))
        for index in [*range(len(lines))] * min(3, len(lines)):
            lines[index] = line = self._line(index, centre, point, warmer)
            centre[index] = line.quantiles(np.array(0.6)) if line else 0
        return lines

    def _line(self, index: int, centre: Array, point: Array, warmer: float) -> Line | None:
        one = self.axes[index]
        symbols = self.symbols
        both = symbols.functions(symbols.terms_with(symbols.of(self.energy), index), symbols.of(one.force))

        def energy(x: Array) -> Array:
            potential, force = both([x if n == index else at for n, at in enumerate(centre)], point, self.scope)
            works = np.diff(x) * (force[1:] + force[:-1]) / 2 * (not one.period)
            nearest = np.abs(x).argmin()
            outwards = -np.cumsum(works[:nearest][::-1])[::-1], [0], np.cumsum(works[nearest:])
            return one.beta(point) / warmer * (potential - np.concatenate(outwards))

        return gibbs_line(energy, one.length, 2048)

    def typical_states(self, point: Array) -> Array | None:
        if not self.why_not_linear:
            return super().typical_states(point)
        if (key := point.tobytes()) not in self._typical:
            lines = self.lines_through(point)
            rng = np.random.default_rng(0)
            positions = np.array([line.sample(TYPICAL, rng) for line in lines if line])
            self._typical[key] = self.with_momenta(positions, point, rng) if all(lines) else None
        return self._typical[key]

    @cached_property
    def _typical(self) -> dict[bytes, Array | None]:
        return {}

    def with_momenta(self, positions: Array, point: Array, rng: np.random.Generator) -> Array:
        """States in which each momentum has Maxwell's distribution for its own bath."""
        spreads = np.sqrt([float(one.mass(point) / one.beta(point)) for one in self.axes if one.mass])[:, None]
        return np.vstack([positions, spreads * rng.standard_normal((len(spreads), positions.shape[1]))])

    def _changes_felt(self, states: Array, path: Array) -> Array:
        """A force counts with the work that it does over the coordinate's spread."""
        changes = super()._changes_felt(states, path)
        if self.has_forces:
            forces = np.diff(self.values_of([one.force for one in self.axes], states, path), axis=1)
            changes = changes + states[: len(forces), 0].std(axis=1) @ np.abs(forces).mean(axis=2)
        return changes

    def _stiffness(self, controls: Array) -> Array:
        """A trap has no scale of energy, so a cycle is at its most active where it relaxes in about a period."""
        rates = decay_rates(np.nan_to_num(self.linear_terms(controls, self.symbols.origin).drift)) * self.duration
        return np.abs(np.log(np.maximum(rates, 1e-300)))
