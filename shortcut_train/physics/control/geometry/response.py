"""The friction tensor ζ, with which slow driving wastes the work ∫ u̇ᵀ ζ(u) u̇ dt.

With π the Gibbs state and L the generator, the state lags behind π by L⁺π̇. So

    ζ_ab = the symmetric part of Tr[∂_a H · L⁺ ∂_b π].

Each kind of system solves that in its own way, as a `Friction`.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn, Self

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.geometry.smoothness import features_along, jumping_energy, narrowest_features
from shortcut_train.physics.control.model.base import Model

_LARGEST = 1e200  # which only links that are as good as cut can give
_STEP = 3e-4  # of a control's scale
_WIDTHS = 10  # that scale is at most so many widths of the narrowest feature of a formula
_CENTRAL = np.array([-2, -1, 1, 2])
_INWARDS = np.array([1, 2, 3, 4])
_CENTRAL_WEIGHTS = np.array([1, -8, 8, -1]) / 12
_INWARD_WEIGHTS = np.array([4, -3, 4 / 3, -1 / 4])
_EFFORT_AT_ONCE = 1e8


class Neighbourhood:
    """Some values of the controls, with the places beside them from which derivatives of fourth order follow."""

    def __init__(self, model: Model, controls: Array, units: Array) -> None:
        """`controls` are (batch, c). No place lies beyond the bounds, where a formula may mean nothing."""
        low, high = model.ranges.bounds
        sizes = np.where((low > 0) | (high < 0), np.abs(controls), np.inf)  # a stiffness has its own size as a scale
        steps = _STEP * np.minimum(np.minimum(units, high - low), sizes)
        sides = (controls - 2 * steps < low).astype(int) - (controls + 2 * steps > high)
        is_central = sides[..., None] == 0
        shifts = steps[..., None] * np.where(is_central, _CENTRAL, sides[..., None] * _INWARDS)
        weights = np.where(is_central, _CENTRAL_WEIGHTS, sides[..., None] * _INWARD_WEIGHTS)
        self._weights = weights / steps[..., None]
        beside = controls[:, None, None] + shifts[..., None] * np.eye(len(units))[:, None]
        self._beside = model.points.at(beside, 0.0)
        self.points = model.points.at(controls, 0.0)

    def chosen(self, which: Array) -> Self:
        some = copy.copy(self)
        some.points = self.points[which]
        some._beside = self._beside[which]
        some._weights = self._weights[which]
        return some

    def expanded(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        """A `function` of points: its values (batch, ...), and its derivatives by the controls (batch, c, ...)."""
        values = function(self.points)
        beside = function(self._beside.reshape(-1, self.points.shape[1])).reshape(*self._weights.shape, -1)
        slopes = (self._weights[..., None, :] @ (beside - values.reshape(len(values), 1, 1, -1)))[..., 0, :]
        return values, slopes.reshape(*slopes.shape[:2], *values.shape[1:])


class Friction(NamedTuple):
    """One kind's."""

    energies: Callable[[Array], Array]  # at points (batch, p), in any form
    tensors: Callable[[Neighbourhood, float], Array]  # at an inverse temperature: (batch, c, c), not yet symmetric
    effort: float  # of one tensor, roughly in nanoseconds


@dataclass(frozen=True, eq=False)
class LinearResponse:
    """Of one model, or the weighted mean over an ensemble's."""

    members: tuple[tuple[float, Model, Friction], ...]  # each with its weight
    units: Array  # the change of each control that matters

    @property
    def effort(self) -> float:
        return sum(friction.effort for _, _, friction in self.members)

    def friction(self, controls: Array) -> Array:
        """(batch, c, c), for `controls` (batch, c). It is NaN where the system does not settle."""
        batches = min(len(controls), 1 + int(len(controls) * self.effort / _EFFORT_AT_ONCE))
        with np.errstate(all="ignore"):
            tensors = np.concatenate([self._of_a_batch(some) for some in np.array_split(controls, batches)])
            return np.where(np.abs(tensors) < _LARGEST, (tensors + tensors.mT) / 2, np.nan)

    def _of_a_batch(self, controls: Array) -> Array:
        each = [
            weight * friction.tensors(Neighbourhood(model, controls, self._scales), model.baths.shared_beta or 0.0)
            for weight, model, friction in self.members
        ]
        return np.sum(each, axis=0)

    @cached_property
    def _scales(self) -> Array:
        """Of each control, for finite differences."""
        return np.min([self.units, *(_WIDTHS * narrowest_features(model) for _, model, _ in self.members)], axis=0)

    def features_along(self, controls: Array) -> Array:
        """The shares of the way at which a formula has a narrow feature, along lines through these `controls`."""
        return np.concatenate([features_along(model, controls) for _, model, _ in self.members])

    @cached_property
    def moves_the_energy(self) -> Array:
        """For each control, whether it does so. A rate does not, and has no friction."""
        count = len(self.units)
        moves = np.zeros(count, dtype=bool)
        for _, model, friction in self.members:
            low, high = model.ranges.search_bounds
            here, there = np.random.default_rng(0).uniform(low, high, (2, 4, count))
            for control in range(count):
                moved = np.where(np.arange(count) == control, there, here)
                before, after = (friction.energies(model.points.at(controls, 0.0)) for controls in (here, moved))
                moves[control] |= np.abs(after - before).max() > 1e-13 * np.abs(before).max()
        return moves | self._changes_between_the_ends()

    def _changes_between_the_ends(self) -> Array:
        """For each control, as a formula may have it only in a narrow range."""
        _, model, friction = self.members[0]
        first, last = model.ranges.initial, model.ranges.final
        energies = friction.energies(model.points.at(np.vstack([first, first + np.diag(last - first)]), 0.0))
        changes = np.abs(energies[1:] - energies[0]).reshape(len(first), -1).max(axis=1)
        return changes > 1e-13 * np.abs(energies).max()


def refuse_friction(reason: str) -> NoReturn:
    raise InputError(f"The friction tensor, and with it the geodesic, is not defined here: {reason}.")


def check_equilibrium(model: Model) -> None:
    """Raises an InputError unless the system settles in a Gibbs state that depends on the controls alone."""
    baths = model.baths
    if not baths.contacts:
        refuse_friction("there is no thermal bath, so nothing brings the system to equilibrium")
    if any(contact.beta.fixed is None for contact in baths.contacts):
        refuse_friction("a temperature changes, and the work of slow driving is then no quadratic form")
    if baths.fixed_beta is None:
        refuse_friction("the baths have different temperatures, so the system dissipates even at rest")
    if baths.has_collapse or any(contact.bath.jump is not None for contact in baths.contacts):
        refuse_friction("fixed jump operators do not lead to the Gibbs state. Give each bath a `coupling`")
    if baths.shared_beta is None:
        refuse_friction("a force drives the system, so it dissipates even at rest")
    if timed := [formula.key for formula in model.formulas.physics if formula.timed]:
        refuse_friction(f"{timed[0]} depends on the time or on the duration, and not on the controls alone")

    if key := jumping_energy(model):
        refuse_friction(
            f"{key} has a comparison or a step of a control. Round a jump off with tanh, and write a corner with max"
        )


def thermal_sources(probabilities: Array, slopes: Array) -> Array:
    """π × (∂H − ⟨∂H⟩), for `probabilities` (batch, states) and the energies' `slopes` (batch, c, states).

    Slopes are counted from the likeliest state's, so that its own small deviation is no difference of large numbers.
    """
    slopes = slopes - np.take_along_axis(slopes, probabilities.argmax(axis=1)[:, None, None], axis=2)
    return probabilities[:, None] * (slopes - np.matvec(slopes, probabilities)[..., None])
