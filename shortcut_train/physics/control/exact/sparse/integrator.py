"""The integrator of a model whose step is never built as a map."""

import collections
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.adjoint import AdjointIntegrator
from shortcut_train.physics.control.exact.sparse.episode import Episode, Stretch
from shortcut_train.physics.control.exact.sparse.legs import Legs, nodes_of
from shortcut_train.physics.numerics.sparse.dynamics import Sparse
from shortcut_train.physics.numerics.sparse.generator import FLOWS
from shortcut_train.physics.numerics.sparse.stepper import Precision

_COEFFICIENTS_AT_ONCE = 2**19
_USUAL_ARROWS = 1000  # which take as long as the calls that every leg needs
_USUAL_EFFORT = 100 * 2 * _USUAL_ARROWS  # of an episode of 100 constant steps on so many arrows, with those calls
_FEWEST_EPISODES = 64
_TAIL = 1e-13
_LAST_DIGIT = 1e-18
_ERROR = 2e-11  # of a leg
_LEARNING_TAIL = 1e-7
_LEARNING_ERROR = 1e-4
_RARE = 1e-40  # a further factor on the tail, where rare states matter


@dataclass(frozen=True, eq=False)
class SparseIntegrator(AdjointIntegrator):
    """Its dynamics is `Sparse`. Each leg takes the stepper that is quickest for its own rates."""

    def episode(self, arguments: Array) -> Episode:
        return Episode(self, arguments)

    @property
    def _sparse(self) -> Sparse:
        return cast("Sparse", self.dynamics)

    @cached_property
    def _precision(self) -> Precision:
        tail, error = (_LEARNING_TAIL, np.inf) if self.is_for_learning else (_TAIL, _ERROR)
        tail = _LAST_DIGIT if self.keeps_all_digits else tail
        return Precision(tail * (_RARE if self._sparse.has_rare_states else 1), error, self._sparse.apart)

    def in_batches(self, rows: Array) -> list[Array]:
        """So that the coefficients of each batch of these `rows` take little memory."""
        of_a_step = nodes_of(self.steps) * self._sparse.generator.classes * (FLOWS + len(self.dynamics.flows))
        stride = max(1, _COEFFICIENTS_AT_ONCE // of_a_step)
        return [rows[first : first + stride] for first in range(0, len(rows), stride)]

    def stretch(self, arguments: Array, numbers: Array) -> Stretch:
        """For the steps with these `numbers` (batch,) and `arguments` (batch, p)."""
        from shortcut_train.physics.numerics.sparse.choice import stepper_for  # which loads a compiler

        legs = Legs.of(self._sparse, self.steps, self.parts, numbers)
        legs, coefficients = legs.resolved(arguments, _LEARNING_ERROR if self.is_for_learning else _ERROR)
        steppers = [stepper_for(self._sparse.generator, of_a_leg, self._precision) for of_a_leg in coefficients]
        return Stretch(legs, coefficients, steppers)

    def advance(self, states: Array, arguments: Array, step: int) -> Array:
        after = states.copy()
        for lanes in self.in_batches(np.arange(len(states))):
            legs, _, steppers = self.stretch(arguments[lanes], np.full(len(lanes), step))
            for lane, stepper in zip(lanes[legs.owner], steppers, strict=True):
                after[lane] = stepper.follow(after[lane])
        return after

    def _along(self, start: Array, arguments: Array) -> Iterator[tuple[int, Array]]:
        """After each leg, the number of its step and the state."""
        state = self.dynamics.without_flows(start, 1)[0]
        for numbers in self.in_batches(self.lasting_steps):
            legs, _, steppers = self.stretch(arguments[numbers], numbers)
            for step in numbers[legs.owner]:
                state = steppers.pop(0).follow(state)
                yield step, state

    def path(self, start: Array, arguments: Array) -> Array:
        path = self.dynamics.without_flows(start, len(arguments) + 1)
        for step, state in self._along(start, arguments):
            path[step + 1] = state
        return path

    def exact_end(self, start: Array, arguments: Array) -> Array:
        return collections.deque(self._along(start, arguments), maxlen=1)[0][1]

    def affordable_episodes(self, usual: int) -> int:
        """As many as take about as long as the `usual` number does for a few hundred states."""
        effort = nodes_of(self.steps) * (self._sparse.generator.count + _USUAL_ARROWS) * self.steps.intervals
        affordable = min(usual, usual * _USUAL_EFFORT // effort)
        return max(_FEWEST_EPISODES, affordable)
