"""Ramps that are integrated in parts, which begin and end where a formula has a switch or changes its scale."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.scope import CLOCK

_AT_AN_EDGE = 1e-11  # of the duration
_OFF_A_SWITCH = 1e-12


@dataclass(frozen=True, eq=False)
class Parts:
    """All steps' parts, in their order.  The first three fields are (parts,)."""

    step: Array
    begins: Array  # as a share of the step
    ends: Array
    first: Array  # (steps + 1,): the number of each step's first part
    inset: Array  # (steps,): the share of a step by which a part keeps off a cut

    @classmethod
    def of(cls, lengths: Array, cuts: Array) -> Self:
        """For steps of these `lengths`, and `cuts` that are shares of the whole duration."""
        edges = np.append(0, lengths.cumsum()) / lengths.sum()
        of_step = (edges.searchsorted(cuts) - 1).clip(0, len(lengths) - 1)
        inner = (cuts - edges[of_step] > _AT_AN_EDGE) & (edges[of_step + 1] - cuts > _AT_AN_EDGE)
        inner &= np.diff(cuts, prepend=-1) > _AT_AN_EDGE
        of_step = of_step[inner]
        widths = np.diff(edges)
        step = np.append(np.arange(len(lengths)), of_step)
        begins = np.append(np.zeros(len(lengths)), (cuts[inner] - edges[of_step]) / widths[of_step])
        order = np.lexsort([begins, step])
        step = step[order]
        begins = begins[order]
        ends = np.append(begins[1:], 0)
        first = step.searchsorted(np.arange(len(lengths) + 1))
        return cls(step, begins, np.where(ends > 0, ends, 1), first, _OFF_A_SWITCH / np.maximum(widths, _AT_AN_EDGE))

    @property
    def are_whole_steps(self) -> bool:
        return len(self.step) == len(self.first) - 1

    def of_steps(self, steps: Array) -> tuple[Array, Array]:
        """For each part of each of these `steps` (batch,): its step's place in the batch, and its own number."""
        counts = np.diff(self.first)[steps]
        owners = np.arange(len(steps)).repeat(counts)
        return owners, self.first[steps][owners] + np.arange(len(owners)) - (counts.cumsum() - counts)[owners]

    def of_step(self, step: int) -> range:
        return range(self.first[step], self.first[step + 1])

    def of_protocol(self, ramps: Array, lengths: Array) -> tuple[Array, Array]:
        """All parts of whole protocols, whose `ramps` are (..., steps, 2 p)."""
        if self.are_whole_steps:
            return ramps, lengths
        return self.ramps(ramps[..., self.step, :], lengths[..., self.step], np.arange(len(self.step)))

    def ramps(self, ramps: Array, lengths: Array, parts: Array | int) -> tuple[Array, Array]:
        """The `parts` (...) of their steps' `ramps` (..., 2 p), as ramps of their own; and their lengths."""
        if self.are_whole_steps:
            return ramps, lengths
        first, last = np.split(ramps, 2, axis=-1)
        begins = self.begins[parts]
        ends = self.ends[parts]
        # The ramp's own ends lie one inset within its step, which shifts all shares by up to that much.
        inset = 2 * self.inset[self.step[parts]]
        shares = (begins + inset * (begins > 0), ends - inset * (ends < 1))
        knots = [first + np.asarray(share)[..., None] * (last - first) for share in shares]
        return np.concatenate(knots, axis=-1), lengths * (ends - begins)


@dataclass(frozen=True, eq=False)
class PartsAtFixedTimes(Parts):
    """Every ramp has a part for each interval between some fixed times, which is empty unless the two overlap.

    So the parts follow a pulse as the duration changes. `begins` and `ends` are times, and the points have the clock.
    """

    @classmethod
    def at(cls, steps: int, times: Array) -> Self:
        begins = np.tile(np.append(-np.inf, times), steps)
        ends = np.tile(np.append(times, np.inf), steps)
        count = len(times) + 1
        return cls(np.arange(steps).repeat(count), begins, ends, count * np.arange(steps + 1), np.zeros(steps))

    def ramps(self, ramps: Array, lengths: Array, parts: Array | int) -> tuple[Array, Array]:
        first, last = np.split(ramps, 2, axis=-1)
        start, duration = (first[..., CLOCK.index(name) - len(CLOCK)] for name in ("t", "duration"))
        span = np.where(lengths > 0, lengths, duration)
        inset = 2 * _OFF_A_SWITCH * duration
        begins, ends = (((times[parts] - start) / span).clip(0, 1) for times in (self.begins, self.ends))
        shares = (begins + inset / span * (begins > 0), ends - inset / span * (ends < 1))
        knots = [first + share.clip(0, 1)[..., None] * (last - first) for share in shares]
        return np.concatenate(knots, axis=-1), lengths * (ends - begins)
