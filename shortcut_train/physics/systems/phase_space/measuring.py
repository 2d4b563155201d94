"""Linear equations under measurements of linear observables. The conditional state is Gaussian: Kalman's filter."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.checks import places_within_bounds
from shortcut_train.physics.control.feedback.environment import Loop, RunsAway
from shortcut_train.physics.control.feedback.filter import IMPOSSIBLE, Filter, stepped_by_series
from shortcut_train.physics.control.feedback.plant import Draws
from shortcut_train.physics.control.feedback.system import MeasuredSystem, filtered_loop, refuse_constant
from shortcut_train.physics.control.model.observables import noises_of
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.phase_space.dynamics import Moments
from shortcut_train.physics.systems.phase_space.hidden import HiddenLangevin, HiddenOscillator
from shortcut_train.physics.systems.phase_space.system import MomentSystem, OscillatorSystem

_FARTHEST = 1e10  # second moments, in the reference's units, beyond which rounding would swallow the covariance
_DIGITS = 7  # of a covariance, which is a difference of moments
_MOST_WITH_COVARIANCES = 3  # variables; of more, a rule sees only the variances
_KNOWN = 1e-12  # a variance that is a rounding error, as a share of the reference's


def measured_moments(system: MomentSystem) -> MeasuredSystem:
    model = system.model
    is_quantum = isinstance(system, OscillatorSystem)
    measured = MeasuredSystem(system, system.goals, partial(_loop, system), is_quantum=is_quantum)
    places = places_within_bounds(model)
    for number, (observable, noise) in enumerate(
        zip(model.observables.measured, noises_of(model.problem), strict=True)
    ):
        observable.check_names()
        noise.check_names()
        if model.symbols.degree(observable) < 1:
            refuse_constant(number, "has no variable in it")
        if model.symbols.degree(observable) > 1:
            cause = "is not linear in q and p, so its reading would leave a state that is not Gaussian."
            raise BadKey(observable.key, f'{cause} Use a truncated oscillator, of kind = "lindblad".')
        if np.all(noise(places)):
            continue
        if is_quantum:
            raise BadKey(noise.key, "is 0, but an exact reading would give the oscillator infinite energy. Add noise.")
        measured.refuse_entropies("an exact reading of a position tells infinitely much")
    if model.waiting_time:
        raise BadKey("wait", "is not followed by the filter of linear equations. Remove it, or set sampled = true.")
    return measured


def _loop(system: MomentSystem) -> Loop:
    filter_ = GaussianFilter(system)
    hidden = HiddenOscillator if filter_.is_quantum else HiddenLangevin
    return filtered_loop(filter_, partial(hidden, system.goals, system.dynamics.reference))


class GaussianFilter(Filter):
    """In the coordinates w of `Moments`, a reading is y = offset + slope · w + noise.

    For the oscillator it also kicks the conjugate variable: reading q adds 1/4σ² to Var p.
    """

    dynamics: Moments

    def __init__(self, system: MomentSystem) -> None:
        dynamics = system.dynamics
        super().__init__(system.goals, dynamics, dynamics.encode(system.initial_state()))
        self._system = system
        self._places = places_within_bounds(system.model)
        self.is_quantum = isinstance(system, OscillatorSystem)
        self.effort = max(1, dynamics.size**2 / 16)
        # A reading that no control changes is written out only once.
        self._fixed_readings = [
            (offsets[:1], slopes[:1]) if not (np.ptp(offsets) or np.ptp(slopes, axis=0).any()) else None
            for offsets, slopes in (self._linear(read, self._places) for read in self.model.observables.measured)
        ]

    def _operators(self, observable: Any, points: Array) -> Array:
        return self.dynamics.operator_of(self._system.model.form_of(observable, points, self.dynamics.reference.mean))

    def _linear(self, observable: Any, points: Array) -> tuple[Array, Array]:
        operators = self._operators(observable, points)
        return operators[:, 0, 0], 2 * operators[:, 0, 1:]

    def _reading(self, number: int, points: Array) -> tuple[Array, Array]:
        """Its offset and its slope, for each episode or for all."""
        return self._fixed_readings[number] or self._linear(self.model.observables.measured[number], points)

    def _gaussians(self, states: Array) -> tuple[Array, Array]:
        """The means and the covariances."""
        moments = self.dynamics.decode(states)
        means = moments[:, 0, 1:]
        return means, moments[:, 1:, 1:] - means[:, :, None] * means[:, None]

    def _variances(self, covariances: Array, slopes: Array) -> Array:
        return np.maximum(np.vecdot(slopes, np.matvec(covariances, slopes)), _KNOWN * np.vecdot(slopes, slopes))

    def _kicks(self, slopes: Array, noise: Array) -> Array:
        """The covariances that a quantum reading adds."""
        conjugate = slopes[:, ::-1] * [1, -1] / (2 * noise[:, None] * np.prod(self.dynamics.reference.root.diagonal()))
        return conjugate[:, :, None] * conjugate[:, None]

    def _expected(self, states: Array, number: int, points: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of that reading."""
        offsets, slopes = self._reading(number, points)
        means, covariances = self._gaussians(states)
        spreads = np.sqrt(self._variances(covariances, slopes) + self.schedule.noise(number, points) ** 2)
        return offsets + np.vecdot(slopes, means), spreads

    def sample(self, states: Array, number: int, points: Array, draws: Draws) -> Array:
        means, spreads = self._expected(states, number, points)
        return means + spreads * draws.normal(len(states))

    def is_impossible(self, states: Array, number: int, readings: Array, points: Array) -> Array:
        means, spreads = self._expected(states, number, points)
        return np.abs(readings - means) > IMPOSSIBLE * spreads

    def conditioned(self, states: Array, number: int, readings: Array, points: Array) -> Array:
        offsets, slopes = self._reading(number, points)
        noise = self.schedule.noise(number, points)
        means, covariances = self._gaussians(states)
        together = np.matvec(covariances, slopes)
        gains = together / np.maximum(self._variances(covariances, slopes) + noise**2, 1e-300)[:, None]
        means = means + gains * (readings - offsets - np.vecdot(slopes, means))[:, None]
        covariances = covariances - gains[:, :, None] * together[:, None]
        if self.is_quantum:
            covariances += self._kicks(slopes, noise)
        first = np.column_stack([np.ones(len(means)), means])
        moments = first[:, :, None] * first[:, None]
        moments[:, 1:, 1:] += covariances
        return self.dynamics.vectors_of(moments)

    def stepped(self, states: Array, points: Array, step: int) -> Array:
        ends = stepped_by_series(self.dynamics, states, points, self.schedule.interval)
        if not np.abs(ends[:, : self.dynamics.size]).max() < _FARTHEST:
            raise RunsAway(
                "The state runs away under this rule: its moments grow without end. Give the controls wider bounds, "
                "read more often or with less noise, or let the objective pay for the distance."
            )
        return ends

    def disturbance(self, states: Array, number: int, points: Array) -> Array:
        kicks = self._kicks(self._reading(number, points)[1], self.schedule.noise(number, points))
        return np.sum(self._system.energy_at(points)[:, 1:, 1:] * kicks, axis=(1, 2))

    @cached_property
    def tells_infinitely_much(self) -> bool:
        return not all(np.all(noise(self._places)) for noise in self.schedule.noises)

    def energy(self, state: Array, points: Array) -> Array:
        return np.vecdot(state, self.dynamics.vectors_of(self._system.energy_at(points)))

    def mean(self, state: Array, observable: Any, points: Array) -> Array:
        return np.vecdot(state, self.dynamics.vectors_of(self._operators(observable, points)))

    @cached_property
    def _covariances_shown(self) -> tuple[Array, ...]:
        """Their rows and columns. There are none if no control changes them, since they then follow from the time."""
        equations = self.dynamics.equations(self._places)
        settings = [equations.drift[:, 1:, 1:], equations.diffusion]
        for number in range(self.readings):
            settings += [self._reading(number, self._places)[1], self.schedule.noise(number, self._places)]
        count = self.dynamics.rows - 1
        if not any(np.ptp(values, axis=0).max() > 1e-12 * np.abs(values).max() for values in settings):
            return np.triu_indices(0)
        return np.triu_indices(count) if count <= _MOST_WITH_COVARIANCES else np.diag_indices(count)

    def summary(self, states: Array) -> Array:
        reference = self.dynamics.reference
        means, covariances = self._gaussians(states)
        rows, columns = self._covariances_shown
        shown = covariances[:, rows, columns].round(_DIGITS)
        return np.hstack([reference.mean + means.round(_DIGITS) @ reference.root.T, shown])

    @property
    def summary_names(self) -> list[str]:
        names = [name.replace("_dot", " momentum") for name in self._system.model.variables]
        pairs = zip(*self._covariances_shown, strict=True)
        covariances = [f"scaled covariance of {names[row]} and {names[column]}" for row, column in pairs]
        return [*(f"mean of {name}" for name in names), *covariances]
