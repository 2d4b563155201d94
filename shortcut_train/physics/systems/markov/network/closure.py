"""Whether a few means settle a network's state, as they do where its units are independent.

The state then stays of the form exp(s + a·T), for some statistics T, and it arrives as soon as their means do. Those
means lead a search there from afar. The probabilities themselves do not: narrow distributions hardly overlap.
"""

import numpy as np
from scipy.special import erf

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.arrival import LinearArrival
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.sparse.generator import GAIN, OWN
from shortcut_train.physics.systems.markov.network.dynamics import NetworkDynamics

_OUTSIDE = 1e-8  # the share of a state's change that may lie outside that form
_NOT_OF_THE_FORM = 1e-5  # the error of a state's logarithms


def sufficient_statistics(dynamics: NetworkDynamics, averages: Array, target: Array, early: Array) -> Array | None:
    """(k, lumps): with the mean 0 and the covariance 1 in the `target`. None if no few means settle the state.

    Those of the energy's terms and of the variables' `averages` (names, lumps) are tried. `early` is the state after
    the first step of some protocol.
    """
    model = dynamics.model
    low, high = model.ranges.search_bounds
    controls = low + (high - low) * np.random.default_rng(0).uniform(0.3, 0.7, (len(low) + 3, len(low)))
    points = model.points.at(controls, 0.5)
    statistics = _whitened(np.vstack([dynamics.energy.at(points), averages]), target)
    if not len(statistics) or not all(_is_of_the_form(dynamics, statistics, state) for state in (target, early)):
        return None
    generator = dynamics.generator
    coefficients = dynamics.coefficients(points[:1])[0]
    change = target @ generator.transfers(coefficients) + target * generator.of_each_source(coefficients[:, OWN])
    outside = change - target * ((statistics @ change) @ statistics)
    traffic = target @ generator.of_each_source(coefficients[:, GAIN])
    return statistics if np.abs(outside).sum() <= _OUTSIDE * traffic else None


def _whitened(candidates: Array, target: Array) -> Array:
    centred = candidates - (candidates @ target)[:, None]
    spreads = np.sqrt(centred**2 @ target)
    varies = spreads > 1e-10 * np.abs(candidates).max(axis=1)
    scaled = centred[varies] / spreads[varies, None]
    axes, sizes, _ = np.linalg.svd(scaled * np.sqrt(target), full_matrices=False)
    return (axes.T @ scaled)[sizes > 1e-7] / sizes[sizes > 1e-7, None]


def _is_of_the_form(dynamics: NetworkDynamics, statistics: Array, state: Array) -> bool:
    is_seen = state > 1e-6 * state.max()
    roots = np.sqrt(state[is_seen])
    logarithms = roots * (np.log(state[is_seen]) - dynamics.lumps.entropy[is_seen])
    basis = (roots * np.vstack([np.ones(len(roots)), statistics[:, is_seen]])).T
    return bool(np.linalg.norm(logarithms - basis @ np.linalg.lstsq(basis, logarithms)[0]) <= _NOT_OF_THE_FORM)


class SufficientMeans(LinearArrival):
    """The residual is how far the state lies from the target, in standard deviations."""

    def __init__(self, dynamics: Dynamics, statistics: Array) -> None:
        super().__init__(dynamics, np.zeros(len(statistics)))
        self._vectors = np.array([dynamics.observable(statistic) for statistic in statistics])

    def linear_part(self, ends: Array) -> Array:
        return ends[..., : self.dynamics.size] @ self._vectors.T

    def gradients(self, rows: Array) -> Array:
        return rows.reshape(len(rows), len(self._vectors)) @ self._vectors

    def miss(self, residual: Array) -> Array:
        """No distribution differs by more than this from one that is so near."""
        return np.linalg.norm(residual, axis=-1)

    def distance(self, residual: Array) -> Array:
        """That of two normal distributions."""
        return 2 * erf(self.miss(residual) / 8**0.5)
