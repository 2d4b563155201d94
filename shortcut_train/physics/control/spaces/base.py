"""The interface of a space of protocols.

Learning and refinement both work on a protocol's *values*, an array (rows, columns). A row belongs to a step, or to a
knot of ramps. The columns are the controls, followed by what else is optimised and the same in every row, which is the
logarithm of a free duration. A space says which values are allowed, and leads from them in three directions:

    the solver's variables x  ⇄  values  →  each step's arguments and length
            `variables`             ↓ ↑              `steps`
                            `protocol`, `fit`
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.steps import Steps
from shortcut_train.physics.problem.protocol import Protocol


@dataclass(frozen=True)
class Shaping:
    """What a search must know of a space whose values are tied to one another by more than slew limits."""

    holds_between_knots: bool  # whether its protocols are also allowed on twice the steps
    may_stand_still: bool  # whether a cycle's controls may keep any one value
    has_first_guess: bool  # whether the user has stated where to begin, which is in the `straight` values
    find_fewest_steps: Callable[[], int]  # on which a search sees roughly what it does on the space's own


@dataclass(frozen=True, eq=False)
class Limits:
    """The box that holds all allowed values. The arrays are (columns,), but for `lowest` and `highest`."""

    names: tuple[str, ...]  # of the controls, which are the first columns
    low: Array
    high: Array
    initial: Array
    final: Array
    max_change: Array  # from one row to the next; infinite without a slew limit
    lowest: Array  # (rows, columns): `low` and `high`, narrowed to what the slew limits allow from both ends
    highest: Array
    shaping: Shaping | None = None

    @property
    def fewest_steps(self) -> int:
        return self.shaping.find_fewest_steps() if self.shaping else 1

    @property
    def slew_limited(self) -> bool:
        return bool(np.isfinite(self.max_change).any())


class Variables(ABC):
    """The vector x in which a solver moves. Each entry is of order 1, and lies between `low` and `high`."""

    units: Array  # (columns,): the change of each column that matters
    count: int
    low: Array
    high: Array

    @abstractmethod
    def of(self, values: Array) -> Array:
        """The x of allowed values."""

    @abstractmethod
    def values(self, x: Array) -> Array:
        """The values of x, which may go on beyond `count`."""

    @abstractmethod
    def gather(self, by_value: Array) -> Array:
        """The chain rule: derivatives by the values over their units (rows, columns, k), as those by x (count, k)."""

    def at(self, x: Array) -> Self:
        """With the chain rule that holds at x. They are the same everywhere if the values are linear in x."""
        return self

    def jacobian(self, flat: Array) -> Array:
        """What `gather` does, for derivatives (k, rows × columns). It gives (k, count)."""
        if not len(flat):
            return np.zeros((0, self.count))
        return self.gather(flat.T.reshape(-1, len(self.units), len(flat))).T

    @abstractmethod
    def constraints(self, x: Array) -> tuple[Array, Array]:
        """What must be at least 0 beside the bounds of x, (m,); and its Jacobian, (m, count)."""

    @abstractmethod
    def movable(self, values: Array) -> Array:
        """(count,): which variables lie on no limit."""

    def corrected(self, values: Array, jacobian: Array, misses: Array) -> Array:
        """After the shortest step that removes the `misses` (k,), whose derivatives are (k, rows × columns)."""
        step = np.linalg.lstsq(self.jacobian(jacobian) * self.movable(values), misses, rcond=1e-9)[0]
        return values - (self.values(step) - self.values(np.zeros_like(step)))  # x = 0 may be any protocol

    def within_the_space(self, values: Array, jacobian: Array) -> Array:
        """Derivatives (k, rows × columns) at these `values`, along directions of length 1 that stay in the space."""
        return jacobian


class ControlSpace(ABC):
    """The allowed protocols of one problem, on one set of steps."""

    limits: Limits
    steps: Steps
    straight: Array  # the plainest values: the straight line between the ends, or a gentle swing for a cycle

    @property
    @abstractmethod
    def first_guess(self) -> Array:
        """The values at which learning begins."""

    @abstractmethod
    def project(self, values: Array) -> Array:
        """Allowed values near these, (..., rows, columns). Allowed ones stay as they are."""

    def project_row(self, wished: Array, row: int, previous: Array, first: Array | None = None) -> Array:
        """An allowed row (..., columns), for a policy that knows only the `previous` row and the `first`."""
        raise NotImplementedError

    @abstractmethod
    def resample(self, values: Array) -> Array:
        """Values of the same problem on any number of steps, on these steps. They need not be allowed."""

    @abstractmethod
    def fit(self, protocol: Protocol) -> Array:
        """The values that are most like any protocol of the problem's controls. They need not be allowed."""

    @abstractmethod
    def protocol(self, values: Array) -> Protocol:
        """What is delivered, scored and replayed for these values, on equal steps."""

    @abstractmethod
    def violations(self, protocol: Protocol) -> tuple[str, ...]:
        """A sentence for each limit that a protocol breaks, whatever its steps."""

    @abstractmethod
    def variables(self, units: Array) -> Variables:
        """`units` (columns,) is the change of each column that matters."""

    @abstractmethod
    def on_steps(self, steps: int) -> Self:
        """The whole space of the same problem, on another number of equal steps."""

    @abstractmethod
    def narrowed(self) -> Self:
        """The part of it in which to look first, with the same `steps`. It is the space itself if that is all."""


def for_each_column(space: ControlSpace, of_controls: Array) -> Array:
    """Numbers that are given for the controls, followed by a 0 for each further column."""
    return np.pad(of_controls, (0, len(space.limits.low) - len(of_controls)))


def detour(space: ControlSpace, sizes: Array) -> Array:
    """Allowed values that swing about the straight ones, each column in its own way: a test for numerical methods."""
    sizes = for_each_column(space, sizes)
    times = np.linspace(0, 1, space.steps.rows)[:, None] if space.steps.rows > 2 else np.array([[0.3]])
    harmonics = np.arange(1, len(sizes) + 1)
    return space.project(space.straight + sizes * np.sin(np.pi * times * harmonics))
