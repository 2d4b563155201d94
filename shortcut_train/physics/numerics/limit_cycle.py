"""The state to which a repeated protocol settles: the fixed point of one period's map."""

from collections.abc import Callable

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.dynamics import apply_maps, compose
from shortcut_train.physics.numerics.stencil import Stencil
from shortcut_train.physics.numerics.tangents import StepMaps, WholeHessian, step_derivatives

_MOST_PERIODS = 120
_LEAK = 1e-15  # keeps a map with many fixed points solvable; `slowest_decay` tells of it

# From states (batch, size), to those a period later and a record (batch, ...). Both are linear plus a constant.
Period = Callable[[Array], tuple[Array, Array]]


def one_period(maps: Array) -> Array:
    """From the maps (..., steps, size, width) of its steps."""
    while (count := maps.shape[-3]) > 1:
        paired = compose(maps[..., : count - 1 : 2, :, :], maps[..., 1::2, :, :])
        maps = np.concatenate([paired, maps[..., count - count % 2 :, :, :]], axis=-3)
    return maps[..., 0, :, :]


def _settle(period: Array, trace: Array, anywhere: Array, rows: Array) -> Array:
    """`rows` (k, size) times the inverse of 1 − Φ, which the trace makes invertible. `anywhere` is any state."""
    size = len(trace)
    matrix = ((1 + _LEAK) * np.eye(size) - period[..., :size] + np.outer(trace, anywhere)).swapaxes(-1, -2)
    # Under a map that grows fast, rounding errors would swamp the solution. It gets the negative of a state instead.
    grows = np.abs(np.trace(period[..., :size], axis1=-2, axis2=-1)) > 2 * size
    matrix[grows] = -np.eye(size)
    # In reverse order the blocks of the work's moments are upper triangular, so that pivoting cannot mix them.
    matrix = matrix[..., ::-1, ::-1]
    columns = rows.T[::-1]
    try:
        solutions = np.linalg.solve(matrix, columns)
    except np.linalg.LinAlgError:  # rounding errors have cancelled the leak
        solutions = np.linalg.solve(matrix + 1000 * _LEAK * np.eye(size), columns)
    return solutions[..., ::-1, :].swapaxes(-1, -2)


def fixed_point(period: Array, trace: Array, anywhere: Array) -> Array:
    """(..., size) for maps (..., size, width). A state's trace is its product with `trace`."""
    return _settle(period, trace, anywhere, anywhere[None])[..., 0, :]


def slowest_decay(period: Array) -> float:
    """The least distance from 1 of the period map's other eigenvalues. It is 0 if the fixed point is not unique."""
    return float(np.sort(np.abs(1 - np.linalg.eigvals(period[:, : len(period)])))[1])


def repeat_until_settled(period: Period, guesses: Array, accuracy: float) -> Array:
    """What `period` records when it sets out from its fixed points. GMRES finds those from `guesses` (batch, size).

    SciPy's takes one system at a time, and here a period costs far less for each of a large batch. The record is a sum
    of those of the periods that were run, so none is run for it.
    """
    after, record = period(guesses)
    sizes = np.linalg.norm(after - guesses, axis=1) + 1e-300
    basis = [(after - guesses) / sizes[:, None]]
    hessenberg = np.zeros((len(guesses), _MOST_PERIODS + 1, _MOST_PERIODS))
    scales = np.linalg.norm(guesses, axis=1, keepdims=True) + sizes[:, None]
    changes = []
    for count in range(1, _MOST_PERIODS + 1):
        moved, other = period(guesses + scales * basis[-1])
        vector = basis[-1] - (moved - after) / scales
        changes.append(other - record)
        for row, earlier in enumerate(basis):
            hessenberg[:, row, count - 1] = overlaps = np.vecdot(vector, earlier)
            vector = vector - overlaps[:, None] * earlier
        hessenberg[:, count, count - 1] = lengths = np.linalg.norm(vector, axis=1)
        small = hessenberg[:, : count + 1, :count]
        weights = np.linalg.pinv(small, rcond=1e-13)[..., 0]
        left = np.linalg.norm(np.matvec(small, weights) - np.eye(count + 1)[0], axis=1) * sizes
        if np.all(left <= accuracy * scales[:, 0]) or count == _MOST_PERIODS:
            break
        basis.append(vector / (lengths[:, None] + 1e-300))
    return record + np.einsum("bk,kb...->b...", sizes[:, None] * weights / scales, changes)


class CycleTangents:
    """`Tangents` of a limit cycle. `values` (steps, p) says which of the protocol's values each argument is."""

    basis = None

    def __init__(self, step_maps: StepMaps, stencil: Stencil, values: Array, trace: Array, anywhere: Array) -> None:
        self._values = values
        size = len(trace)
        self._maps, changes = step_derivatives(step_maps, stencil, np.arange(len(values)), size)
        period = one_period(self._maps)
        self._inverse = _settle(period, trace, anywhere, np.eye(size))
        self.path = apply_maps(anywhere @ self._inverse, self._maps)
        self._map_slopes = np.einsum("ps,ksuv->kpuv", stencil.weights[: values.shape[1], 1:], changes)
        self._slopes, self._curvatures = stencil.derivatives(
            np.einsum("ku,ksuv->ksv", self.path[:-1, :size], changes), np.arange(len(values))
        )
        self._period = period

    def _later(self, ends: Array) -> Array:
        """How linear functions of a period's flows depend on the state after each step, through all later periods."""
        size = len(self._inverse)
        later = np.empty((len(self._maps), *ends.shape))
        later[:] = ends
        later[-1, :size] = self._inverse @ self._period[:, size:] @ ends[size:]
        for step in range(len(later) - 1, 0, -1):
            later[step - 1, :size] = self._maps[step] @ later[step]
        return later

    def end_slopes(self) -> Array:
        """Those of the flows; the state's own are left 0, as no cost depends on them."""
        return self._slopes @ self._later(np.eye(self.path.shape[1]))

    def expand(self, ends: Array) -> tuple[Array, Callable[[Array], WholeHessian]]:
        later = self._later(ends)
        return self._slopes @ later, lambda weights: self._hessian(later @ weights)

    def _hessian(self, costates: Array) -> WholeHessian:
        size = len(self._inverse)
        count = self._values.max() + 1
        mixed, own = ((one @ costates[:, None, :, None])[..., 0] for one in (self._map_slopes, self._curvatures))
        moved = np.zeros((count, self.path.shape[1]))
        half = np.zeros((count, count))
        for settled in (False, True):  # once to find where the fixed point goes, and once from there
            moved[:, :size] = moved[:, :size] @ self._inverse
            moved[:, size:] = 0
            for values, matrix, slopes, step_mixed in zip(self._values, self._maps, self._slopes, mixed, strict=True):
                if settled:
                    np.add.at(half, values, step_mixed @ moved[:, :size].T)
                moved = compose(moved, matrix)
                np.add.at(moved, values, slopes)
        np.add.at(half, (self._values[:, :, None], self._values[:, None]), own / 2)
        return WholeHessian(half + half.T, own, moved)
