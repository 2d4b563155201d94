"""Sums along one trajectory, and the statistics of them that are quantities.

A tally is the random number

    X = Σ_jumps x + stored × (E_final − E_initial),        x = released × w + the jump's count,

where w is the energy that a jump gives to its bath, and E is the system's energy. The work has released = stored = 1.
For a diffusion, Σ w is the heat that its baths get.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from shortcut_train.physics.arrays import Array

Link = tuple[int, int]  # from, to


class Jumps(NamedTuple):
    """Any number of one bath's jumps. The other fields broadcast with one another."""

    bath: int
    released: Array | float  # the energy w
    direction: Array | int = 1  # 1 along a link as it is listed, or for a local bath's `jump`; −1 for the way back
    source: Array | int = 0  # this and `to` are the states of a Markov system
    to: Array | int = 0


@dataclass(frozen=True, eq=False)
class Tally:
    released: float = 0.0
    stored: float = 0.0
    # By a bath's number, the links along which a jump counts 1, and −1 backwards. None stands for all of its jumps.
    counts: Mapping[int, tuple[Link, ...] | None] = field(default_factory=dict)

    def weights(self, jumps: Jumps) -> Array:
        """x for each of the `jumps`."""
        weights = self.released * np.asarray(jumps.released)
        links = self.counts.get(jumps.bath, ())
        if links is None:
            return weights + jumps.direction
        for first, second in links:
            weights = weights + (jumps.source == first) * (jumps.to == second)
            weights = weights - (jumps.source == second) * (jumps.to == first)
        return weights

    def with_energies_times(self, factor: float) -> Self:
        return replace(self, released=factor * self.released, stored=factor * self.stored)


WORK = Tally(released=1.0, stored=1.0)


class EnergyVariance(NamedTuple):
    """A built-in quantity that is the variance of an energy."""

    in_a_cycle: str  # its name per unit time
    tally: Tally


ENERGY_VARIANCES = {"work_variance": EnergyVariance("power_variance", WORK)}


@dataclass(frozen=True)
class Statistics:
    """The quantities that a problem reads from tallies, by their names as totals.

    No tally has a unit, so each mean and each variance is in units of its quantity's `total_unit`.
    """

    means: Mapping[str, Tally]  # ⟨X⟩, of counts
    variances: Mapping[str, Tally]  # Var X
    exponentials: Mapping[str, Tally]  # ⟨exp X⟩

    @property
    def tallies(self) -> dict[str, Tally]:
        return {**self.means, **self.variances, **self.exponentials}

    @property
    def counts_jumps(self) -> bool:
        return any(tally.counts for tally in self.tallies.values())
