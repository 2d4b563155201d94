"""Rates that change in time and are not stiff, by Dormand and Prince's explicit Runge–Kutta method of order 8."""

import functools
import math

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.sparse import kernels
from shortcut_train.physics.numerics.sparse.generator import Generator
from shortcut_train.physics.numerics.sparse.polynomials import interpolation
from shortcut_train.physics.numerics.sparse.stepper import Doubling

_STABLE = 2.0  # the largest rate times a piece. The spectrum then lies within 4 of 0, and the method is stable to 6


@functools.cache
def _tableau() -> tuple[Array, Array, Array]:
    """The nodes, and Butcher's matrix with the weights as a last row, as it stands and transposed."""
    from scipy.integrate import DOP853  # SciPy's integrators are slow to load

    butcher = np.vstack([DOP853.A, DOP853.B])
    return DOP853.C, butcher, butcher.T.copy()


@functools.lru_cache(maxsize=64)
def _interpolations(nodes: int, pieces: int) -> Array:
    return interpolation(nodes, (np.arange(pieces)[:, None] + _tableau()[0]) / pieces)


class Explicit(Doubling):
    gain = 100

    @staticmethod
    def effort(generator: Generator, speed: float) -> float:
        pieces = 3 * max(1, speed / _STABLE)
        return pieces * (20_000 + 40 * generator.count + 200 * generator.classes)

    def _fewest_pieces(self) -> int:
        return max(1, math.ceil(self.speed / _STABLE))

    def _interpolation(self, piece: int) -> Array:
        return _interpolations(len(self.coefficients), self.pieces)[piece]

    def _stages(self, coefficients: Array, states: Array) -> Array:
        """(stages + 1, width, lanes): the last is the end of the piece."""
        butcher = _tableau()[1]
        stages = states[None].repeat(len(butcher), axis=0)
        fluxes = np.empty((self.generator.classes, states.shape[1]))
        rates = np.zeros((len(coefficients), *states.shape))
        kernels.explicit_piece(self.generator.table, coefficients, butcher, stages, fluxes, rates)
        return stages

    def _across(self, piece: int, states: Array) -> Array:
        return self._stages(self._at_the_stages(piece), states)[-1].copy()

    def _back_across(self, piece: int, start: Array, costate: Array) -> tuple[Array, Array]:
        coefficients = self._at_the_stages(piece)
        stages = self._stages(coefficients, start).reshape(-1, len(start))
        costates = np.zeros_like(stages)
        costates[-1] = costate
        slopes = np.zeros_like(coefficients)
        spare = np.empty(len(start))
        kernels.pull_back_explicit_piece(
            self.generator.table, coefficients, _tableau()[2], stages, costates, spare, slopes
        )
        return costates.sum(axis=0), slopes
