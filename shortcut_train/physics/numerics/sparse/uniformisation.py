"""Constant rates, by uniformisation: exp(G) = Σ Poisson(k; Λ) Pᵏ with P = 1 + G/Λ, where Λ is the largest rate.

P has no negative entry, so nothing cancels, and probabilities stay positive. It takes some Λ + 8√Λ + 8 terms.
"""

import math
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.sparse import kernels
from shortcut_train.physics.numerics.sparse.generator import FLOWS, GAIN, OWN, Generator
from shortcut_train.physics.numerics.sparse.stepper import Memory, Stepper

_SLOWEST = 0.01  # a lower Λ would magnify the rounding errors of derivatives
_FASTEST = 500.0  # in a piece, so that exp(−Λ) is a number
_MOST_TERMS = 1200
_COARSER_BACKWARDS = 1e4

_NUMBERS_OF_A_PIECE = 2**24  # about so many are in the powers that a backward pass needs at once


class _Series(NamedTuple):
    """For one piece as the unit of time."""

    gains: Array  # (slots,)
    own: Array  # (size,)
    speed: float
    weights: Array  # (terms, 2): for the final state, and for its mean over the piece


def _weights(speed: float, tail: float) -> Array:
    weights = np.empty((_MOST_TERMS, 2))
    return weights[: kernels.poisson_weights(speed, tail, weights)].copy()


class Uniformisation(Stepper):
    _kept: tuple[_Series, Array, Array] | None = None  # with the mean state and the powers, if there is just one piece

    @staticmethod
    def effort(generator: Generator, speed: float) -> float:
        """Roughly in nanoseconds, as for each stepper."""
        return (1.4 * speed + 20) * (generator.count + 2 * generator.size)

    def _fewest_pieces(self) -> int:
        fastest = min(_FASTEST, max(16, _NUMBERS_OF_A_PIECE / self.generator.size))
        return max(1, math.ceil(self.speed / fastest))

    def _series(self) -> _Series:
        speed = max(self.speed / self.pieces, _SLOWEST)

        gains = self.generator.pattern.from_classes @ (self.coefficients[0, :, GAIN] / self.pieces)
        own = self.generator.of_each_source(self.coefficients[0, :, OWN] / self.pieces)
        return _Series(gains, own, speed, _weights(speed, self.precision.tail))

    def _across(self, series: _Series, states: Array, rows: int = 2) -> tuple[Array, Array, Array]:
        """The `states` after a piece, their means over it, and the last so many `rows` of the powers."""
        size = self.generator.size
        powers = np.empty((rows, states[:size].size))
        powers[0] = states[:size].ravel()
        sums = np.zeros((2, powers.shape[1]))
        kernels.sum_powers(self.generator.pattern.slots, *series, powers, sums)
        final, mean = sums.reshape(2, size, *states.shape[1:])
        gained = self.coefficients[0, :, FLOWS:].T @ self.generator.fluxes(mean)
        return np.concatenate([final, states[size:] + gained / self.pieces]), mean, powers

    def follow(self, state: Array, memory: Memory | None = None) -> Array:
        self._start = state
        self._kept = None
        series = self._series()
        terms = len(series.weights)
        if self.pieces > 1 or not (memory and memory.take(terms * self.generator.size + len(series.gains))):
            return self._through_all(series, state)
        after, mean, powers = self._across(series, state, terms)
        self._kept = series, mean, powers
        return after

    def carry(self, states: Array) -> Array:
        return self._through_all(self._series(), states)

    def _through_all(self, series: _Series, states: Array) -> Array:
        for _ in range(self.pieces):
            states = self._across(series, states)[0]
        return states

    def pull_back(self, costate: Array) -> tuple[Array, Array]:
        generator = self.generator
        series = self._kept[0] if self._kept else self._series()
        starts = [self._start]
        for _ in range(self.pieces - 1):
            starts.append(self._across(series, starts[-1])[0])
        of_the_state = costate[: generator.size]
        of_the_flows = costate[generator.size :]
        of_the_mean = generator.of_each_source(self.coefficients[0, :, FLOWS:] @ of_the_flows / self.pieces)
        by_gains = np.zeros(len(series.gains))
        # The derivatives are taken further by finite differences, and so need fewer digits than the state.
        shorter = series._replace(weights=_weights(series.speed, _COARSER_BACKWARDS * self.precision.tail))
        by_own, means = np.zeros((2, generator.size))
        for start in reversed(starts):
            mean, powers = (self._kept or self._across(series, start, len(series.weights)))[1:]
            means += mean
            of_sums = np.array([of_the_state, of_the_mean])
            costates = np.zeros_like(of_sums)
            kernels.pull_back_powers(generator.pattern.slots, *shorter, powers, of_sums, costates, by_gains, by_own)
            of_the_state = costates[0]
        slopes = np.empty_like(self.coefficients)
        slopes[0, :, GAIN] = generator.pattern.to_classes @ by_gains
        slopes[0, :, OWN] = generator.fluxes(by_own)
        slopes[0, :, FLOWS:] = generator.fluxes(means)[:, None] * of_the_flows
        return np.concatenate([of_the_state, of_the_flows]), slopes / self.pieces
