"""What refinement asks of a system that has no noise. It is a nonlinear program in a protocol's values v:

    minimise cost(v)   such that   residual(v) = 0,   excess(v) = 0 or ≤ 0,   and v lies in the space.

The cost, the residual and the excess are of order 1. Derivatives are by v over its units.
"""

import typing
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.constraints import Arrival, SideConditions
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.spaces.base import ControlSpace
from shortcut_train.physics.control.spaces.manifolds import Manifolds
from shortcut_train.physics.numerics.tangents import StepMaps, Tangents
from shortcut_train.physics.problem.apparatus.grid import Grid

MOST_DENSE_VALUES = Grid.most_dense_values  # the time of such a refinement grows as their cube


@dataclass(frozen=True)
class Accuracy:
    """How exact a program's numbers are."""

    exact_arrival: float = 1e-9  # the distance within which a protocol counts as arriving exactly
    replay_margin: float = 0.0  # by how much the replay may find a protocol further from the target
    least_tolerance: float = 0.0  # the distance that a coarse grid cannot tell from arrival
    cost_rounding: float = 0.0  # the rounding error of a cost, where that is more than its last digits
    negligible_cost: float = 0.0  # a cost too small to strive for, where the optimum may be to do nothing
    slight_gain: float = 0.0  # a solve may end once ten iterations gain less than this share of what is left to gain

    @property
    def on_a_grid(self) -> bool:
        """Whether the error of a grid in space limits the accuracy, by far more than rounding errors do."""
        return self.replay_margin > 0


@dataclass(frozen=True, eq=False)
class Landscape:
    """What is known of the cost's minima before any solve. It says where to start, and how many starts to afford."""

    units: Array  # (columns,): the change of each column that matters
    effort: int  # what one step of a solve takes, as the numbers in the state of a dense model that is as slow
    precession_units: Array | float = np.inf  # the change that rotates the state by a further radian within a step
    oscillates: bool = True  # whether the state may swing by itself, so that the timing of a switch matters finely
    driven: bool = False  # whether it is a device, for which protocols that hardly move are saddles
    rugged: bool = False  # whether so many levels interfere that the best protocols may be like no simple one
    find_resonances: Callable[[], list[Array]] = list
    # For each control, values that show the narrow features of the formulas, to which no slope would lead.
    find_narrow_values: Callable[[], list[Array]] = list

    @cached_property
    def resonances(self) -> list[Array]:
        """For each column, the values at which the baths relax the system fastest, or a device's levels cross."""
        found = self.find_resonances()
        return found + [np.zeros(0)] * (len(self.units) - len(found))


def _own_size(cost: float, produced: float) -> float:
    return abs(cost)


@dataclass(frozen=True)
class Cost:
    """What a program's cost means."""

    unit: float  # the objective that a cost of 1 stands for
    least: float = -np.inf  # what no protocol can beat
    idle: float = np.inf  # that of a cycle in which nothing flows
    wastes_entropy: bool = False  # whether the part of it that can be saved is the entropy production
    size: Callable[[float, float], float] = _own_size  # from a cost and its entropy production, to its `scale`
    finest: float = 1.0  # the size of its least weighty term

    def dissipation(self, outcome: Outcome) -> float:
        """The part of the first episode's cost against which a saving is large or small."""
        if self.wastes_entropy and outcome.entropy_production is not None:
            return abs(float(outcome.entropy_production[0]))
        return abs(float(outcome.cost[0]))

    def scale(self, outcome: Outcome) -> float:
        """What a large change of the cost would be, for the outcome of a single protocol."""
        produced = outcome.entropy_production
        return self.size(float(outcome.cost), 0.0 if produced is None else float(produced))


class Pieces(typing.NamedTuple):
    """Smooth functions, of which the cost is the largest."""

    costs: Array  # (pieces,)
    gradients: Array  # (pieces, values)


@dataclass(frozen=True)
class Derivatives:
    """One protocol's cost, residual and excess, with their derivatives by its values over their units, flattened."""

    cost: float
    residual: Array
    gradient: Array
    jacobian: Array
    excess: Array
    excess_jacobian: Array
    pieces: Pieces | None = None


class SecondOrderModel(typing.Protocol):
    """What Newton's method needs beyond that. An end is a final state followed by its flows."""

    def step_maps(self, values: Array) -> StepMaps:
        """A discretisation that is accurate for protocols like this one, and smooth in them."""

    def refitted(self, step_maps: StepMaps, values: Array) -> StepMaps | None:
        """A finer one, if this is too coarse for these `values`."""

    def end_state(self, values: Array, step_maps: StepMaps) -> Array: ...

    def tangents(self, values: Array, step_maps: StepMaps) -> Tangents: ...

    def outcome(self, ends: Array) -> Outcome: ...

    def end_gradients(self, end: Array, rows: Array) -> Array:
        """By the end: that of the cost, those of the excess, and those of `rows` · residual. (width, 1 + m + rows)."""

    def end_hessian(self, along: Tangents, weight: float, multipliers: Array) -> Array:
        """Of `weight` × cost + `multipliers` · excess: by the final state, and by the flows if it has entries there."""


@dataclass(frozen=True)
class Summand:
    """One model's part in an outcome that is linear in those of several models."""

    model: SecondOrderModel
    cost: float = 1.0  # the factor on its cost
    excess: Array | float = 1.0  # the factors on its excess
    rows: Callable[[Array], Array] = np.asarray  # from linear functions of the whole residual, to those of its own


def _the_only(outcomes: list[Outcome]) -> Outcome:
    (outcome,) = outcomes
    return outcome


@dataclass(frozen=True)
class SecondOrder:
    """The models that give second derivatives: a system's own, or one for each member of an ensemble."""

    summands: tuple[Summand, ...]
    combined: Callable[[list[Outcome]], Outcome] = _the_only


class Resolution(Enum):
    ROUGH = auto()  # quicker and less exact, but good enough to compare starts
    FINER_GRID = auto()  # on twice the sites
    SHORTER_PIECES = auto()  # of the time, where a wild protocol could gain from the error of the usual ones
    EXACT = auto()  # as exact as it can be for protocols like a given one


class Program(ABC):
    """One problem on one set of steps, at one resolution. Values are (rows, columns), as the `space` has them."""

    space: ControlSpace
    landscape: Landscape
    cost: Cost
    arrival: Arrival
    side_conditions: SideConditions

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy()

    @property
    def second_order(self) -> SecondOrder | None:
        """None if there are only first derivatives."""
        return None

    @abstractmethod
    def estimate(self, protocols: Array) -> Outcome:
        """For a batch of values, about as accurate as learning needs."""

    def exactly(self, values: Array) -> Outcome:
        """A batch of one, with all the accuracy that there is."""
        return self.estimate(values[None])

    @abstractmethod
    def derivatives(self, values: Array) -> Derivatives: ...

    @abstractmethod
    def in_space(self, space: ControlSpace) -> Self:
        """This problem with other steps or narrower bounds. In its own space it is the program itself."""

    def at_resolution(self, resolution: Resolution, like: Array | None = None) -> Self:
        """The program itself, if it has that resolution already or can have no other. `like` are values, for EXACT."""
        return self


class Discontinuities(typing.NamedTuple):
    """Where a generator jumps as a function of the controls, and a program that is exact there too."""

    program: Program
    manifolds: Manifolds


def on_steps(program: Program, steps: int) -> Program:
    """The whole problem on another number of equal steps."""
    return program.in_space(program.space.on_steps(steps))


def at_resolution(program: Program, resolution: Resolution) -> Program:
    return program.at_resolution(resolution)


def narrowed(program: Program) -> Program:
    """Within the part of its space in which to look first. It is the program itself if that is all of it."""
    return program.in_space(program.space.narrowed())


def exact_for(program: Program, values: Array) -> Program:
    return program.at_resolution(Resolution.EXACT, values)
