"""A stated start between the walls of a `domain`, which cut off whatever lies beyond them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads its larger parts on first use

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.langevin.start.landscape import Landscape
from shortcut_train.physics.systems.phase_space.linear import Gaussian

_LEAST_INSIDE = 1e-3  # of a density


@dataclass(frozen=True, eq=False)
class TruncatedGaussian(Gaussian):
    """Its variables are independent. The mean and the root are those that it would have without walls."""

    domains: Array  # (coordinates, 2)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        states = super().sample(count, rng)
        for index in np.flatnonzero(np.isfinite(self.domains[:, 0])):
            mean, spread = self.mean[index], self.root[index, index]
            low, high = (self.domains[index] - mean) / spread
            states[index] = scipy.stats.truncnorm.rvs(low, high, mean, spread, count, random_state=rng)
        return states


def within_walls(table: Gaussian, landscape: Landscape) -> Gaussian:
    """Of independent variables, whose means must lie in the domains of the `landscape`."""
    if not landscape.is_walled.any():
        return table
    for name, mean, (left, right) in zip(landscape.names, table.mean, landscape.domains, strict=False):
        if not left <= mean <= right:
            raise BadKey(f"initial_state.{name}.mean", f"is {mean:.6g}, {_outside(name, left, right)}")
    return TruncatedGaussian(table.mean, table.root, landscape.domains)


def check_density_within_walls(landscape: Landscape) -> None:
    """Refuses a density of which the walls leave only a far tail. The `landscape` is that of its logarithm."""
    if not landscape.is_walled.any():
        return
    unwalled = replace(landscape, domains=np.tile([-np.inf, np.inf], (len(landscape.names), 1)))
    for name, (left, right), whole, cut in zip(
        landscape.names, landscape.domains, unwalled.lines(), landscape.lines(), strict=True
    ):
        if not whole or np.ptp(np.interp([left, right], whole.x, whole.below)) > _LEAST_INSIDE:
            continue
        widths = np.diff(cut.quantiles(np.linspace(0, 1, 11))) if cut else np.zeros(1)
        if widths.argmin() in (0, len(widths) - 1):  # it is densest at a wall, and so has no peak of its own there
            centre = float(whole.quantiles(np.array(0.5)))
            raise BadKey("initial_state", f"lies around {name} = {centre:.3g}, {_outside(name, left, right)}")


def _outside(name: str, left: float, right: float) -> str:
    return f"outside the domain [{left:.6g}, {right:.6g}] of {name}. Move the start, or widen the domain."
