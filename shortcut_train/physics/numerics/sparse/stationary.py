"""The stationary populations of a sparse Markov generator."""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.special import softmax

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.sparse.generator import GAIN, Generator

_MOST_OPERATIONS = 3e9
_MOST_ENTRIES = 3e7
_LEAST_RATE = 1e-300


def stationary_state(generator: Generator, coefficients: Array, guess: Array) -> Array:
    """By elimination where that is affordable, and else by iteration from the `guess`."""
    entries = generator.size * generator.band.width
    if entries <= _MOST_ENTRIES and entries * generator.band.width <= _MOST_OPERATIONS:
        return _by_elimination(generator, coefficients)
    return _by_iteration(generator, coefficients, guess)


def _by_elimination(generator: Generator, coefficients: Array) -> Array:
    """Grassmann, Taksar and Heyman's method within the band. It never subtracts, so barriers cost no accuracy."""
    size = generator.size
    place, width = generator.band
    storage = np.zeros((2 * width + 1) * size)
    rates = as_strided(storage, (size, size), (2 * width * storage.itemsize, storage.itemsize))  # only the band is used
    source, target, _, _ = generator.arrows
    gains = np.maximum(generator.of_each_arrow(coefficients[:, GAIN]), _LEAST_RATE)
    np.add.at(storage, 2 * width * place[source] + place[target], gains)
    leaving = np.ones(size)
    for last in range(size - 1, 0, -1):
        near = slice(max(0, last - width), last)
        leaving[last] = max(rates[last, near].sum(), _LEAST_RATE)
        rates[near, near] += np.outer(rates[near, last], rates[last, near] / leaving[last])
    logarithms = np.zeros(size)
    for state in range(1, size):
        near = slice(max(0, state - width), state)
        with np.errstate(divide="ignore"):
            arriving = np.logaddexp.reduce(logarithms[near] + np.log(rates[near, state]))
        logarithms[state] = arriving - np.log(leaving[state])
    return softmax(logarithms)[place]


def _by_iteration(generator: Generator, coefficients: Array, guess: Array) -> Array:
    """GMRES finds the flux out of each state, in which fast states weigh no more than slow ones."""
    transfers = generator.transfers(coefficients)
    leaving = np.maximum(transfers.sum(axis=1), _LEAST_RATE)
    arriving = transfers.T
    first_fluxes = guess * leaving / (guess @ leaving)

    def imbalance(fluxes: Array) -> Array:
        return fluxes - arriving @ (fluxes / leaving) + fluxes.sum() * first_fluxes

    operator = LinearOperator(transfers.shape, imbalance, dtype=float)
    fluxes = gmres(operator, first_fluxes, first_fluxes, rtol=1e-14, restart=100, maxiter=20)[0]
    populations = np.maximum(fluxes, 0) / leaving
    return populations / populations.sum()
