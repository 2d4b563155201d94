"""One protocol of a large quantum system, forwards and backwards.

A leg gives derivatives by the generator's coefficients. Finite differences of those coefficients alone then lead to
the steps' arguments, so no formula needs a derivative of its own, and the number of controls costs no further pass.
"""

from collections.abc import Callable

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.series.plan import Plan
from shortcut_train.physics.control.exact.sparse.episode import by_the_arguments
from shortcut_train.physics.numerics.series.dynamics import BySeries
from shortcut_train.physics.numerics.series.generator import Dense
from shortcut_train.physics.numerics.sparse.stepper import Memory
from shortcut_train.physics.numerics.stencil import Stencil

_NUMBERS_KEPT = 2**25  # a quarter of a gigabyte. Beyond that, the states between the legs serve as checkpoints
_NUDGE = 1e-5  # of the states, by which what is read from them is differentiated


class SeriesEpisode:
    """`follow` comes first, and the derivatives refer to its last call."""

    def __init__(self, dynamics: BySeries, plan: Plan, steps: int) -> None:
        self._dynamics = dynamics
        self._plan = plan
        self._steps = steps
        self._states: list[Array] = []  # at the start, and after each step that takes time

    def follow(self, start: Array, *, keep: bool = False) -> Array:
        """The end. To `keep` what it computes on the way spares the backward pass from doing so again."""
        memory = Memory(_NUMBERS_KEPT if keep else 0)
        self._states = [self._dynamics.states_of(np.append(start, np.zeros(len(self._dynamics.flows))))]
        for place in range(len(self._plan.numbers)):
            self._states.append(self._plan.follow(place, self._states[-1], memory))
        return self._dynamics.end_of(self._states[-1])

    @property
    def path(self) -> Array:
        """(steps + 1, width)."""
        ends = [self._dynamics.end_of(states) for states in self._states]
        timeless_steps = self._steps - len(self._plan.numbers)  # they come first, and leave the start as it is
        return np.array([ends[0]] * timeless_steps + ends)

    def pull_back(self, costate: Array) -> Array:
        """From the `costate` of the end (width,), that of the start. Only a cycle needs it, which has one lane."""
        costates = self._dynamics.costates_of(self._states[-1], costate)
        for leg in reversed(self._plan.legs):
            costates = leg.pull_back(costates)[0]
        return costates[:, 0]

    def gradients(self, stencil: Stencil, weights: Array) -> Array:
        """(steps, p, k): of the linear functions of the end that have these `weights` (width, k)."""
        plan = self._plan
        places, differences = stencil.along_each_argument()
        coefficients, dense_parts = zip(*map(plan.at, places[plan.numbers].swapaxes(0, 1)), strict=True)
        moves = (np.array(coefficients) - plan.coefficients).reshape(len(coefficients), len(plan.legs), -1)
        costates = [self._dynamics.costates_of(self._states[-1], column) for column in weights.T]
        changes = np.zeros((*places.shape[:2], len(costates)))
        for number in reversed(range(len(plan.legs))):
            beside = [dense for part_of in dense_parts if (dense := part_of(number))]
            of_the_step = changes[plan.numbers[plan.owners[number]]]
            for function, later in enumerate(costates):
                costates[function], slopes, by_dense_parts = plan.legs[number].pull_back(later, beside)
                of_the_step[:, function] += moves[:, number] @ slopes.ravel() + (by_dense_parts if beside else 0)
        return by_the_arguments(differences, changes)

    def end_slopes(self, stencil: Stencil) -> Array:
        """(steps, p, width): of the whole end. Each step's own effect is carried forwards through the later ones."""
        plan = self._plan
        places, differences = stencil.along_each_argument()
        moved = [plan.at(arguments) for arguments in places[plan.numbers].swapaxes(0, 1)]
        entries, lanes = self._states[0].shape
        tangents = np.zeros((entries, 0))
        for place, step in enumerate(plan.numbers):
            changes = np.array([self._after(place, *other) - self._states[place + 1] for other in moved])
            effects = by_the_arguments(differences[step, None], changes.reshape(1, len(moved), -1))
            effects = effects.reshape(-1, entries, lanes).swapaxes(0, 1).reshape(entries, -1)
            tangents = np.hstack([plan.follow(place, tangents) if place else tangents, effects])
        each = [self._change_of_the_end(tangent) for tangent in tangents.reshape(entries, -1, lanes).swapaxes(0, 1)]
        slopes = np.zeros((*stencil.arguments.shape, len(each[0])))
        slopes[plan.numbers] = np.reshape(each, (len(plan.numbers), *slopes.shape[1:]))
        return slopes

    def _after(self, place: int, coefficients: Array, dense_part: Callable[[int], Dense | None]) -> Array:
        """The states after that one step, if it has another generator."""
        states = self._states[place]
        for leg in self._plan.legs_of(place):
            states = self._plan.legs[leg].moved(coefficients[leg], dense_part(leg)).follow(states)
        return states

    def _change_of_the_end(self, tangent: Array) -> Array:
        final = self._states[-1]
        nudge = _NUDGE / max(np.abs(tangent).max(), 1e-30) * np.abs(final).max()
        above, below = (self._dynamics.end_of(final + sign * nudge * tangent) for sign in (1, -1))
        return (above - below) / (2 * nudge)
