"""Steady states: Gibbs at one temperature, and the stationary populations of any rates."""

import numpy as np

from shortcut_train.physics.arrays import Array


def gibbs_weights(energies: Array, beta: float) -> Array:
    """The Boltzmann factors e^(−βE), scaled so that the largest is 1. They are not normalised."""
    return np.exp(-beta * (energies - energies.min()))


def stationary(rates: Array) -> Array:
    """Stationary populations for rates[to, from], by eliminating one state after another.

    The method of Grassmann, Taksar and Heyman never subtracts, so high barriers cost no accuracy.
    """
    size = len(rates)
    flow = np.log(np.maximum(rates.T, 1e-300))
    for last in range(size - 1, 0, -1):
        flow[:last, last] -= np.logaddexp.reduce(flow[last, :last])
        flow[:last, :last] = np.logaddexp(flow[:last, :last], flow[:last, last, None] + flow[last, :last])
    logs = np.zeros(size)
    for state in range(1, size):
        logs[state] = np.logaddexp.reduce(logs[:state] + flow[:state, state])
    return np.exp(logs - np.logaddexp.reduce(logs))
