"""The shortest path from the initial controls to the final ones, within their bounds."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize_scalar

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.geometry.paths import Chart, Measured, Path
from shortcut_train.physics.control.geometry.response import LinearResponse
from shortcut_train.physics.control.geometry.shortening import shortened, spread_evenly
from shortcut_train.physics.control.spaces.ranges import ControlRanges

_FIRST_SPANS = 8
_MOST_SPANS = 64
_MOST_VARIABLES = 300
_DETOURS = 24
_STAGES = ((6, 12), (3, 15), (2, 15))  # how many of the best paths are shortened, and by how many iterations
_COSTLY = 2e6  # the effort of one tensor, from which fewer paths are tried
_ROUGH = 1e-3
_EXACT = 1e-8
_SETTLED = 1e-5  # the gain of a doubling of the spans, after which the next gains some thirty times less
_DENSITY = 2.0  # panels for each unit of the coordinates, so that no narrow peak of the friction is missed
_SAMPLES = 512


@dataclass(frozen=True, eq=False)
class Geodesic:
    length: float
    shares: Array  # of the length, and so of the time
    controls: Array  # at each of those

    def at(self, shares: Array) -> Array:
        return np.column_stack([np.interp(shares, self.shares, column) for column in self.controls.T])


class _Candidate(NamedTuple):
    path: Path
    measured: Measured

    @classmethod
    def of(cls, path: Path, chart: Chart, error: float = _ROUGH) -> Self:
        return cls(path, path.measured(chart, error, density=0 if error >= _ROUGH else _DENSITY))

    @property
    def length(self) -> float:
        return self.measured.length


def find_geodesic(response: LinearResponse, ranges: ControlRanges) -> Geodesic:
    """Geodesics can have local minima, so several paths are shortened. A control that leaves H alone is held."""

    chart = Chart(response, ranges.initial, ranges.bounds)
    straight = Path.through(np.outer(np.linspace(0, 1, 4 * _FIRST_SPANS), chart.of(ranges.final)), _FIRST_SPANS, chart)
    if not straight.points.any():
        return Geodesic(0.0, np.array([0.0, 1.0]), np.tile(ranges.initial, (2, 1)))
    chart = _with_the_best_held(chart, straight, ranges)
    best = _best_of_many(straight, chart) if len(chart.low) > 1 else _Candidate.of(straight, chart)
    if np.isfinite(best.length):
        chart = _with_the_best_held(chart, best.path, ranges)
        best = _Candidate.of(best.path, chart, _EXACT)
    if not np.isfinite(best.length):
        raise InputError(
            "No geodesic was found: on every path that was tried, the system fails to settle somewhere. "
            "There a rate is 0, the potential does not confine, or a barrier is too high to be solved for."
        )
    return _sampled(_polished(best, chart) if len(chart.low) > 1 else best, chart)


def _with_the_best_held(chart: Chart, path: Path, ranges: ControlRanges) -> Chart:
    """Each control that is held gets the value that makes this `path` shortest."""
    start = chart.controls(path.points[:1])[0]
    for control in np.flatnonzero(~chart.response.moves_the_energy).tolist():

        def length_at(value: float, control: int = control) -> float:
            held = np.where(np.arange(len(start)) == control, value, start)
            return min(path.measured(Chart(chart.response, held, ranges.bounds), _ROUGH).length, 1e300)

        low, high = ranges.bounds[:, control]
        offsets = np.append(0, (high - low) * np.geomspace(1e-6, 1, 13))
        values = np.unique([start[control], *(low + offsets).clip(max=high), *np.linspace(low, high, 9)])
        lengths = np.array(list(map(length_at, values)))
        nearest = int(lengths.argmin())
        around = values[[max(nearest - 1, 0), min(nearest + 1, len(values) - 1)]]
        found = minimize_scalar(length_at, bounds=around, options={"xatol": 1e-4 * np.ptp(around)})
        if np.ptp(lengths) > 1e-9 * lengths[nearest]:
            start[control] = found.x if found.fun < lengths[nearest] else values[nearest]
    return Chart(chart.response, start, ranges.bounds)


def _detours(straight: Path, chart: Chart) -> Iterator[Path]:
    """First those on which one control moves before the others or after them, and then some at random."""
    shares = np.linspace(0, 1, 8 * _FIRST_SPANS)[:, None]
    end = straight.points[-1]
    count = len(end)
    rng = np.random.default_rng(0)
    for is_chosen in np.eye(count, dtype=bool)[end != 0][: _DETOURS // 4]:
        for is_late in (is_chosen, ~is_chosen):
            yield Path.through(end * (2 * shares - is_late).clip(0, 1), _FIRST_SPANS, chart)
    for size in np.geomspace(1, 8, _DETOURS // 2) * max(1, np.linalg.norm(end) / 4):
        bump = np.sin(np.pi * shares) * rng.normal(size=count) + np.sin(2 * np.pi * shares) * rng.normal(size=count) / 2
        for sign in (1, -1):
            samples = (shares * end + sign * size * bump).clip(chart.low, chart.high)
            samples[-1] = end
            yield Path.through(samples, _FIRST_SPANS, chart)


def _best_of_many(straight: Path, chart: Chart) -> _Candidate:
    is_costly = chart.response.effort > _COSTLY
    detours = list(_detours(straight, chart))[:: 3 if is_costly else 1]
    candidates = sorted((_Candidate.of(path, chart, 0.1) for path in detours), key=lambda found: found.length)
    candidates.insert(0, _Candidate.of(straight, chart))
    for count, iterations in _STAGES:
        kept = candidates[: max(1, count // 3) if is_costly else count]
        candidates = [_improved(candidate, chart, _FIRST_SPANS, iterations, _ROUGH) for candidate in kept]
        candidates.sort(key=lambda found: found.length)
    return candidates[0]


def _improved(candidate: _Candidate, chart: Chart, spans: int, iterations: int, error: float) -> _Candidate:
    """It is never longer, since it is measured by another quadrature than that by which it was shortened."""
    if not 0 < candidate.length < np.inf:
        return candidate
    path = shortened(spread_evenly(*candidate, spans, chart), chart, iterations, error / 100)
    return min(candidate, _Candidate.of(path, chart, error), key=lambda found: found.length)


def _polished(best: _Candidate, chart: Chart) -> _Candidate:
    most = min(_MOST_SPANS // (4 if chart.response.effort > _COSTLY else 1), _MOST_VARIABLES // len(chart.low))
    spans = 2 * _FIRST_SPANS
    while True:
        before = best.length
        best = _improved(best, chart, min(spans, max(most, _FIRST_SPANS)), 40, _EXACT)
        spans *= 2
        if spans > most or 0 < before - best.length <= _SETTLED * before:
            return best


def _sampled(best: _Candidate, chart: Chart) -> Geodesic:
    """At marks that are close both in length and in the coordinates."""
    marks, lengths = best.measured
    if best.length == 0:  # the controls change nothing but a constant in the energy
        lengths = marks
    progress = lengths / lengths[-1]

    shares = np.union1d(np.linspace(0, 1, _SAMPLES), np.interp(np.linspace(0, 1, _SAMPLES), progress, marks))
    times = PchipInterpolator(marks, progress)(shares)
    return Geodesic(best.length, times.clip(0, 1), chart.controls(best.path.at(shares)))
