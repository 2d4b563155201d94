"""The jumps of a generator, as a dynamics with levels tells of them. Matrices act on rows, as state @ matrix."""

import typing
from collections.abc import Callable
from typing import NamedTuple

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import Jumps


class Gains(NamedTuple):
    """One bath's `jumps`, which are (batch, jumps)."""

    jumps: Jumps
    weighted: Callable[[Array | float], Array]  # from a factor on each gain term, to their sum (batch, size, size)


class JumpTerms(NamedTuple):
    listed: list[Gains]
    unlisted: Array | None  # the part (batch, size, size) of the generator whose jumps give a bath just what H loses


@typing.runtime_checkable
class ListsJumps(typing.Protocol):
    """A dynamics that may have forces or counts. In any other, all jumps are unlisted."""

    def jump_terms(self, controls: Array) -> JumpTerms: ...

    def force_power(self, controls: Array) -> Array:
        """The vectors (batch, size) whose product with a state is the power of the forces."""
