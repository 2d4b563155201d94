"""The environment of a quantum or Markov system whose controls run linearly from knot to knot."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.dynamics.base import HEAT, Dynamics
from shortcut_train.physics.dynamics.ramps import STAGES, fewest_pieces, pieces_for, ramp_maps
from shortcut_train.physics.dynamics.tangents import StepMaps
from shortcut_train.physics.environments.base import Outcome
from shortcut_train.physics.environments.knots import Knots, Rule
from shortcut_train.physics.environments.model import ModelEnvironment, Physics

ROUGH_STAGES = 3
_ROUGH_STATE, _ROUGH_COST = 1e-4, 3e-3  # what learning needs: the error of the final state, and Σ's relative one


@dataclass(frozen=True)
class InPieces:
    environment: ModelEnvironment
    pieces: Array
    stages: int

    def __call__(self, ramps: Array, steps: Array) -> Array:
        return ramp_maps(
            self.environment.dynamics, ramps, self.environment.durations[steps], self.pieces[steps], self.stages
        )

    def at_least(self, needed: StepMaps) -> "InPieces | None":
        """With the pieces that are `needed` as well; None if it has them."""
        assert isinstance(needed, InPieces)
        return (
            None
            if np.all(needed.pieces <= self.pieces)
            else replace(self, pieces=np.maximum(needed.pieces, self.pieces))
        )


class RampEnvironment(Knots):
    """`run` and `step` are as accurate as learning needs, and `path` and `step_maps` are so to 1e-10 a ramp."""

    accuracy = 1e-8
    _stages = STAGES

    def __init__(self, system: Physics, dynamics: Dynamics, durations: Array | None = None) -> None:
        super().__init__(system, dynamics, durations)
        # Each relaxation time adds the rounding error of a generator, in which gains and losses cancel.
        rates = dynamics.generators(np.array([self.limits.initial, self.limits.final]))[..., :HEAT]
        self.rounding = 3e-16 * self.problem.duration * float(np.abs(rates.diagonal(axis1=1, axis2=2)).max())

    def step_maps(self, protocol: Array) -> StepMaps:
        return InPieces(self, self._pieces(protocol), self._stages)

    def refitted(self, step_maps: StepMaps, protocol: Array) -> StepMaps | None:
        assert isinstance(step_maps, InPieces)
        return step_maps.at_least(self.step_maps(protocol))

    def path_along(self, arguments: Array) -> Array:
        return self._fitted(np.concatenate([arguments[:1], arguments]))[1][1:]

    def exactly(self, protocol: Array) -> Outcome:
        return self.outcome(self.path(protocol)[-1:])

    def rough(self) -> "RampEnvironment":
        return _RoughRamps(self.system, self.dynamics, self.durations[1:])

    def _pieces(self, protocol: Array) -> Array:
        return self._fitted(self.arguments(protocol))[0]

    def _fitted(self, ramps: Array) -> tuple[Array, Array]:
        return pieces_for(self.dynamics, self.start, ramps, self.durations, self.system.precesses)

    @cached_property
    def _rule(self) -> Rule:
        """The cheapest that is good enough on a detour from the straight ramp. It follows from the problem alone."""
        probe = self.limits.detour(self.units)
        right = self.path(probe)[-1]
        rules: list[Rule] = [partial(self._by_holding, pieces) for pieces in (1, 2, 4, 8)]
        rules += [partial(self._by_collocation, 2**doublings) for doublings in range(7)]
        allowed = _ROUGH_COST * abs(self.entropy_production(right)) + 1e-12
        for rule in rules:
            end = self._follow(rule, probe[None])[0]
            error = abs(self.entropy_production(end) - self.entropy_production(right))
            if np.abs(end - right)[:HEAT].max() <= _ROUGH_STATE and error <= allowed:
                return rule
        return rules[3]  # turns beyond number, which holding at least does not damp

    def _by_holding(self, pieces: int, states: Array, ramps: Array, duration: float) -> Array:
        """Two exact steps for a piece, held at 1/6 and 5/6 of it: of fourth order in the Hamiltonian's part."""
        first, last = np.split(ramps, 2, axis=1)
        for share in ((np.arange(pieces)[:, None] + [1 / 6, 5 / 6]) / pieces).ravel():
            states = self._hold(states, first + share * (last - first), duration / (2 * pieces))
        return states

    def _by_collocation(self, pieces: int, states: Array, ramps: Array, duration: float) -> Array:
        count = len(ramps)
        maps = ramp_maps(self.dynamics, ramps, np.full(count, duration), np.full(count, pieces), ROUGH_STAGES)
        after = np.einsum("bu,buv->bv", states[:, :HEAT], maps)
        after[:, HEAT:] += states[:, HEAT:]
        return after


class _RoughRamps(RampEnvironment):
    """A ramp that passes a degeneracy needs a hundred pieces to be exact, and one or two to be compared with others."""

    exactly = ModelEnvironment.exactly
    _stages = ROUGH_STAGES

    def rough(self) -> "RampEnvironment":
        return self

    def exact_for(self, protocol: Array) -> RampEnvironment:
        return RampEnvironment(self.system, self.dynamics, self.durations[1:])

    def _pieces(self, protocol: Array) -> Array:
        pieces = fewest_pieces(self.dynamics, self.arguments(protocol), self.durations, self.system.precesses)
        return np.maximum(2 * pieces - (pieces == 1), 4 if self.intervals < 8 else 1)
