"""The integrator of a closed system of many levels, which follows the kets of its initial state.

A ramp is integrated by the commutator-free Magnus method of order 4: two exponentials for each piece, at 1/6 and
5/6 of it. Every change of the kets is carried to the final time, where the Hessian is a matter of inner products.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.numerics.radau import magnus_stages
from shortcut_train.physics.numerics.stencil import Stencil
from shortcut_train.physics.numerics.tangents import StepMaps, Tangents, WholeHessian
from shortcut_train.physics.systems.levels.counting import CountingLevels
from shortcut_train.physics.systems.levels.davies import adjoint
from shortcut_train.physics.systems.quantum.closed import ClosedDynamics

_MOST_PIECES = 1024
_EXACT = 1e-8
_ROUGH = 1e-4  # the change of an end that twice the pieces may make


@dataclass(frozen=True)
class _Pieces:
    """In the place of `StepMaps`, as no map is built."""

    count: int

    def __call__(self, arguments: Array, steps: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class OnKets(Integrator):
    """`dynamics` is a `ClosedDynamics`, perhaps with further flows that do not depend on the state.

    Each step holds its controls, and so is one exact exponential.
    """

    allowed: float = _EXACT
    pieces: int = 1  # of a ramp, for learning

    @property
    def closed(self) -> ClosedDynamics:
        assert isinstance(self.dynamics.base, ClosedDynamics)
        return self.dynamics.base

    def stages(self, arguments: Array, steps: Array | int, pieces: int) -> list[tuple[Array, Array]]:
        """The points (batch, p) and lengths (batch,) of the exponentials that make up these steps, in their order."""
        points, lengths = self.steps.resolve(arguments, steps)
        return [(points.reshape(-1, points.shape[-1]), lengths.ravel())]

    def _places(self, arguments: Array, steps: Array | int, pieces: int) -> list[tuple[Array, Array]]:
        """The points (..., p) within each step at which its flows are summed, and the time that each stands for."""
        return [self.steps.resolve(arguments, steps)]

    def flows_of(self, arguments: Array, steps: Array | int, pieces: int) -> Array:
        """(..., flows)."""
        flows = np.zeros((*arguments.shape[:-1], len(self.dynamics.flows)))
        if isinstance(self.dynamics, CountingLevels):
            each = (self.dynamics.totals(*place) for place in self._places(arguments, steps, pieces))
            flows[..., : len(self.dynamics.flows.further)] = sum(each)
        return flows

    def turned(self, kets: Array, stages: list[tuple[Array, Array]]) -> Array:
        for points, lengths in stages:
            kets = self.closed.turned(kets, points, lengths)
        return kets

    def unitaries(self, arguments: Array, pieces: int) -> Array:
        """From the start to the end of each step, (steps + 1, levels, levels)."""
        propagator = np.eye(self.closed.levels)
        for points, lengths in self.stages(arguments, np.arange(len(arguments)), pieces):
            propagator = self.closed.unitaries(points, lengths) @ propagator
        so_far = [np.eye(self.closed.levels, dtype=complex)]
        for unitary in propagator:
            so_far.append(unitary @ so_far[-1])
        return np.array(so_far)

    def path_of(self, kets: Array, flows: Array) -> Array:
        """From the kets at each time, and each step's flows."""
        return np.hstack([self.closed.between(kets, kets), np.vstack([0 * flows[:1], flows.cumsum(axis=0)])])

    def _path(self, start: Array, arguments: Array, pieces: int) -> Array:
        kets = self.closed.kets_of(start) @ self.unitaries(arguments, pieces).swapaxes(1, 2)
        return self.path_of(kets, self.flows_of(arguments, np.arange(len(arguments)), pieces))

    def _fitted(self, start: Array, arguments: Array) -> tuple[int, Array]:
        """Into how many pieces each step must be cut, and their path."""
        return 1, self._path(start, arguments, 1)

    def path(self, start: Array, arguments: Array) -> Array:
        return self._fitted(start, arguments)[1]

    def step_maps(self, arguments: Array, start: Callable[[], Array]) -> StepMaps:
        return _Pieces(1)

    def refitted(self, step_maps: StepMaps, needed: StepMaps) -> StepMaps | None:
        return needed if _count(needed) > _count(step_maps) else None

    def end(self, start: Array, arguments: Array, step_maps: StepMaps) -> Array:
        return self._path(start, arguments, _count(step_maps))[-1]

    def exact_end(self, start: Array, arguments: Array) -> Array:
        return self.path(start, arguments)[-1]

    def advance(self, states: Array, arguments: Array, step: int) -> Array:
        after = states
        for points, lengths in self.stages(arguments, step, self.pieces):
            after = self.dynamics.step(after, points, lengths)
        return after

    def evolve(self, start: Array, arguments: Array) -> Array:
        kets = self.closed.kets_of(start)[None].repeat(len(arguments), axis=0)
        for step in np.flatnonzero(self.steps.lengths).tolist():
            kets = self.turned(kets, self.stages(arguments[:, step], step, self.pieces))
        flows = self.flows_of(arguments, np.arange(arguments.shape[1]), self.pieces).sum(axis=1)
        return np.hstack([self.closed.between(kets, kets), flows])

    def tangents(self, start: Array, stencil: Stencil, step_maps: StepMaps) -> Tangents:
        return _KetTangents(self, self.closed.kets_of(start), stencil, _count(step_maps))


class OnKetsAlongRamps(OnKets):
    """A ramp is cut into pieces, each of which takes the exponentials of a Magnus step."""

    def stages(self, arguments: Array, steps: Array | int, pieces: int) -> list[tuple[Array, Array]]:
        stages = []
        for ramps, lengths in self._in_parts(arguments, steps):
            stages += magnus_stages(ramps.reshape(-1, ramps.shape[-1]), lengths.ravel(), pieces)
        return stages

    def _in_parts(self, arguments: Array, steps: Array | int) -> Iterator[tuple[Array, Array]]:
        """The first part of each of these ramps, then the second, and so on. Those after a ramp's end take no time."""
        ramps, lengths = self.steps.resolve(arguments, steps)
        first = self.parts.first[steps]
        counts = self.parts.first[steps + 1] - first
        for number in range(np.max(counts)):
            yield self.parts.ramps(ramps, lengths * (number < counts), first + np.minimum(number, counts - 1))

    def _places(self, arguments: Array, steps: Array | int, pieces: int) -> list[tuple[Array, Array]]:
        """Gauss's rule of two points for each piece."""
        shares = ((np.arange(pieces)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5) / pieces).ravel()
        places = []
        for ramps, lengths in self._in_parts(arguments, steps):
            first, last = np.split(ramps, 2, axis=-1)
            places += [(first + share * (last - first), lengths / len(shares)) for share in shares]
        return places

    def _fitted(self, start: Array, arguments: Array) -> tuple[int, Array]:
        """The fewest pieces that twice as many confirm, and their path."""
        pieces, path = super()._fitted(start, arguments)
        while pieces < _MOST_PIECES:
            finer = self._path(start, arguments, 2 * pieces)
            if np.abs(finer - path).max() <= self.allowed:
                break
            pieces = 2 * pieces
            path = finer
        return pieces, path

    def step_maps(self, arguments: Array, start: Callable[[], Array]) -> StepMaps:
        return _Pieces(self._fitted(start(), arguments)[0])

    def rough(self) -> Self:
        return replace(self, allowed=_ROUGH) if self.allowed != _ROUGH else self

    def exact(self) -> Self:
        return self if self.allowed == _EXACT else replace(self, allowed=_EXACT)

    def for_learning(self, start: Array, probe: Array) -> Integrator:
        return replace(self, pieces=min(8, _count(self.rough().step_maps(probe, lambda: start))))


def _count(step_maps: StepMaps) -> int:
    assert isinstance(step_maps, _Pieces)
    return step_maps.count


class _KetTangents:
    """The coordinates of the final state are the protocol's values themselves."""

    def __init__(self, integrator: OnKets, kets: Array, stencil: Stencil, pieces: int) -> None:
        self._integrator = integrator
        self._stencil = stencil
        self._pieces = pieces
        self._steps = steps = np.arange(len(stencil.arguments))
        so_far = integrator.unitaries(stencil.arguments, pieces)
        self._places = stencil.places(steps)
        self._to_the_end = (so_far[-1] @ adjoint(so_far)).swapaxes(1, 2)  # for rows, from each time
        kets = kets @ so_far.swapaxes(1, 2)
        count = self._places.shape[1]
        flows = integrator.flows_of(self._places, steps[:, None], pieces)
        self.path = integrator.path_of(kets, flows[:, 0])
        self._final = kets[-1]

        after = integrator.turned(
            kets[:-1].repeat(count, axis=0), integrator.stages(self._places, steps[:, None], pieces)
        )
        after = after.reshape(len(steps), count, -1)
        slopes, self._curvatures = stencil.derivatives(after[:, 1:] - after[:, :1], steps)
        self._slopes = self._carried(slopes, self._to_the_end[1:])
        flow_slopes, self._flow_curvatures = stencil.derivatives(flows[:, 1:] - flows[:, :1], steps)
        self._end_slopes = np.concatenate(
            [2 * integrator.closed.between(self._slopes, self._final), flow_slopes], axis=-1
        )

    def _carried(self, changes: Array, unitaries: Array) -> Array:
        """Flattened changes of the kets (steps, p, …), at the final time: (steps, p, rank, levels)."""
        carried = changes.reshape(len(changes), -1, self._final.shape[1]) @ unitaries
        return carried.reshape(*changes.shape[:2], *self._final.shape)

    @cached_property
    def _by_value(self) -> Array:
        return self._integrator.steps.gather(self._end_slopes).reshape(-1, self.path.shape[1])

    @property
    def basis(self) -> Array:
        return self._by_value[:, : self._integrator.closed.size]

    def end_slopes(self) -> Array:
        return self._end_slopes

    def expand(self, ends: Array) -> tuple[Array, Callable[[Array], WholeHessian]]:
        return self._end_slopes @ ends, lambda weights: self._hessian(ends @ weights)

    def _hessian(self, costate: Array) -> WholeHessian:
        """Of Σ ⟨ψ|O|ψ⟩, where O is the observable that has the vector `costate`."""
        integrator = self._integrator
        size = self._integrator.closed.size
        steps, count = self._slopes.shape[:2]
        observable = integrator.closed.decode(costate[:size]).T
        used, weights = self._stencil.for_slopes
        bras = self._final @ observable @ adjoint(self._to_the_end[1:])  # Oψ, taken back to the end of each step
        hessian_uu = (
            2 * np.matvec(self._curvatures, bras.conj().reshape(steps, 1, -1)).real
            + self._flow_curvatures @ costate[size:]
        )

        stages = integrator.stages(self._places[:, used], self._steps[:, None], self._pieces)
        pulled = integrator.turned(bras.repeat(len(used), axis=0), [(at, -time) for at, time in stages[::-1]])
        mixed = self._carried(weights @ pulled.reshape(steps, len(used), -1), self._to_the_end[:-1])
        mixed, slopes, weighted = (
            kets.reshape(steps * count, -1).view(float) for kets in (mixed, self._slopes, self._slopes @ observable)
        )
        half = (2 * mixed @ slopes.T).reshape(steps, count, steps, count)
        half *= np.tri(steps, k=-1)[:, None, :, None]  # a step acts on the changes that came before it
        half += (weighted @ slopes.T).reshape(half.shape)
        half[self._steps, :, self._steps] += hessian_uu / 2
        for _ in range(2):
            half = integrator.steps.gather(half.reshape(steps, count, -1)).reshape(len(self._by_value), -1).T
        return WholeHessian(half + half.T, hessian_uu, np.hstack([np.eye(len(half)), self._by_value[:, size:]]))
