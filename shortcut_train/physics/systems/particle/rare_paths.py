"""Whether an exponential mean rests on the walls of the domain.

Between walls it is always finite. But its weight may lie on paths that are far too rare to reach a wall by themselves,
and it then grows without limit as the domain is widened.
"""

from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.notes import Doubt, Note
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.particle.counting import CountingParticle

AT_THE_WALL = 1e-4  # of the highest density
_MATTERS = 1e-2  # of the highest weighted density, at which a wall changes the mean by some thousandths
_PILED_UP = 0.5


class AtAWall(NamedTuple):
    """An exponential mean whose paths reach a wall that the particle hardly does."""

    name: str
    wall: float
    diverges: bool

    @property
    def doubt(self) -> Note:
        doubt = Doubt.DIVERGES_WITHOUT_WALLS if self.diverges else Doubt.RARE_PATHS_REACH_A_WALL
        return doubt.note(name=self.name, wall=self.wall)


def shares_at_the_walls(densities: Array) -> Array:
    """(2,): the most that the `densities` (times, sites) have at each wall, as a share of their highest value."""
    return (densities[:, [0, -1]] / densities.max(axis=1, keepdims=True)).max(axis=0)


def means_at_a_wall(parts: Discretisation, protocol: Protocol, path: Array) -> list[AtAWall]:
    """The weight of the paths through a place is the tilted copy there, times its costate."""
    dynamics = parts.dynamics
    if not isinstance(dynamics, CountingParticle) or dynamics.model.ring or not dynamics.tilts.tilted:
        return []
    model = dynamics.model
    is_unreached = shares_at_the_walls(path[:, dynamics.entries_of(0)] / dynamics.widths) <= AT_THE_WALL
    steps = parts.space.steps
    sequence = parts.integrator.sequence(steps.arguments_of(protocol)[None])
    costates = np.zeros_like(path)
    for copy, tally in dynamics.tilts.tilted.values():
        final = dynamics.weighted(tally.stored, parts.system.energy_at(model.points.final), dynamics.base.trace)[0]
        costates[-1, dynamics.entries_of(copy)] = final
    for row in reversed(range(len(path) - 1)):
        costates[row, : dynamics.size] = sequence.pull_back(row + steps.lead, costates[row + 1])[0]
    found = []
    for name, (copy, _) in dynamics.tilts.tilted.items():
        weights = np.abs(path * costates)[:, dynamics.entries_of(copy)]
        shares = is_unreached * shares_at_the_walls(weights / dynamics.widths)
        if shares.max() > _MATTERS:
            found.append(AtAWall(name, model.keys.domain[shares.argmax()], bool(shares.max() > _PILED_UP)))
    return found
