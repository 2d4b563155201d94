"""A bead that is dragged by a harmonic trap, and its best ramps under linear limits. It uses none of the solvers.

With the stiffness and the friction 1, the mean work is W = ½ ∫∫ u'(t) u'(s) exp(−|t − s|) dt ds. For ramps without
jumps that is a quadratic form in their slopes, so each optimum is a quadratic programme.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

import shortcut_train as st

TRAVEL = 5.0
WIDE = (-20.0, 25.0)


def trap(control, **changes):
    """The keys of the `control` are added to its ends and its bounds. A key that is None is left out."""
    centre = {"initial": 0, "final": TRAVEL, "bounds": WIDE} | control
    keys = {
        "kind": "langevin",
        "beta": 1,
        "duration": 1,
        "target": "free",
        "minimize": "work",
        "potential": "(x - centre)^2 / 2",
        "coordinates": {"x": {}},
        "controls": {"centre": {key: value for key, value in centre.items() if value is not None}},
    }
    return st.Problem(**keys | changes)


def knots_of(protocol, control="centre"):
    return np.append(protocol[control], protocol.ends[-1, protocol.controls.index(control)])


def ramps(knots, duration=1.0):
    knots = np.asarray(knots, dtype=float)[:, None]
    return st.Protocol(("centre",), np.linspace(0, duration, len(knots)), knots[:-1], knots[1:])


def _slopes(steps, duration):
    """The matrix that leads from the knots to the slopes."""
    return np.diff(np.eye(steps + 1), axis=0) * steps / duration


def _work_matrix(steps, duration):
    length = duration / steps
    apart = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    kernel = np.where(apart, 4 * np.sinh(length / 2) ** 2 * np.exp(-length * apart), 2 * (length + np.expm1(-length)))
    return _slopes(steps, duration).T @ kernel @ _slopes(steps, duration) / 2


def work_of(knots, duration=1.0):
    return float(knots @ _work_matrix(len(knots) - 1, duration) @ knots)


def sines(steps, count):
    return np.sin(np.pi * np.outer(np.linspace(0, 1, steps + 1), np.arange(1, count + 1)))


def least_work(steps, *, duration=1.0, bounds=WIDE, sine_count=None, response_time=None, max_slew=None):
    """Of ramps that have no jumps at their ends."""
    line = np.linspace(0, TRAVEL, steps + 1)
    identity = np.eye(steps + 1)
    slopes = _slopes(steps, duration)
    limits = [(identity[1:-1], *bounds)]
    if response_time:
        limits += [(side + response_time * slopes, *bounds) for side in (identity[:-1], identity[1:])]
    if max_slew:
        limits += [(slopes, -max_slew, max_slew)]
    rows = np.vstack([sign * matrix for matrix, _, _ in limits for sign in (1, -1)])
    floors = np.concatenate([np.full(len(matrix), floor) for matrix, low, high in limits for floor in (low, -high)])
    basis = identity[:, 1:-1] if sine_count is None else sines(steps, sine_count)
    work = _work_matrix(steps, duration)
    coefficients = _minimum(basis.T @ work @ basis, basis.T @ work @ line, rows @ basis, floors - rows @ line)
    return work_of(line + basis @ coefficients, duration)


def _minimum(hessian, gradient, rows, floors):
    """Of ½ xᵀ `hessian` x + `gradient` · x with `rows` x ≥ `floors`, as Lawson and Hanson's least-distance problem."""
    free = -np.linalg.solve(hessian, gradient)
    inverse = solve_triangular(cholesky(hessian), np.eye(len(free)))
    matrix = np.vstack([(rows @ inverse).T, floors - rows @ free])
    last = np.eye(len(matrix))[-1]
    residual = matrix @ nnls(matrix, last, maxiter=100 * len(floors))[0] - last
    return free - inverse @ residual[:-1] / residual[-1]
