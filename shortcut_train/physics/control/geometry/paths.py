"""Smooth paths of the controls, and their thermodynamic length."""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.geometry.response import LinearResponse

_DEGREE = 3
_NODES = 5  # of Gauss's rule on a panel
_MARKS = 4  # in each panel, at which the length so far is known
_MOST_HALVINGS = 24
_LINES = 256  # that stand for a path, where its formulas' narrow features are looked for
_DIVERGES = 1e-4  # the share of the length by which the last halving may still change it
_MOST_PANELS = 2048
_MOST_IN_A_SPAN = 32  # of the first panels


class Chart:
    """Coordinates x for the controls that move. They are 0 at the start, and a change of 1 matters.

    One that is always positive, such as a stiffness, is taken by its logarithm. A control that leaves the energy alone
    has no coordinate, and is held.
    """

    def __init__(self, response: LinearResponse, start: Array, bounds: Array) -> None:
        """The `start` has the values of those that are held."""
        self.response = response
        self._start = start
        self._bounds = bounds
        self._moves = moves = response.moves_the_energy
        self._is_logarithmic = bounds[0, moves] > 0
        self._origin = start[moves]
        relative = np.minimum(1, response.units[moves] / np.where(self._is_logarithmic, self._origin, 1))
        self._units = np.where(self._is_logarithmic, relative, response.units[moves])
        self.low, self.high = self.of(bounds)

    def of(self, controls: Array) -> Array:
        values = controls[..., self._moves]
        logarithms = np.log(np.divide(values, self._origin, out=np.ones_like(values), where=self._is_logarithmic))
        return np.where(self._is_logarithmic, logarithms, values - self._origin) / self._units

    def controls(self, x: Array) -> Array:
        """For `x` (batch, m)."""
        scaled = x * self._units
        controls = np.tile(self._start, (len(x), 1))
        growth = np.exp(scaled * self._is_logarithmic)
        controls[:, self._moves] = np.where(self._is_logarithmic, self._origin * growth, self._origin + scaled)
        return controls.clip(*self._bounds)

    def metric(self, x: Array) -> Array:
        """The friction in these coordinates, (batch, m, m)."""
        controls = self.controls(x)
        factors = self._units * np.where(self._is_logarithmic, controls[:, self._moves], 1)
        friction = self.response.friction(controls)[:, self._moves][..., self._moves]
        return friction * factors[:, None] * factors[..., None]


@functools.cache
def basis_of(spans: int) -> BSpline:
    """At shares (n,) of the way, it gives the weights (n, spans + 3) on a path's points."""
    knots = np.concatenate([np.zeros(_DEGREE), np.linspace(0, 1, spans + 1), np.ones(_DEGREE)])
    return BSpline(knots, np.eye(spans + _DEGREE), _DEGREE)


def gauss(edges: Array, count: int) -> tuple[Array, Array]:
    """The nodes and the weights (panels, count) of Gauss's rule, for panels with these `edges` (panels, 2)."""
    nodes, weights = legendre.leggauss(count)
    halves = np.diff(edges) / 2
    return edges[:, :1] + halves * (nodes + 1), halves * weights


def equal_panels(count: int) -> Array:
    return (np.arange(count)[:, None] + [0, 1]) / count


class Measured(NamedTuple):
    shares: Array  # of the way, from 0 to 1
    lengths: Array  # up to each

    @property
    def length(self) -> float:
        return float(self.lengths[-1])


@dataclass(frozen=True, eq=False)
class Path:
    """A cubic B-spline. It joins the first of its `points` (spans + 3, m) to the last, within any box around them."""

    points: Array

    @classmethod
    def through(cls, samples: Array, spans: int, chart: Chart) -> Self:
        """Near the `samples` (n, m), which are at equal shares of the way."""
        weights = basis_of(spans)(np.linspace(0, 1, len(samples)))
        ends = samples[[0, -1]]
        inner = np.linalg.lstsq(weights[:, 1:-1], samples - weights[:, [0, -1]] @ ends)[0]
        return cls(np.vstack([ends[0], inner.clip(chart.low, chart.high), ends[1]]))

    @property
    def spans(self) -> int:
        return len(self.points) - _DEGREE

    def at(self, shares: Array, derivative: int = 0) -> Array:
        return basis_of(self.spans)(shares, derivative) @ self.points

    def measured(self, chart: Chart, error: float, *, density: float = 0.0) -> Measured:
        """To that relative `error`. It first looks at `density` panels for each unit of the coordinates.

        The length is infinite if the system does not settle somewhere on the way, or if the integral diverges.
        """
        extent = np.linalg.norm(np.diff(self.points, axis=0), axis=1).sum()
        edges = equal_panels(self.spans * int(np.clip(density * extent // self.spans, 1, _MOST_IN_A_SPAN)))
        if density:
            features = chart.response.features_along(chart.controls(self.at(np.linspace(0, 1, _LINES + 1))))
            stride = 1 + 4 * (len(features) // _MOST_PANELS)  # too many are thinned, which leaves room for halving
            marks = np.union1d(edges, features[::stride])
            edges = np.column_stack([marks[:-1], marks[1:]])
        gains = self._gains(chart, edges)
        changes = np.zeros(1)
        is_open = np.ones(len(edges), dtype=bool)
        for _ in range(_MOST_HALVINGS):
            if not (is_open.any() and np.isfinite(gains).all()) or len(edges) > _MOST_PANELS:
                break
            middles = edges[is_open].mean(axis=1)
            halves = np.column_stack([edges[is_open, 0], middles, middles, edges[is_open, 1]]).reshape(-1, 2)
            finer = self._gains(chart, halves)
            changes = np.abs(finer.reshape(len(middles), -1).sum(axis=1) - gains[is_open].sum(axis=1))
            edges = np.vstack([edges[~is_open], halves])
            gains = np.vstack([gains[~is_open], finer])
            is_open = np.append(is_open[~is_open], (changes > error * gains.sum() / len(middles) ** 0.5).repeat(2))
        if density and is_open.any() and changes.sum() > _DIVERGES * gains.sum():
            gains[:] = np.inf
        order = edges[:, 0].argsort()
        shares = edges[order, :1] + np.diff(edges[order]) * np.arange(1, _MARKS + 1) / _MARKS
        lengths = np.maximum.accumulate(np.where(np.isfinite(gains), gains, np.inf)[order].cumsum())
        return Measured(np.append(0, shares), np.append(0, lengths))

    def _gains(self, chart: Chart, edges: Array) -> Array:
        """(panels, marks): the length from each mark to the next."""
        shares = gauss(edges, _NODES)[0].ravel()
        velocities = self.at(shares, 1)
        with np.errstate(all="ignore"):
            squares = np.vecdot(velocities, np.matvec(chart.metric(self.at(shares)), velocities))
            return np.diff(edges) * np.sqrt(np.maximum(squares, 0)).reshape(-1, _NODES) @ _to_marks()


@functools.cache
def _to_marks() -> Array:
    """(nodes, marks): from the values at a unit panel's nodes, to the integrals of their polynomial between marks."""
    series = np.linalg.inv(legendre.legvander(legendre.leggauss(_NODES)[0], _NODES - 1))
    return np.diff(legendre.legval(np.linspace(-1, 1, _MARKS + 1), legendre.legint(series))) / 2
