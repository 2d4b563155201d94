"""What is read from a quantum state: means, and the quantities that are no mean."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.quantum.large.spectra import extremes_of, rising_eigenstates, spread_of

_EMPTY = 1e-17  # a population whose logarithm is taken as that of this


@dataclass(frozen=True, eq=False)
class Mean:
    """Of an observable."""

    matrix: csr_array

    @cached_property
    def extremes(self) -> tuple[float, float]:
        return extremes_of(self.matrix)


@dataclass(frozen=True, eq=False)
class Gate:
    """The process fidelity (1/d²) Σ_ij ⟨i|U† Λ(|i⟩⟨j|) U|j⟩, for the `unitary` U on these d `levels`."""

    unitary: Array
    levels: Array

    extremes = (0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Reduced(ABC):
    """Tr[`energy` ρ] plus a function of the eigenvalues of ρ, for the reduced state ρ of some `sites`."""

    dims: tuple[int, ...]  # of all sites
    sites: tuple[int, ...]  # in rising order
    energy: csr_array | None = None  # on those sites

    @property
    def levels(self) -> int:
        return math.prod(self.dims[site] for site in self.sites)

    @property
    @abstractmethod
    def extremes(self) -> tuple[float, float]: ...

    @abstractmethod
    def of_populations(self, populations: Array) -> tuple[float, Array]:
        """That function and its gradient, for the eigenvalues in falling order. Those that are 0 may be left out."""

    def split(self, levels: Array) -> tuple[Array, Array]:
        """For each of these `levels` of the whole: that of the sites, and a number for the state of the others."""
        places = np.unravel_index(levels, self.dims)
        others = [site for site in range(len(self.dims)) if site not in self.sites]

        def number(sites: Sequence[int]) -> Array:
            total = np.zeros_like(levels)
            for site in sites:
                total = total * self.dims[site] + places[site]
            return total

        return number(self.sites), np.unique(number(others), return_inverse=True)[1]


class Entropy(Reduced):
    @property
    def extremes(self) -> tuple[float, float]:
        return 0.0, math.log(self.levels)

    def of_populations(self, populations: Array) -> tuple[float, Array]:
        logarithms = np.log(np.maximum(populations, _EMPTY))
        return float(-populations @ logarithms), -logarithms - 1


class Purity(Reduced):
    @property
    def extremes(self) -> tuple[float, float]:
        return 1 / self.levels, 1.0

    def of_populations(self, populations: Array) -> tuple[float, Array]:
        return float(populations @ populations), 2 * populations


class Ergotropy(Reduced):
    """The energy less that of the passive state, in which the largest population is in the lowest level, and so on."""

    @cached_property
    def extremes(self) -> tuple[float, float]:
        assert self.energy is not None
        return 0.0, spread_of(self.energy)

    @cached_property
    def _lowest_energies(self) -> Callable[[int], Array]:
        energy = self.energy
        assert energy is not None
        return functools.cache(
            lambda count: np.array([level for level, _ in itertools.islice(rising_eigenstates(energy, count), count)])
        )

    def of_populations(self, populations: Array) -> tuple[float, Array]:
        energies = self._lowest_energies(len(populations))
        if len(energies) < len(populations):
            raise InputError(
                f"An ergotropy on {self.levels:,} levels needs the lowest {len(populations):,} of them, and at most "
                f"{len(energies)} can be found at that size. Take it `of` fewer subsystems."
            )
        return float(-populations @ energies), -energies


Measure = Gate | Reduced
