"""Solving a large linear equation y' = My over one unit of time, and finding its stationary state.

SciPy's solvers do that unless M is stiff. Its implicit ones then spend thousands of steps on Newton's iteration, which
a linear equation does not need. So the implicit Euler method is extrapolated instead.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse import coo_array, csc_array, diags_array, eye_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import expm_multiply, gmres, splu

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.levels.replay.settling import settled

_EXACT_NORM = 30.0  # up to twice this, `expm_multiply` estimates no norm by random numbers
_SUBSTEPS = (2, 3, 4, 6, 8, 12)
_STIFF_ERROR = 1e-9  # of one step, by an estimate of a lower order
_SHORTEST = 1e-12  # of the steps. Whatever error is left then shows as a disagreement with the fast path
_MOST_DENSE = 400
_MOST_SQUARED = 1024

_MOST_OPERATIONS = 2e8  # of a factorisation


Solve = Callable[[Array], Array]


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
            step_of = lru_cache(2 * len(_SUBSTEPS))(partial(self._implicit, matrix))
            return self._stiff(lambda length, share: step_of(length), start, matrix)
        pieces = 1 + int(norm / _EXACT_NORM)
        piece = matrix.tocsr() / pieces
        for _ in range(pieces):
            start = expm_multiply(piece, start)
        return start

    def changing(self, matrix: Callable[[float], coo_array], start: Array) -> Array:
        speed = max(-matrix(share).diagonal().min() for share in (0.0, 0.5, 1.0))
        if speed > 200 and (self._can_factorise or speed > 2_000):
            return self._stiff(lambda length, share: self._implicit(matrix(share), length), start, matrix(0.0))
        allowed = 1e-11 * self._sizes(start)
        solved = solve_ivp(lambda share, now: matrix(share) @ now, (0, 1), start, "DOP853", rtol=1e-10, atol=allowed)
        return solved.y[:, -1]

    def _sizes(self, start: Array) -> Array:
        """Of each entry: the mean of its copy of the state, and 1 for a total."""
        copies = np.abs(start[: -self._totals]).reshape(-1, self._count).mean(axis=1)
        return np.append(np.where(copies > 0, copies, copies[0]).repeat(self._count), np.ones(self._totals))

    def _solver(self, system: csc_array) -> Solve:
        return splu(system).solve if self._can_factorise else partial(_iterated, system)

    def _implicit(self, matrix: coo_array, length: float) -> Solve:
        """One step of Euler's implicit method. The totals follow from the state after it."""
        size = matrix.shape[0] - self._totals
        rates = length * matrix.tocsr()[:, :size]
        solve = self._solver(csc_array(eye_array(size) - rates[:size]))
        gains = rates[size:]

        def step(before: Array) -> Array:
            after = solve(before[:size])
            return np.append(after, before[size:] + gains @ after)

        return step

    def _stiff(self, step_of: Callable[[float, float], Solve], state: Array, typical: coo_array) -> Array:
        """`step_of` takes a step's length and the time at its end. Lengths are powers of 2, so that they recur."""
        leaving = np.abs(typical.diagonal())
        time = 0.0
        length = 0.25
        while time < 1:
            estimates: list[Array] = []  # of rising order
            for row, count in enumerate(_SUBSTEPS):
                better = state
                for substep in range(1, count + 1):
                    better = step_of(length / count, time + length * substep / count)(better)
                for column, earlier in enumerate(estimates):
                    estimates[column] = better
                    better = better + (better - earlier) / (count / _SUBSTEPS[row - column - 1] - 1)
                estimates.append(better)
            error = np.mean(np.abs(estimates[-1] - estimates[-2]) / self._sizes(estimates[-1]))
            allowed = _STIFF_ERROR + 1e-14 * length * leaving @ np.abs(estimates[-1])
            if error > allowed and length > _SHORTEST:
                length /= 2
                continue
            state = estimates[-1]
            time += length
            if 32 * error < allowed and time % (2 * length) == 0:
                length *= 2
        return state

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
            state[~held] = self._solver(system)(side)
            state = np.abs(state) / np.abs(state).sum()
        return state


def _iterated(system: csc_array, side: Array) -> Array:
    scales = diags_array(1 / system.diagonal())
    return gmres(system @ scales, side, rtol=1e-13, restart=100, maxiter=10)[0] * scales.diagonal()
