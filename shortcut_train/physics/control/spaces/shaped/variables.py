"""The solver's variables in a shaped space: each waveform's coefficients, and then the settings, over their units.

With the duration τ, the waveforms' limits are   a + A x + (b + B x) / τ ≥ 0.
"""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import ControlSpace, Variables
from shortcut_train.physics.control.spaces.shaped.forms import Forms
from shortcut_train.physics.control.spaces.shaped.waveform import Waveform
from shortcut_train.physics.control.spaces.variables import PUSH, off_the_bounds

_BINDS = 1e-6  # the slack below which a limit holds the variables where they are
_STEP = 1e-5  # of a setting, for the slopes of the forms


class DenseVariables(Variables):
    """Variables of which each may move many values, and whose limits may each depend on them all."""

    slopes: Array  # (rows × columns, count): of the values over their units

    def gather(self, by_value: Array) -> Array:
        return self.slopes.T @ by_value.reshape(len(self.slopes), -1)

    def within_the_space(self, values: Array, jacobian: Array) -> Array:
        slopes = self.at(self.of(values)).slopes
        return jacobian @ (slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-300))

    def movable(self, values: Array) -> Array:
        x = self.of(values)
        return (x > self.low + 1e-12) & (x < self.high - 1e-12)

    def corrected(self, values: Array, jacobian: Array, misses: Array) -> Array:
        """The step runs along the limits that bind."""
        x = self.of(values)
        movable = self.movable(values)
        slacks, normals = self.constraints(x)
        normals = normals[slacks < _BINDS] * movable
        slopes = self.at(x).jacobian(jacobian) * movable
        if len(normals):
            slopes = slopes - np.linalg.lstsq(normals, normals @ slopes.T, rcond=1e-9)[0].T
        return self.values(x - np.linalg.lstsq(slopes, misses, rcond=1e-9)[0])


class ShapedVariables(DenseVariables):
    def __init__(self, space: ControlSpace, waveforms: dict[int, Waveform], forms: Forms, units: Array) -> None:
        self._space = space
        self._forms = forms
        self.units = units
        self.is_linear = not forms.vary  # whether the values are, apart from an offset
        self._waveforms = {column: waveform for column, waveform in waveforms.items() if not waveform.is_forced}
        edges = np.cumsum([0, *(waveform.basis.shape[1] for waveform in self._waveforms.values())]).tolist()
        self._parts = dict(zip(self._waveforms, map(slice, edges, edges[1:]), strict=False))
        self._settings = slice(edges[-1], edges[-1] + len(forms.low))
        self._setting_units = units[forms.setting_columns]
        self.count = max(1, self._settings.stop)  # a solver needs a variable, even one that does nothing
        self.low, self.high = self._bounds()
        self._growth = np.zeros(self.count)  # of ln τ
        further = len(units) - len(space.limits.names)
        self._growth[self.count - further :] = units[len(units) - further :]
        self.slopes = self._linear_slopes()

    def _bounds(self) -> tuple[Array, Array]:
        low = np.zeros(self.count)
        high = np.zeros(self.count)
        low[self._settings] = self._forms.low / self._setting_units
        high[self._settings] = self._forms.high / self._setting_units
        for column, waveform in self._waveforms.items():
            part = self._parts[column]
            low[part] = -np.inf
            high[part] = np.inf
            if waveform.modes is None:
                bounds = waveform.freedom.bands[0]
                low[part] = (bounds.low - waveform.line[waveform.free_rows]) / self.units[column]
                high[part] = (bounds.high - waveform.line[waveform.free_rows]) / self.units[column]
        return low, high

    def _linear_slopes(self) -> Array:
        slopes = np.zeros((*self._space.straight.shape, self.count))
        for column, waveform in self._waveforms.items():
            slopes[:, column, self._parts[column]] = waveform.basis.toarray()[waveform.grid.rows]
        slopes[:, self._forms.setting_columns, self._settings] = np.eye(len(self._setting_units))
        return slopes.reshape(-1, self.count)

    # Between variables and values

    def of(self, values: Array) -> Array:
        x = np.zeros(self.count)
        for column, waveform in self._waveforms.items():
            knots = waveform.knots_of(values[:, column])
            x[self._parts[column]] = waveform.coefficients(knots) / self.units[column]
        x[self._settings] = values[0, self._forms.setting_columns] / self._setting_units
        return x

    def values(self, x: Array) -> Array:
        values = self._space.straight.copy()
        for column, waveform in self._waveforms.items():
            knots = waveform.line + waveform.basis @ x[self._parts[column]] * self.units[column]
            bounds = waveform.freedom.bands[0]
            values[:, column] = knots[waveform.grid.rows].clip(bounds.low, bounds.high)
        settings = self._settings_at(x)
        values[:, self._forms.setting_columns] = settings
        if not self.is_linear:
            values[:, self._forms.columns] = self._forms.knots(settings)
        return values

    def _settings_at(self, x: Array) -> Array:
        return (x[self._settings] * self._setting_units).clip(self._forms.low, self._forms.high)

    def _by_settings(self, function: Callable[[Array], Array], x: Array) -> Array:
        """The slopes (..., settings) of a `function` of the settings, by differences within their bounds."""
        settings = self._settings_at(x)
        units = self._setting_units
        steps = np.diag(_STEP * np.abs(settings).clip(1e-2 * units, units))
        above, below = ((settings + sign * steps).clip(self._forms.low, self._forms.high) for sign in (1, -1))
        lengths = np.maximum(np.diagonal(above - below) / units, 1e-300)
        return np.moveaxis(function(above) - function(below), 0, -1) / lengths

    def at(self, x: Array) -> Self:
        if self.is_linear:
            return self
        forms = self._forms
        slopes = self.slopes.reshape(-1, len(self.units), self.count).copy()
        of_forms = self._by_settings(lambda settings: np.nan_to_num(np.stack(forms.unclipped(settings), axis=-1)), x)
        slopes[:, forms.columns, self._settings] = of_forms / self.units[forms.columns, None]
        here = copy.copy(self)
        here.slopes = slopes.reshape(-1, self.count)
        return here

    # Limits

    def _rows_of(self, column: int) -> Iterator[tuple[Array, Array]]:
        """[A a] and [B b] for each side of each band, less the limits that are bounds of x or cannot change."""
        waveform = self._waveforms[column]
        grid = waveform.grid
        for band in waveform.freedom.bands[waveform.modes is None :]:
            steady, per_time = np.zeros((2, len(waveform.line), self.count + 1))
            slopes = waveform.slopes(band)
            steady[:, self._parts[column]] = slopes[0].toarray()
            per_time[:, self._parts[column]] = slopes[1].toarray()
            changing = steady.any(axis=1) | per_time.any(axis=1)
            per_time[:, -1] = band.rate * grid.steps * (waveform.line - waveform.line[grid.before]) / self.units[column]
            weight = waveform.weight(band, self._space.steps.duration_of(self._space.straight[0]))
            for sign, bound in ((1, band.low), (-1, band.high)):
                steady[:, -1] = (band.value * waveform.line - bound) / self.units[column]
                yield sign * steady[changing] / weight, sign * per_time[changing] / weight

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        none = np.zeros((0, self.count + 1))
        rows = [(none, none), *(pair for column in self._waveforms for pair in self._rows_of(column))]
        steady, per_time = map(np.vstack, zip(*rows, strict=True))
        return steady, per_time

    def _duration(self, x: Array) -> float:
        return float(self._space.steps.duration_of(x[self._settings] * self._setting_units))

    def constraints(self, x: Array) -> tuple[Array, Array]:
        steady, per_time = self._rows
        per_time = per_time / self._duration(x)
        whole = np.append(x[: self.count], 1)
        slacks = (steady + per_time) @ whole
        jacobian = (steady + per_time)[:, :-1] - np.outer(per_time @ whole, self._growth)
        if self.is_linear:
            return slacks, jacobian
        of_forms = self._slacks_of_forms(self._settings_at(x))
        further = np.zeros((len(of_forms), self.count))
        further[:, self._settings] = self._by_settings(self._slacks_of_forms, x)
        return np.append(slacks, of_forms), np.vstack([jacobian, further])

    def _slacks_of_forms(self, settings: Array) -> Array:
        pairs = zip(self._forms.slacks(settings), self._forms.columns, strict=True)
        return np.concatenate([slacks / self.units[column] for slacks, column in pairs], axis=-1)

    def curvature(self, x: Array, weights: Array) -> Array:
        """The Hessian of `weights` · the `constraints`, where the values are linear."""
        row = weights @ self._rows[1] / self._duration(x)
        mixed = np.outer(row[:-1], self._growth)
        return row @ np.append(x[: self.count], 1) * np.outer(self._growth, self._growth) - mixed - mixed.T

    def inside(self, values: Array) -> Array:
        """An x near that of allowed values, with some slack at each limit."""
        x = self.of(values)
        for column, waveform in self._waveforms.items():
            part = self._parts[column]
            if waveform.freedom.joined:
                to_centre = waveform.coefficients(waveform.centre) / self.units[column] - x[part]
                x[part] += PUSH * to_centre / max(np.abs(to_centre).max(initial=0), 1)
            else:
                x[part] = off_the_bounds(x[part], self.low[part], self.high[part])
        settings = self._settings
        x[settings] = off_the_bounds(x[settings], self.low[settings], self.high[settings])
        # A duration that has become shorter may have used up the room.
        return x if self.constraints(x)[0].min(initial=1) > 0 else self._shrunk(x)

    def _shrunk(self, x: Array) -> Array:
        """Towards the centre, until each limit has some of the room that it has there."""
        centre = x.copy()
        for column, waveform in self._waveforms.items():
            centre[self._parts[column]] = waveform.coefficients(waveform.centre) / self.units[column]
        slacks, central = (self.constraints(point)[0] for point in (x, centre))
        broken = slacks <= 0
        share = np.max((PUSH * central[broken] - slacks[broken]) / (central[broken] - slacks[broken]))
        return x + share * (centre - x)
