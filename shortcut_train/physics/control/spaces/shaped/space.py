"""The protocols of another space that also keep to each control's `Restriction`s, with any optimised parameters.

Each column is of one of three sorts. A *setting* is the same in every row, a *form* follows from the settings, and any
other control is a `Waveform`.
"""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import ControlSpace, Limits, Shaping
from shortcut_train.physics.control.spaces.shaped.forms import Forms
from shortcut_train.physics.control.spaces.shaped.variables import ShapedVariables
from shortcut_train.physics.control.spaces.shaped.waveform import Waveform, waveform_of
from shortcut_train.physics.problem.apparatus.catalogue import freedom_of
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.protocol import Protocol

_FEW_STEPS = 20  # from which on it is tried whether fewer steps than the space's own leave the controls any room


class ShapedSpace(ControlSpace):
    """It can be made on any steps. Where those allow no protocol, it holds the one that breaks the limits least."""

    def __init__(self, problem: ControlledProblem, knots: ControlSpace) -> None:
        """`knots` is the space in which each value is free, within its bounds and its slew limit."""
        self.problem = problem
        self.steps = knots.steps
        self._knots = knots
        self.restrictions = problem.restrictions_on(self.steps.intervals)
        self.waveforms = self._waveforms_on(self.steps.intervals)
        limits = self._with_time_enough(knots.limits)
        self.forms = Forms(problem, self.restrictions, self.steps, limits)
        self.limits = self._shaped(limits)
        self.straight = self.project(self._with_first_settings(knots.straight))

    def _waveforms_on(self, steps: int) -> dict[int, Waveform]:
        """By their columns."""
        limits = self._knots.limits
        waveforms = {}
        for column, (name, control) in enumerate(self.problem.controls.items()):
            if control.form is None:
                bounds = float(limits.low[column]), float(limits.high[column])
                freedom = freedom_of(name, control, bounds, self.restrictions)
                ends = float(limits.initial[column]), float(limits.final[column])
                waveforms[column] = waveform_of(self.problem.grid_on(steps), freedom, ends)
        return waveforms

    def _with_time_enough(self, limits: Limits) -> Limits:
        """A free duration begins where every control can join its ends."""
        durations = [waveform.shortest_duration for waveform in self.waveforms.values()]
        of_the_duration = np.arange(len(limits.low)) >= len(limits.names)
        least = np.log(max(durations, default=self.problem.duration_range[0]))
        return replace(limits, low=np.where(of_the_duration, np.maximum(limits.low, least), limits.low))

    def _shaped(self, limits: Limits) -> Limits:
        lowest = np.tile(limits.low, (self.steps.rows, 1))
        highest = np.tile(limits.high, (self.steps.rows, 1))
        for column, waveform in self.waveforms.items():
            rows = waveform.grid.rows
            is_fixed = ~np.isin(np.arange(len(waveform.line)), waveform.free_rows)[rows]
            lowest[is_fixed, column] = highest[is_fixed, column] = waveform.line[rows][is_fixed]
        shaping = Shaping(
            holds_between_knots=self.problem.holds_between_knots,
            may_stand_still=not self.forms.each,
            has_first_guess=bool(self.problem.first_guesses),
            find_fewest_steps=self._fewest_steps,
        )
        return replace(limits, lowest=lowest, highest=highest, shaping=shaping)

    def _fewest_steps(self) -> int:
        own = self.steps.intervals
        steps = max([_FEW_STEPS, *(restriction.fewest_steps for restriction in self.restrictions)])
        free = [column for column, waveform in self.waveforms.items() if not waveform.is_forced]
        while steps < own and any(self._waveforms_on(steps)[column].is_forced for column in free):
            steps *= 2
        return min(steps, own)

    def _with_first_settings(self, values: Array) -> Array:
        values = values.copy()
        values[:, self.forms.setting_columns] = self.forms.first_guess
        return values

    @property
    def first_guess(self) -> Array:
        return self.straight

    def _settings_of(self, values: Array) -> Array:
        """The rows may wish for different ones, and get the mean. In this form it is exact if all agree."""
        wished = values[..., self.forms.setting_columns]
        return wished[..., 0, :] + (wished - wished[..., :1, :]).mean(axis=-2)

    def project(self, values: Array) -> Array:
        settings = self.forms.project(self._settings_of(values))
        allowed = np.empty(values.shape)
        allowed[..., self.forms.setting_columns] = settings[..., None, :]
        allowed[..., self.forms.columns] = self.forms.knots(settings)
        for column, waveform in self.waveforms.items():
            allowed[..., column] = waveform.project(values[..., column], self.steps.duration_of(settings))
        return allowed

    def resample(self, values: Array) -> Array:
        return self._knots.resample(values)

    def fit(self, protocol: Protocol) -> Array:
        values = self._knots.fit(protocol).copy()
        settings = self.forms.fitted(self._settings_of(values), values[:, self.forms.columns])
        values[:, self.forms.setting_columns] = settings
        return values

    def protocol(self, values: Array) -> Protocol:
        return self._knots.protocol(values)

    def violations(self, protocol: Protocol) -> tuple[str, ...]:
        return self._knots.violations(protocol)

    def variables(self, units: Array) -> ShapedVariables:
        return ShapedVariables(self, self.waveforms, self.forms, units)

    def on_steps(self, steps: int) -> Self:
        return type(self)(self.problem, self._knots.on_steps(steps))

    def narrowed(self) -> Self:
        return self._narrowed

    @cached_property
    def _narrowed(self) -> Self:
        if self._knots.narrowed() is self._knots:
            return self
        narrow = type(self)(self.problem, self._knots.narrowed())
        pairs = zip(narrow.waveforms.values(), self.waveforms.values(), strict=True)
        is_too_narrow = any(inner.is_forced and not whole.is_forced for inner, whole in pairs)
        return self if is_too_narrow or (narrow.limits.low > narrow.limits.high).any() else narrow
