"""What refinement asks of a system that has no noise: derivatives, accuracies, and variants of itself."""

import typing
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment, Outcome
from shortcut_train.physics.control.exact.integrator import Accuracy
from shortcut_train.physics.numerics.tangents import StepMaps, Tangents

MOST_DENSE_VALUES = 2000  # steps × controls, where refinement works with a dense matrix and its time grows as the cube


@dataclass(frozen=True)
class Derivatives:
    """One protocol's cost, residual and excess, with their derivatives by its values over their units, flattened."""

    cost: float
    residual: Array
    gradient: Array
    jacobian: Array
    excess: Array
    excess_jacobian: Array


class SecondOrderModel(typing.Protocol):
    """What Newton's method needs beyond that. An end is a final state followed by its flows."""

    def step_maps(self, protocol: Array) -> StepMaps:
        """A discretisation that is accurate for protocols like this one, and smooth in them."""

    def refitted(self, step_maps: StepMaps, protocol: Array) -> StepMaps | None:
        """A finer one, if this is too coarse for `protocol`."""

    def end_state(self, protocol: Array, step_maps: StepMaps) -> Array: ...

    def tangents(self, protocol: Array, step_maps: StepMaps) -> Tangents: ...

    def outcome(self, ends: Array) -> Outcome: ...

    def end_gradients(self, end: Array, rows: Array) -> Array:
        """By the end: that of the cost, those of the excess, and those of `rows` · residual. (width, 1 + m + rows)."""

    def end_hessian(self, along: Tangents, weight: float, multipliers: Array) -> Array:
        """Of `weight` × cost + `multipliers` · excess: by the final state, and by the flows if it has entries there."""

    def gather(self, by_argument: Array) -> Array:
        """Derivatives by the steps' arguments (steps, p, k), as those by the protocol's values (steps, controls, k)."""


@dataclass(frozen=True)
class Share:
    """One model's part in an outcome, which is linear in those of all its models."""

    model: SecondOrderModel
    cost: float = 1.0  # the factor on its cost
    excess: Array | float = 1.0  # and those on its excess
    rows: Callable[[Array], Array] = np.asarray  # from linear functions of the whole residual, to those of its own


class Refinable(Environment):
    """Its cost and its residual are of order 1."""

    intervals: int  # the problem's steps; ramps between two ends have one row more
    ramped = False  # whether a protocol's rows are the knots of ramps
    driven = False  # whether it is a device, for which protocols that hardly move are saddles
    timed = False  # whether the same protocol on other steps is other physics
    constrained = True  # False if it is known to have no residual
    conserved = 0  # how many directions of the residual are known never to move
    state_size = 32  # the numbers in a state, by which refinement rations its starts; a guess for a simulator
    least_cost = -np.inf  # what no protocol can beat
    idle_cost = np.inf  # that of a cycle in which nothing flows

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy()

    @property
    def second_order(self) -> tuple[Share, ...]:
        """The models that give second derivatives: none, its own, or one for each member of an ensemble."""
        return ()

    def combined(self, outcomes: list[Outcome]) -> Outcome:
        """From one for each of those models."""
        return outcomes[0]

    def cost_scale(self, outcome: Outcome) -> float:
        """What a large change of this cost would be."""
        return abs(float(outcome.cost))

    @property
    def resonances(self) -> list[Array]:
        """For each control, the values at which the baths relax the system fastest, or a device's levels cross."""
        return [np.zeros(0)] * len(self.units)

    @abstractmethod
    def miss(self, residual: Array) -> Array:
        """What the tolerance applies to. It is Δd, unless that depends on the units of what must vanish."""

    def shortfall(self, excess: Array) -> Array:
        """Likewise for the side conditions: the worst miss, on its own scale."""
        return np.zeros(excess.shape[:-1])

    def dissipation(self, outcome: Outcome) -> float:
        """The part of one episode's cost against which a saving is large or small."""
        return abs(float((outcome.cost if outcome.entropy_production is None else outcome.entropy_production)[0]))

    @abstractmethod
    def derivatives(self, protocol: Array) -> Derivatives: ...

    def exactly(self, protocol: Array) -> Outcome:
        """One episode, with all the accuracy that there is."""
        return self.run(protocol[None], np.random.default_rng(0))

    @abstractmethod
    def on_steps(self, steps: int) -> "Refinable":
        """The same problem on another number of equal steps."""

    def narrowed(self) -> "Refinable":
        """The same within the problem's `search_bounds`; itself if those are its bounds."""
        return self

    def rough(self) -> "Refinable":
        """The same, but quicker and less exact if that can be had."""
        return self

    def on_finer_grid(self) -> "Refinable":
        """The same with twice the sites; itself if it has no grid, or may have no finer one."""
        return self

    def exact_for(self, protocol: Array) -> "Refinable":
        """The same, as exact as it can be for protocols like this one; itself if it is that already."""
        return self
