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
    """The map (..., size, width) of a period, from the maps (..., steps, size, width) of its steps."""
    while maps.shape[-3] > 1:
        count = maps.shape[-3]
        paired = compose(maps[..., : count - 1 : 2, :, :], maps[..., 1::2, :, :])
        unpaired = maps[..., count - count % 2 :, :, :]
        maps = np.concatenate([paired, unpaired], axis=-3)
    return maps[..., 0, :, :]


def _settle(period: Array, trace: Array, anywhere: Array, rows: Array) -> Array:
    """Multiply `rows` (k, size) by the inverse of 1 − Φ + `trace` ⊗ `anywhere`, where Φ is the `period`'s map.

    1 − Φ alone is singular, since Φ keeps the trace. `anywhere` is any state.
    """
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
    """The state (..., size) that a `period`'s map (..., size, width) leaves as it is.

    A state's trace is its product with `trace`, and `anywhere` is any state.
    """
    return _settle(period, trace, anywhere, anywhere[None])[..., 0, :]


def slowest_decay(period: Array) -> float:
    """The least distance from 1 of the period map's other eigenvalues. It is 0 if the fixed point is not unique."""
    eigenvalues = np.linalg.eigvals(period[:, : len(period)])
    return float(np.sort(np.abs(1 - eigenvalues))[1])


def repeat_until_settled(period: Period, guesses: Array, accuracy: float) -> Array:
    """What `period` records when it sets out from its fixed points. GMRES finds those from `guesses` (batch, size).

    SciPy's takes one system at a time, and here a period costs far less for each of a large batch. The record is a sum
    of those of the periods that were run, so none is run for it.
    """
    after, record = period(guesses)
    first_residuals = np.linalg.norm(after - guesses, axis=1) + 1e-300
    basis = [(after - guesses) / first_residuals[:, None]]
    hessenberg = np.zeros((len(guesses), _MOST_PERIODS + 1, _MOST_PERIODS))
    scales = np.linalg.norm(guesses, axis=1, keepdims=True) + first_residuals[:, None]
    record_changes = []
    for count in range(1, _MOST_PERIODS + 1):
        # Arnoldi's step: apply 1 − Φ to the newest vector of the basis, and orthogonalise the result.
        shifted_after, shifted_record = period(guesses + scales * basis[-1])
        vector = basis[-1] - (shifted_after - after) / scales
        record_changes.append(shifted_record - record)
        for row, earlier in enumerate(basis):
            overlaps = np.vecdot(vector, earlier)
            hessenberg[:, row, count - 1] = overlaps
            vector = vector - overlaps[:, None] * earlier
        lengths = np.linalg.norm(vector, axis=1)
        hessenberg[:, count, count - 1] = lengths

        # The combination of the basis with the least residual.
        projected = hessenberg[:, : count + 1, :count]
        weights = np.linalg.pinv(projected, rcond=1e-13)[..., 0]
        residuals = np.linalg.norm(np.matvec(projected, weights) - np.eye(count + 1)[0], axis=1) * first_residuals
        if np.all(residuals <= accuracy * scales[:, 0]) or count == _MOST_PERIODS:
            break
        basis.append(vector / (lengths[:, None] + 1e-300))
    return record + np.einsum("bk,kb...->b...", first_residuals[:, None] * weights / scales, record_changes)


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
        state_changes = np.einsum("ku,ksuv->ksv", self.path[:-1, :size], changes)
        self._slopes, self._curvatures = stencil.derivatives(state_changes, np.arange(len(values)))
        self._period = period

    def _costates(self, ends: Array) -> Array:
        """How linear functions of a period's flows depend on the state after each step, through all later periods."""
        size = len(self._inverse)
        costates = np.empty((len(self._maps), *ends.shape))
        costates[:] = ends
        costates[-1, :size] = self._inverse @ self._period[:, size:] @ ends[size:]
        for step in range(len(costates) - 1, 0, -1):
            costates[step - 1, :size] = self._maps[step] @ costates[step]
        return costates

    def end_slopes(self) -> Array:
        """The flows' derivatives (steps, p, width). The state's own are left 0, as no cost depends on them."""
        return self._slopes @ self._costates(np.eye(self.path.shape[1]))

    def expand(self, ends: Array) -> tuple[Array, Callable[[Array], WholeHessian]]:
        costates = self._costates(ends)
        return self._slopes @ costates, lambda weights: self._hessian(costates @ weights)

    def _hessian(self, costates: Array) -> WholeHessian:
        size = len(self._inverse)
        count = self._values.max() + 1
        mixed = (self._map_slopes @ costates[:, None, :, None])[..., 0]
        by_arguments = (self._curvatures @ costates[:, None, :, None])[..., 0]
        steps, _, width = self._maps.shape
        maps = np.tile(np.eye(width), (steps, 1, 1))  # which carry the flows along
        maps[:, :size] = self._maps

        tangents = np.zeros((count, width))  # of the state and its flows, by each of the values
        by_earlier = np.empty(
            (*self._values.shape, count)
        )  # by each step's arguments, and the values through its start
        for settled in (False, True):  # once to find where the fixed point goes, and once from there
            tangents[:, :size] = tangents[:, :size] @ self._inverse
            tangents[:, size:] = 0
            for step, values in enumerate(self._values):
                if settled:
                    mixed[step].dot(tangents[:, :size].T, out=by_earlier[step])
                tangents = tangents.dot(maps[step])
                np.add.at(tangents, values, self._slopes[step])

        half = np.zeros((count, count))  # the Hessian is this plus its transpose
        for values, rows in zip(self._values.T, by_earlier.swapaxes(0, 1), strict=True):
            half[values] += rows
        np.add.at(half, (self._values[:, :, None], self._values[:, None]), by_arguments / 2)
        return WholeHessian(half + half.T, by_arguments, tangents)
