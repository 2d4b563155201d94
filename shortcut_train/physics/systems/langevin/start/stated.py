"""The `initial_state` of Langevin equations: a table of normal distributions, or a density of the coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.resolution.terms import minus_logarithm
from shortcut_train.physics.systems.langevin.start.gibbs import Gibbs
from shortcut_train.physics.systems.langevin.start.landscape import Landscape
from shortcut_train.physics.systems.langevin.start.walls import check_density_within_walls, within_walls
from shortcut_train.physics.systems.phase_space.linear import Gaussian, gibbs_state
from shortcut_train.physics.systems.phase_space.stated_start import means_and_spreads

_PERIODS = 9  # around the one that formulas see
_IN_A_PERIOD = 4096
_STATES = 4
_CUT_OFF = 0.01  # of the probability

_NEARER = np.array([1e-8, 1e-11])  # in sizes of the distribution
_FURTHER = np.array([1e20, 1e23])


@dataclass(frozen=True, eq=False)
class StatedStart:
    """Each momentum that it does not state has Maxwell's distribution for its own bath."""

    given: Any  # the table, or the density's formula
    variables: tuple[str, ...]
    potential: Landscape  # at the initial controls
    masses: Array  # (variables,): 1 for a coordinate
    maxwell: Array  # (momenta,): their spreads

    @cached_property
    def _density(self) -> Expression | None:
        if not isinstance(self.given, str):
            return None
        density = Expression("initial_state", self.given, self.potential.scope, variables=self.potential.names)
        density.check_names(controls=False)
        return density

    @cached_property
    def _landscape(self) -> Landscape:
        """That whose Gibbs state the density is."""
        assert self._density
        symbols = self.potential.symbols
        count = len(self.potential.names)
        return replace(
            self.potential,
            formula=minus_logarithm(self._density.formula),
            energy=-symbols.logarithm_of(self._density),
            forces=(symbols.zero,) * count,
            betas=np.ones(count),
        )

    @cached_property
    def sampler(self) -> Gibbs:
        """Of the positions, if it is a density."""
        landscape = self._landscape

        def refusal(group: list[int]) -> BadKey:
            names = ", ".join(landscape.names[index] for index in group[:5])
            cause = f"is no density of {names}: it is nowhere above 0, or does not fall off in every direction."
            if landscape.is_walled[group].all():
                cause = f"is no density of {names} within the domain: it is nowhere above 0 there, or has a pole."
            return BadKey("initial_state", f"{cause} It need not be normalised, but its integral must be finite.")

        unforced = np.zeros(len(landscape.names), dtype=bool)
        return Gibbs(landscape, landscape.symbols.groups(landscape.energy, {}), unforced, refusal)

    @cached_property
    def gaussian(self) -> Gaussian | None:
        """None if it is a density of another form, or one between walls."""
        count = len(self.potential.names)
        mean = np.zeros(len(self.variables))
        root = np.diag(np.append(np.zeros(count), self.maxwell))
        if self._density is None:
            for name, numbers in means_and_spreads(self.given, self.potential.scope).items():
                index = self.variables.index(name)
                mean[index], root[index, index] = self.masses[index] * numbers
            return within_walls(Gaussian(mean, root), self.potential)
        landscape = self._landscape
        symbols = landscape.symbols
        if landscape.periods.any() or landscape.is_walled.any() or symbols.degree_of(landscape.energy) != 2:
            return None
        entries = symbols.quadratic_form(landscape.energy)(symbols.origin, landscape.point, landscape.scope)
        positions = gibbs_state(entries.reshape(1 + len(mean), -1)[: 1 + count, : 1 + count], 1.0)
        if positions is None:
            return None
        mean[:count] = positions.mean
        root[:count, :count] = positions.root
        return Gaussian(mean, root)

    def typical(self, count: int) -> Array:
        """(variables, count), roughly from it. A density that they show to be none is refused."""
        rng = np.random.default_rng(0)
        if self.gaussian:
            states = self.gaussian.sample(count, rng)
        else:
            check_density_within_walls(self._landscape)
            momenta = self.maxwell[:, None] * rng.standard_normal((len(self.maxwell), count))
            states = np.vstack([self.sampler.quick(count, rng), momenta])
            self._check_integral(states[:, 0])
        if self._density:
            _check_density(self._density, self.potential.periods, states)
        return states

    def _check_integral(self, state: Array) -> None:
        """Along each coordinate through that `state`, r p(x₀ ± r) must fall far out, and towards the densest place."""
        assert self._density
        landscape = self.potential
        named = landscape.scope.constants | dict(zip(landscape.names, state, strict=False))
        for index, (name, line) in enumerate(zip(landscape.names, self.sampler.lines, strict=True)):
            if line is None or landscape.periods[index]:
                continue
            densest = line.x[np.nan_to_num(self._density.formula(named | {name: line.x}), posinf=1e300).argmax()]
            size = max(abs(densest), float(np.ptp(line.quantiles(np.array([0.01, 0.99])))))
            left, right = landscape.domains[index]
            faults = {"falls off too slowly": _FURTHER, f"has a pole at {name} = {densest:.3g}": _NEARER}
            for fault, distances in faults.items():
                positions = densest + size * np.array([distances, -distances])
                values = np.nan_to_num(self._density.formula(named | {name: positions}) * np.ones_like(positions))
                first, last = distances * np.where((left < positions) & (positions < right), values, 0).max(axis=0)
                if last > first / 2 > 0:
                    raise BadKey("initial_state", f"cannot be normalised: it {fault}, and its integral is infinite.")


def _check_density(density: Expression, periods: Array, states: Array) -> None:
    """`periods` (coordinates,) are 0 on a line, and `states` are (variables, samples)."""
    named = density.scope.constants | dict(zip(density.variables, states, strict=False))
    if not np.all(density.formula(named) >= 0):
        raise BadKey(density.key, "is below 0 in some places, or no number. Give a density.")
    few = density.scope.constants | dict(zip(density.variables, states[:, :_STATES, None], strict=False))
    turns = (np.arange(_PERIODS * _IN_A_PERIOD) + 0.5) / _IN_A_PERIOD - _PERIODS / 2
    for name, period in zip(density.variables, periods, strict=True):
        if not (period and name in density.names):
            continue
        values = np.nan_to_num(density.formula(few | {name: period * turns}))
        weights = values.reshape(-1, _PERIODS, _IN_A_PERIOD).sum(axis=(0, 2))
        falls_off = weights[[0, -1]].max() < _CUT_OFF * weights.max()  # unlike a periodic formula, or x > 0
        if falls_off and weights[_PERIODS // 2] < (1 - _CUT_OFF) * weights.sum():
            raise BadKey(
                density.key,
                f"lies partly beyond {name} = ±{period / 2:.6g}, where a formula never sees that angle. Write it "
                "within that range or as a periodic formula, or give a table with its mean and its spread.",
            )
