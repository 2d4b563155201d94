"""Finding the controls at which two jumps of one bath have equal gaps, so that a Davies generator makes them one.

From a few points, Newton's method leads to the places where two such gaps meet. The Hellmann–Feynman theorem gives its
slopes. Points near each place then give a hyperplane, which is kept if gaps are equal all over it.
"""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.manifolds import Manifold, Manifolds
from shortcut_train.physics.systems.levels.davies import EQUAL_GAPS, adjoint, group_gaps
from shortcut_train.physics.systems.levels.model import LevelModel

_STARTS = 4
_MOST_PAIRS = 48  # of jumps at each start, the most strongly driven first
_NO_JUMP = 1e-6  # of a coupling's largest element
_NEWTON_STEPS = 12
_DIFFERENCE = 1e-6  # in a control's scale, for the slope of H
_NEARBY = 0.03  # likewise, to the points through which a hyperplane is laid
_TESTS = 6  # points on a hyperplane


def manifolds_of_equal_gaps(models: list[LevelModel]) -> Manifolds | None:
    """The flat ones that all these models share within their bounds, if there are any."""
    first = models[0]
    if first.levels == 2:  # a qubit has a single gap
        return None
    hyperplanes = _Spectrum(first).hyperplanes()
    for model in models[1:]:
        hyperplanes = list(filter(_Spectrum(model).has_equal_gaps_on, hyperplanes)) if hyperplanes else []
    return Manifolds(hyperplanes, first.ranges.bounds) if hyperplanes else None


class _Spectrum:
    """Energies are in k_B T. A pair of jumps is the weights w (levels,) for which w · E is the gaps' difference."""

    def __init__(self, model: LevelModel) -> None:
        self._model = model
        self._rng = np.random.default_rng(0)
        self._bounds = model.ranges.bounds
        # A formula may mean nothing beyond the bounds.
        is_linear = not any(coefficient.controlled for coefficient in model.coefficients)
        self._domain = np.array([[-np.inf], [np.inf]]) if is_linear else self._bounds
        self._starts = self._anywhere(_STARTS)
        widths = np.ptp(model.ranges.search_bounds, axis=0)
        sizes = np.abs(self._slopes_of_hamiltonian(self._starts, widths)).max(axis=(0, 2, 3))
        self._scales = np.where(sizes > 0, 1 / np.maximum(sizes, 1e-300), widths)
        self._reach = np.minimum(self._scales, np.ptp(self._domain, axis=0))

    def _anywhere(self, count: int) -> Array:
        low, high = self._model.ranges.search_bounds
        return self._rng.uniform(low, high, (count, len(low)))

    def _hamiltonians(self, controls: Array, share: Array | float = 0.382) -> Array:
        model = self._model
        return model.beta_scale * model.hamiltonian_at(model.points.at(controls, share))

    def _slopes_of_hamiltonian(self, controls: Array, sizes: Array) -> Array:
        """(points, controls, levels, levels), by differences of a small share of the `sizes`."""
        moves = _DIFFERENCE * np.diag(sizes)
        above = (controls[:, None] + moves).clip(*self._domain)
        below = (controls[:, None] - moves).clip(*self._domain)
        lengths = (above - below).diagonal(axis1=1, axis2=2)
        return (self._hamiltonians(above) - self._hamiltonians(below)) / lengths[..., None, None]

    def _levels(self, controls: Array) -> tuple[Array, Array, Array]:
        """The energies (points, levels), their slopes by the controls over their scales, and the eigenbases."""
        energies, basis = np.linalg.eigh(self._hamiltonians(controls))
        changes = self._slopes_of_hamiltonian(controls, self._reach) @ basis[:, None]
        return energies, np.einsum("pil,pcil->plc", basis.conj(), changes).real * self._scales, basis

    def hyperplanes(self) -> list[Manifold]:
        pairs = [self._pairs_at(*levels) for levels in zip(*self._levels(self._starts), strict=True)]
        starts = self._starts.repeat([len(some) for some in pairs], axis=0)
        weights = np.concatenate(pairs)
        places, met = self._where_gaps_meet(starts, weights)
        found: list[Manifold] = []
        for hyperplane, place in zip(self._laid_through(places[met], weights[met]), places[met], strict=True):
            is_new = hyperplane is not None and not any(known.holds(place) for known in found)
            if hyperplane is not None and is_new and self.has_equal_gaps_on(hyperplane):
                found.append(hyperplane)
        return [hyperplane for hyperplane in found if self._is_within_bounds(hyperplane)]

    def _pairs_at(self, energies: Array, slopes: Array, basis: Array) -> Array:
        """(pairs, levels): jumps that one bath drives, and whose gaps the controls move against one another."""
        couplings = [bath.coupling for bath in self._model.problem.baths if bath.coupling is not None]
        lower, upper = np.triu_indices(len(energies))
        sizes = np.array([np.abs(adjoint(basis) @ a @ basis)[lower, upper] / np.abs(a).max() for a in couplings])
        sizes[sizes < _NO_JUMP] = 0
        strengths = np.triu(sizes.T @ sizes)
        first, second = np.nonzero(strengths)
        axes = np.eye(len(energies))
        gaps = axes[upper] - axes[lower]
        # A jump is paired with its own reverse, which it meets where its two levels are equal.
        weights = gaps[first] - gaps[second] * (first != second)[:, None]
        weights = weights[np.argsort(-strengths[first, second], kind="stable")]
        weights = weights[np.linalg.norm(weights @ slopes, axis=1) > _NO_JUMP]
        # Many pairs have the same equation, to first order.
        equations = np.column_stack([weights @ slopes, weights @ energies])
        equations /= np.linalg.norm(weights @ slopes, axis=1, keepdims=True)
        distinct = np.unique(equations.round(5), axis=0, return_index=True)[1]
        return weights[np.sort(distinct)[:_MOST_PAIRS]]

    def _where_gaps_meet(self, starts: Array, weights: Array) -> tuple[Array, Array]:
        """From each of the `starts`, the controls at which its pair has equal gaps; and whether they were found."""
        controls = starts.copy()
        moving = np.ones(len(starts), dtype=bool)
        for _ in range(_NEWTON_STEPS):
            if not moving.any():
                break
            energies, slopes, _ = self._levels(controls[moving])
            differences = np.vecdot(weights[moving], energies)
            gradients = np.einsum("pl,plc->pc", weights[moving], slopes)
            apart = np.abs(differences) > 1e-14 * np.abs(energies).max(axis=1, initial=1)
            lengths = apart * differences / np.maximum(np.vecdot(gradients, gradients), _NO_JUMP**2)
            controls[moving] = (controls[moving] - lengths[:, None] * gradients * self._scales).clip(*self._far_bounds)
            moving[moving] = apart
        return controls, ~moving

    @property
    def _far_bounds(self) -> Array:
        """How far Newton's method may stray."""
        low, high = self._bounds
        return np.clip([2 * low - high, 2 * high - low], *self._domain)

    def _laid_through(self, places: Array, weights: Array) -> list[Manifold | None]:
        """For each of the `places`, the hyperplane through it and through others nearby where that pair meets."""
        count = len(self._scales)
        moves = _NEARBY * self._reach * self._rng.normal(size=(count + 1, count))
        starts = (places[:, None] + moves).clip(*self._domain).reshape(-1, count)
        nearby, _ = self._where_gaps_meet(starts, weights.repeat(count + 1, axis=0))
        spans = (nearby.reshape(len(places), count + 1, count) - places[:, None]) / self._scales
        normals = np.linalg.svd(spans)[2][:, -1] / self._scales
        return [
            Manifold.solving(normal[None], normal[None] @ place, self._scales)
            for normal, place in zip(normals, places, strict=True)
        ]

    def has_equal_gaps_on(self, hyperplane: Manifold) -> bool:
        """Whether there are fewer distinct gaps all over it, and at all times, than beside it."""
        anywhere = self._anywhere(_TESTS)
        shares = self._rng.random(_TESTS)
        on_it = hyperplane.nearest_within(anywhere, self._domain)
        return bool(np.all(self._distinct_gaps(on_it, shares) < self._distinct_gaps(anywhere, shares)))

    def _distinct_gaps(self, controls: Array, shares: Array) -> Array:
        return group_gaps(np.linalg.eigvalsh(self._hamiltonians(controls, shares)), 1.0)[0].max(axis=(1, 2))

    def _is_within_bounds(self, hyperplane: Manifold) -> bool:
        (normal,), (constant,) = hyperplane.equations
        least, most = np.sort(self._bounds * normal, axis=0).sum(axis=1)
        slack = EQUAL_GAPS * self._scales[hyperplane.dependent][0]
        return bool(least - slack <= constant <= most + slack)
