"""SciPy's solvers for a large linear equation y' = My over one unit of time, and for its stationary state."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.integrate import DOP853, OdeSolver, Radau
from scipy.linalg import expm
from scipy.sparse import coo_array, csc_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import expm_multiply, gmres, spsolve

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.levels.replay.settling import settled

_EXACT_NORM = 30.0  # up to twice this, `expm_multiply` estimates no norm by random numbers
_MOST_DENSE = 400
_MOST_SQUARED = 1024

_MOST_OPERATIONS = 2e8  # of a factorisation


class Solvers:
    """For a network with these links. The last so many `totals` of y feed nothing."""

    def __init__(self, count: int, source: Array, target: Array, totals: int) -> None:
        self._count = count
        self._source = source
        self._target = target
        self._totals = totals

    @cached_property
    def _can_factorise(self) -> bool:
        pattern = coo_array((np.ones(len(self._source)), (self._source, self._target)), (self._count,) * 2)
        place = reverse_cuthill_mckee(pattern.tocsr()).argsort()
        return bool(self._count * np.abs(place[self._source] - place[self._target]).max() ** 2.0 <= _MOST_OPERATIONS)

    def constant(self, matrix: coo_array, start: Array) -> Array:
        norm = float(np.bincount(matrix.col, np.abs(matrix.data)).max())
        if norm > 300 and len(start) <= _MOST_DENSE:
            return expm(matrix.toarray()) @ start
        if norm > 3_000 and (self._can_factorise or norm > 50_000):
            return self._stiff(lambda share: matrix, start)
        pieces = 1 + int(norm / _EXACT_NORM)
        piece = matrix.tocsr() / pieces
        for _ in range(pieces):
            start = expm_multiply(piece, start)
        return start

    def changing(self, matrix: Callable[[float], coo_array], start: Array) -> Array:
        speed = max(-matrix(share).diagonal().min() for share in (0.0, 0.5, 1.0))
        if speed > 200 and (self._can_factorise or speed > 2_000):
            return self._stiff(matrix, start)
        allowed = 1e-11 * self._sizes(start)
        return _to_the_end(DOP853(lambda share, now: matrix(share) @ now, 0, start, 1, rtol=1e-10, atol=allowed))

    def _sizes(self, start: Array) -> Array:
        """Of each entry: the mean of its copy of the state, and 1 for a total."""
        copies = np.abs(start[: -self._totals]).reshape(-1, self._count).mean(axis=1)
        return np.append(np.where(copies > 0, copies, copies[0]).repeat(self._count), np.ones(self._totals))

    def _stiff(self, matrix: Callable[[float], coo_array], start: Array) -> Array:
        without_totals = diags_array((np.arange(len(start)) < len(start) - self._totals).astype(float))
        solver = Radau(
            lambda share, now: matrix(share) @ now,
            0,
            start,
            1,
            rtol=1e-7,
            atol=1e-9 * self._sizes(start),
            jac=lambda share, now: csc_array(without_totals @ matrix(share)),
        )
        if not self._can_factorise:
            solver.lu = lambda system: system
            solver.solve_lu = lambda system, side: _iterated(system, side, 1e-6)
        return _to_the_end(solver)

    def stationary(self, rates: Array) -> Array:
        """For the links' `rates`."""
        gains = coo_array((rates, (self._target, self._source)), (self._count,) * 2).tocsr()
        if self._count <= _MOST_SQUARED:
            return settled(gains.toarray())
        generator = (gains - diags_array(gains.sum(axis=0))).tocsr()
        state = np.full(self._count, 1 / self._count)
        for _ in range(2):  # one state's probability is held fixed, and it should be a likely one
            held = np.arange(self._count) == state.argmax()
            others = generator[~held]
            system = csc_array(-others[:, ~held])
            side = others[:, held].toarray()[:, 0]
            state = np.ones(self._count)
            state[~held] = spsolve(system, side) if self._can_factorise else _iterated(system, side, 1e-14)
            state = np.abs(state) / np.abs(state).sum()
        return state


def _to_the_end(solver: OdeSolver) -> Array:
    """A failure shows as a disagreement with the fast path."""
    while solver.status == "running":
        solver.step()
    return solver.y


def _iterated(system: csc_array, side: Array, accuracy: float) -> Array:
    return gmres(system, side, rtol=accuracy, restart=100, maxiter=20, M=diags_array(1 / system.diagonal()))[0]
