"""The interface of a key that restricts how a control may move."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.apparatus.grid import Grid
from shortcut_train.physics.problem.controls import Control

Ranges = Mapping[str, tuple[float, float]]

_ROUNDED = 1e-6  # the share of a control's swing by which a file's numbers may be off


class Band(NamedTuple):
    """`low` ≤ `value` × u + `rate` × du/dt ≤ `high`, at the end of each ramp of a control u."""

    value: float
    rate: float
    low: float
    high: float

    def of(self, knots: Array, grid: Grid, durations: Array | float) -> Array:
        """What it bounds, for `knots` (..., rows) of protocols that last these `durations` (...)."""
        changes = knots - knots[..., grid.before]
        return self.value * knots + self.rate * grid.steps / np.asarray(durations)[..., None] * changes


@dataclass(frozen=True)
class Freedom:
    """What a control may do at the knots. The first of its `bands` is that of its bounds."""

    bands: tuple[Band, ...]
    joined: bool = False  # whether it must meet its initial and final values without a jump
    # Gives orthogonal shapes (rows, k), of which it must be the straight line plus a sum. None leaves each knot free.
    modes: Callable[[Grid], Array] | None = None

    @classmethod
    def of(cls, control: Control, bounds: tuple[float, float]) -> "Freedom":
        """Within these `bounds`, and the control's slew limit."""
        free = cls((Band(1.0, 0.0, *bounds),))
        return free.within(Band(0.0, 1.0, -control.max_slew, control.max_slew)) if control.max_slew else free

    def within(self, band: Band) -> "Freedom":
        """With a further limit on the rate of change, which rules out a jump."""
        return replace(self, bands=(*self.bands, band), joined=True)


@dataclass(frozen=True)
class Course:
    """What one control does in any protocol. It runs from `starts[j]` to `ends[j]` within step j."""

    times: Array
    starts: Array
    ends: Array
    outside: tuple[float, float]  # its values just before the protocol and just after

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def rounding(self) -> float:
        """A difference that may be no more than the rounding of its numbers."""
        values = np.concatenate([self.starts, self.ends, self.outside])
        return _ROUNDED * float(max(np.ptp(values), _ROUNDED * np.abs(values).max()))

    @property
    def jumps(self) -> Array:
        """The size of the jump at each of the `times`."""
        return np.abs(np.append(self.starts, self.outside[1]) - np.append(self.outside[0], self.ends))

    def sampled(self, steps: int) -> tuple[Array, Array]:
        """Shares of the duration, and the values there: at both ends of each step, and on `steps` equal ones."""
        own = (self.times - self.times[0]) / self.duration
        shares = np.column_stack([own[:-1], own[1:]]).ravel()
        values = np.column_stack([self.starts, self.ends]).ravel()
        if len(self.starts) >= steps:
            return shares, values
        further = np.arange(1, steps) / steps
        return np.append(shares, further), np.append(values, np.interp(further, shares, values))


class Restriction(ABC):
    """One key of the control with this `name`."""

    key: ClassVar[str]
    # Whether ramps that keep to it still do when each is cut in two. If not, more knots may also cost more.
    holds_between_knots: ClassVar[bool]

    def __init__(self, name: str, control: Control, grid: Grid, values: Mapping[str, float], ranges: Ranges) -> None:
        """`values` are those of the names that a formula may have, and `ranges` bound those that are optimised."""
        self.name = name
        self.control = control
        self.grid = grid
        self.values = values
        self.ranges = ranges

    @property
    def path(self) -> str:
        """Its key, as messages name it."""
        return f"controls.{self.name}.{self.key}"

    @property
    @abstractmethod
    def enough_steps(self) -> int:
        """For a problem that leaves `steps` out."""

    @property
    def fewest_steps(self) -> int:
        """On which a search still sees roughly what it would see on more."""
        return 1

    @abstractmethod
    def check(self) -> None:
        """Raises a BadKey if it does not go with the control's other keys, the steps or the duration."""

    @abstractmethod
    def restrict(self, freedom: Freedom) -> Freedom:
        """What it leaves of that."""

    @abstractmethod
    def violations(self, course: Course) -> Iterator[str]:
        """A sentence for each way in which a protocol breaks it."""

    def doubts(self, duration: float) -> Iterator[str]:
        """About a best protocol that lasts so long."""
        yield from ()

    def _jumps(self, course: Course) -> Iterator[str]:
        jumps = course.jumps
        if jumps.max() > course.rounding:
            when = course.times[jumps.argmax()]
            yield f"{self.name} jumps by {jumps.max():.8g} at t = {when:g}, which its {self.key} does not allow"
