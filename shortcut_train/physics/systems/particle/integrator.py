"""The integrator of a particle, whose grid is too large for a step's map to be built."""

from dataclasses import dataclass, replace
from typing import Self

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.control.program import Accuracy
from shortcut_train.physics.control.spaces.steps import Steps
from shortcut_train.physics.numerics.stencil import Stencil
from shortcut_train.physics.numerics.tangents import StepMaps, Tangents
from shortcut_train.physics.systems.particle.dynamics import ParticleDynamics
from shortcut_train.physics.systems.particle.hopping import Hopping, StepSequence
from shortcut_train.physics.systems.particle.slow_modes import slow_tangents

MOST_PIECES = 256
# The errors allowed in the objective, as a share of the dissipation, and in the residual.
EXACT = (5e-4, 1e-4)
ROUGH = (2e-2, 3e-3)


@dataclass(frozen=True, eq=False)
class RungeKutta(Integrator):
    dynamics: Hopping
    has_maps = False

    @classmethod
    def of(cls, dynamics: Hopping, steps: Steps) -> Self:
        model = dynamics.model
        point = model.points.initial
        particle = dynamics.base
        assert isinstance(particle, ParticleDynamics)
        baths = model.baths
        diffusion = sum(baths.mobility(bath, point, particle.x) / bath.beta(point) for bath in baths.contacts)
        hops = model.problem.duration * float(particle.steady_state(point) @ (diffusion * particle.widths**-2.0))
        margin = 2 * EXACT[1]
        return cls(dynamics, steps, Accuracy(exact_arrival=margin, replay_margin=margin, cost_rounding=1e-16 * hops))

    def sequence(self, arguments: Array, *, reused: bool = False) -> StepSequence:
        """The steps of a batch of protocols (batch, steps, p)."""
        points, lengths = self.steps.resolve_all(arguments)
        return StepSequence(self.dynamics, points.swapaxes(0, 1), lengths.T, self.parts, reused=reused)

    def advance(self, states: Array, arguments: Array, step: int) -> Array:
        ramps, lengths = self.steps.resolve(arguments, step)
        for part in self.parts.of_step(step):
            states = self.dynamics.step(states, *self.parts.ramps(ramps, lengths, part))
        return states

    def evolve(self, start: Array, arguments: Array) -> Array:
        points, lengths = self.parts.of_protocol(*self.steps.resolve_all(arguments))
        lead = self.steps.lead
        return self.dynamics.evolve(start, points[:, lead:], self.steps.lengths_of_batch(lengths[:, lead:]))

    def path(self, start: Array, arguments: Array) -> Array:
        return self.sequence(arguments[None]).paths(start[None])[0]

    def end(self, start: Array, arguments: Array, step_maps: StepMaps) -> Array:
        return self.path(start, arguments)[-1]

    def tangents(self, start: Array, stencil: Stencil, step_maps: StepMaps) -> Tangents:
        return slow_tangents(self.dynamics, start, stencil, self.steps.resolve, self.parts)

    def on_steps(self, steps: Steps) -> Self:
        """With about as many pieces in all. A cycle of one step is at rest, so one piece is exact for it."""
        in_all = self.dynamics.pieces * self.steps.intervals
        pieces = 1 if steps.at_rest else min(MOST_PIECES, -(-in_all // steps.intervals))
        return replace(self, dynamics=self.dynamics.in_pieces(pieces), steps=steps)

    def in_shorter_pieces(self) -> Self:
        """The heat of a constant step follows from its final state. Only that of a ramp can be far off."""
        pieces = self.steps.knots * self.dynamics.pieces
        return self if pieces == self.dynamics.pieces else replace(self, dynamics=self.dynamics.in_pieces(pieces))

    def rough(self) -> Self:
        return replace(self, accuracy=replace(self.accuracy, least_tolerance=3 * ROUGH[1]))
