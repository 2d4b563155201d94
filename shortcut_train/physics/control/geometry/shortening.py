"""Making a path shorter, towards the nearest geodesic.

For any positive weights w(s), the least ∫ x′ᵀ ζ x′ / w ds is on a geodesic that is run at a speed in proportion to w.
A constant w would leap across regions of low friction, and could hide a ridge between two nodes of the quadrature.
So w is the path's present speed, after its points have been spread evenly, half by length and half by coordinates.
"""

import warnings

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.geometry.paths import Chart, Measured, Path, basis_of, equal_panels, gauss

_NODES = 3  # in a span
_STEP = 1e-5
_LEAST_WEIGHT = 0.05  # of the mean
_FLAT = 1e-5  # the friction's root that is added everywhere, so that a path does not wander where there is none
_CURVATURE = 0.2  # a guess of the friction's second derivatives, over the friction
_NO_PATH = 1e6
_SAMPLES = 16  # in a span, to which a path is fitted


def spread_evenly(path: Path, measured: Measured, spans: int, chart: Chart) -> Path:
    """About the same curve, on so many `spans`."""
    shares = np.union1d(measured.shares, np.linspace(0, 1, _SAMPLES * spans))
    along = np.append(0, np.linalg.norm(np.diff(path.at(shares), axis=0), axis=1).cumsum())
    progress = along / along[-1] + np.interp(shares, *measured) / measured.length
    return Path.through(path.at(np.interp(np.linspace(0, 2, _SAMPLES * spans), progress, shares)), spans, chart)


def shortened(path: Path, chart: Chart, iterations: int, accuracy: float) -> Path:
    energy = _Energy(path, chart)
    if not np.isfinite(energy.curvature).all():
        return path
    # SLSQP's first Hessian is 1, so the variables are those in which that is about right.
    whitening = solve_triangular(np.linalg.cholesky(energy.curvature), np.eye(len(energy.curvature)), lower=True).T
    start = path.points[1:-1]

    def inner_points(variables: Array) -> Array:
        return start + (whitening @ variables).reshape(start.shape)

    def objective(variables: Array) -> tuple[float, Array]:
        value, gradient = energy(inner_points(variables).clip(chart.low, chart.high))
        return value, gradient.ravel() @ whitening

    def room(variables: Array) -> Array:
        points = inner_points(variables)
        return np.append(points - chart.low, chart.high - points) / sizes

    slopes = np.vstack([whitening, -whitening])
    sizes = np.linalg.norm(slopes, axis=1)
    within_bounds = {"type": "ineq", "fun": room, "jac": lambda _: slopes / sizes[:, None]}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = minimize(
            objective,
            np.zeros(start.size),
            jac=True,
            method="SLSQP",
            constraints=[within_bounds],
            options={"maxiter": iterations, "ftol": accuracy},
        )
    inner = inner_points(found.x).clip(chart.low, chart.high)
    return Path(np.vstack([path.points[0], inner, path.points[-1]])) if found.fun < 1 else path


class _Energy:
    """A function of a path's inner points, which is 1 for the path that it was made from."""

    def __init__(self, path: Path, chart: Chart) -> None:
        self._chart = chart
        self._ends = path.points[[0, -1]]
        shares, weights = (values.ravel() for values in gauss(equal_panels(path.spans), _NODES))
        self._values, self._slopes = (basis_of(path.spans)(shares, order) for order in (0, 1))
        velocities = self._slopes @ path.points
        identity = np.eye(velocities.shape[1])
        with np.errstate(all="ignore"):
            metric = chart.metric(self._values @ path.points)
            speeds = np.sqrt(np.maximum(np.vecdot(velocities, np.matvec(metric, velocities)), 0))
            length = weights @ speeds
            self._flat = identity * (_FLAT * length / max(1, np.linalg.norm(np.diff(self._ends, axis=0)))) ** 2
            metric = metric + self._flat
            speeds = np.maximum(speeds, _LEAST_WEIGHT * length)
            self._weights = weights / speeds
            self._weights /= self._weights @ np.vecdot(velocities, np.matvec(metric, velocities))
            sizes = np.trace(metric, axis1=1, axis2=2)[:, None, None]
            self.curvature = self._form(self._slopes, 2 * (metric + 1e-6 * sizes * identity))
            self.curvature += self._form(self._values, _CURVATURE * speeds[:, None, None] ** 2 * identity)

    def _form(self, basis: Array, matrices: Array) -> Array:
        inner = basis[:, 1:-1]
        form = np.einsum("n,ni,nj,nab->iajb", self._weights, inner, inner, matrices, optimize=True)
        return form.reshape(inner.shape[1] * matrices.shape[1], -1)

    def __call__(self, inner: Array) -> tuple[float, Array]:
        """With the gradient."""
        points = np.vstack([self._ends[0], inner, self._ends[1]])
        places = self._values @ points
        velocities = self._slopes @ points
        count = places.shape[1]
        steps = np.where(places + _STEP > self._chart.high, -_STEP, _STEP)
        beside = places[:, None] + steps[..., None] * np.eye(count)
        metrics = self._chart.metric(np.concatenate([places[:, None], beside], axis=1).reshape(-1, count))
        momenta = np.matvec(metrics.reshape(len(places), -1, count, count) + self._flat, velocities[:, None])
        squares = np.vecdot(momenta, velocities[:, None])
        value = float(self._weights @ squares[:, 0])
        if not (np.isfinite(squares).all() and value < _NO_PATH):
            return _NO_PATH, np.zeros_like(inner)
        by_place = (squares[:, 1:] - squares[:, :1]) / steps
        gradient = (self._values.T * self._weights) @ by_place + (self._slopes.T * self._weights) @ (2 * momenta[:, 0])
        return value, gradient[1:-1]
