"""The controls that follow a `form`. They are functions of a protocol's *settings*, which are the same in all its rows.

The settings (..., k) are the optimised parameters, followed by the logarithm of a free duration.
"""

from functools import cached_property

import numpy as np
import scipy  # which loads its larger parts on first use

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import Limits
from shortcut_train.physics.control.spaces.steps import Steps
from shortcut_train.physics.problem.apparatus.catalogue import freedom_of
from shortcut_train.physics.problem.apparatus.form import Form
from shortcut_train.physics.problem.apparatus.restriction import Restriction
from shortcut_train.physics.problem.base import ControlledProblem

_ROUNDING = 1e-13  # of a band's width, by which a form may leave it
_VANISHING = 1e-60  # of a form's height: a pulse's tail ends here, before an integrator's squares of it underflow
_BISECTIONS = 48
_DURATIONS = 33  # that are tried, if the forms break a limit in the first guess


class Forms:
    def __init__(
        self, problem: ControlledProblem, restrictions: list[Restriction], steps: Steps, limits: Limits
    ) -> None:
        names = list(problem.controls)
        self._steps = steps
        self._parameters = list(problem.first_guesses)
        self.each = [form for form in restrictions if isinstance(form, Form)]
        self.freedoms = [freedom_of(form.name, form.control, form.control.bounds, restrictions) for form in self.each]
        self.columns = [names.index(form.name) for form in self.each]
        self.setting_columns = [*map(names.index, self._parameters), *range(len(names), len(limits.low))]
        self.low = limits.low[self.setting_columns]
        self.high = limits.high[self.setting_columns]
        self._guess = np.append(list(problem.first_guesses.values()), limits.initial[len(names) :])
        changing = {*self._parameters, *(("t", "duration") if len(limits.low) > len(names) else ())}
        self.vary = any(form.formula.names & changing for form in self.each)  # whether any depends on the settings

    def unclipped(self, settings: Array) -> list[Array]:
        """Each form at the knots, (..., rows)."""
        changed = dict(zip(self._parameters, np.moveaxis(settings, -1, 0), strict=False))
        changed["duration"] = self._steps.duration_of(settings)
        return [form.at(form.grid.shares, changed) for form in self.each]

    def knots(self, settings: Array) -> Array:
        """(..., rows, forms). They are within the bounds even where a solver tries settings that are not allowed."""
        knots = np.empty((*settings.shape[:-1], self._steps.rows, len(self.each)))
        for index, (form, curve) in enumerate(zip(self.each, self.unclipped(settings), strict=True)):
            sizes = np.abs(np.nan_to_num(curve))
            counts = sizes > _VANISHING * sizes.max(axis=-1, keepdims=True)
            knots[..., index] = np.where(counts, curve, 0).clip(*form.control.bounds)
        return knots

    def slacks(self, settings: Array) -> list[Array]:
        """For each form, by how much it keeps each of its limits, (..., m). Where it is no number, it breaks them."""
        durations = self._steps.duration_of(settings)
        found = []
        for form, freedom, curve in zip(self.each, self.freedoms, self.unclipped(settings), strict=True):
            slacks = []
            for band in freedom.bands:
                width = band.high - band.low
                bounded = np.nan_to_num(band.of(curve, form.grid, durations), nan=band.high + width)
                weight = band.value + band.rate * form.grid.steps / durations[..., None]
                slacks += [(room + _ROUNDING * width) / weight for room in (bounded - band.low, band.high - bounded)]
            found.append(np.concatenate(slacks, axis=-1))
        return found

    def are_allowed(self, settings: Array) -> Array:
        allowed = np.ones(settings.shape[:-1], dtype=bool)
        for slacks in self.slacks(settings):
            allowed &= (slacks >= 0).all(axis=-1)
        return allowed

    @cached_property
    def first_guess(self) -> Array:
        """The stated settings. A free duration moves to the nearest in which the forms keep their limits."""
        count = len(self._parameters)
        guess = np.append(self._guess[:count], self._guess[count:].clip(self.low[count:], self.high[count:]))
        others = np.tile(guess, (_DURATIONS, 1))
        others[:, count:] = np.linspace(self.low[count:], self.high[count:], _DURATIONS)
        candidates = np.vstack([guess, others[np.argsort(np.abs(others - guess).sum(axis=1))]])
        return candidates[self.are_allowed(candidates).argmax()]

    def project(self, wished: Array) -> Array:
        """Settings under which a form breaks a limit move towards the first guess, until it no longer does."""
        settings = wished.clip(self.low, self.high)
        if not self.vary or not (broken := ~self.are_allowed(settings)).any():
            return settings
        outside = settings[broken]
        inside = np.broadcast_to(self.first_guess, outside.shape)
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            allowed = self.are_allowed(middle)[:, None]
            inside = np.where(allowed, middle, inside)
            outside = np.where(allowed, outside, middle)
        settings[broken] = inside
        return settings

    def fitted(self, settings: Array, knots: Array) -> Array:
        """The `settings`, with the parameters at which the forms are most like those `knots` (rows, forms)."""
        used = [any(name in form.formula.names for form in self.each) for name in self._parameters]
        fitted = np.flatnonzero(used)
        if not len(fitted):
            return settings
        low = self.low[fitted]
        widths = self.high[fitted] - low
        sizes = [np.ptp(form.control.bounds) for form in self.each]

        def settings_at(shares: Array) -> Array:
            changed = settings.copy()
            changed[fitted] = low + shares * widths
            return changed

        def misses(shares: Array) -> Array:
            return ((self.knots(settings_at(shares)) - knots) / sizes).ravel()

        first = ((settings[fitted] - low) / widths).clip(0, 1)
        if np.abs(misses(first)).max() < _ROUNDING:
            return settings
        return settings_at(scipy.optimize.least_squares(misses, first, bounds=(0, 1), ftol=1e-14, gtol=None).x)
