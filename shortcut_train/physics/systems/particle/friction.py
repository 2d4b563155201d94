"""A particle's friction, ∫ J_a J_b / (D π) dx, where J is the current that keeps the Gibbs state π up with a control.

It is summed over the links of two grids, and extrapolated to none. Each point gets grids that are fine enough for it.
"""

from functools import cache

import numpy as np
from scipy.special import softmax

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.geometry.response import Friction, Neighbourhood, thermal_sources
from shortcut_train.physics.numerics.resistance import along_a_chain
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.particle.dynamics import ParticleDynamics
from shortcut_train.physics.systems.particle.keys import MAX_SITES
from shortcut_train.physics.systems.particle.mesh import mesh_for
from shortcut_train.physics.systems.particle.model import ParticleModel

_FIRST_DOUBLINGS = 2  # of the coarsest grid
_AGREEMENT = 2e-3  # of two grids; about its square is left
_LIKELIEST_CELL = 0.3  # the probability in one cell, above which a grid does not show the density


def particle_friction(model: ParticleModel, along: Array) -> Friction:
    """The mesh resolves the potential's narrow features at the controls `along` (points, c)."""
    times = np.linspace(0, model.problem.duration, len(along) + 1)
    mesh = mesh_for(model, Protocol(tuple(model.problem.controls), times, along)).mesh
    first_sites = min(mesh.least_sites << _FIRST_DOUBLINGS, MAX_SITES // 2)

    @cache
    def grid(sites: int) -> ParticleDynamics:
        return ParticleDynamics(model, sites, 1, mesh)

    def on_a_grid(sites: int, places: Neighbourhood, beta: float) -> Array:
        dynamics = grid(sites)
        potential, slopes = places.expanded(dynamics.potential)
        gibbs = softmax(np.log(dynamics.widths) - beta * potential, axis=1)
        conductances = gibbs * sum(bath.right for bath in dynamics.links(places.points, 1.0))
        power = along_a_chain(thermal_sources(gibbs, slopes), conductances if model.ring else conductances[:, :-1])
        return np.where(gibbs.max(axis=1)[:, None, None] < _LIKELIEST_CELL, beta * power, np.nan)

    def refined(sites: int, coarse: Array, places: Neighbourhood, beta: float) -> Array:
        fine = on_a_grid(2 * sites, places, beta)
        sizes = np.sqrt(np.abs(fine.diagonal(axis1=1, axis2=2)))
        agree = (np.abs(fine - coarse) <= _AGREEMENT * sizes[:, None] * sizes[..., None]).all(axis=(1, 2))
        tensors = (4 * fine - coarse) / 3
        if 4 * sites <= MAX_SITES and not agree.all():
            tensors[~agree] = refined(2 * sites, fine[~agree], places.chosen(~agree), beta)
        return tensors

    def tensors(places: Neighbourhood, beta: float) -> Array:
        if model.keys.sites:
            return on_a_grid(model.keys.sites, places, beta)
        return refined(first_sites, on_a_grid(first_sites, places, beta), places, beta)

    return Friction(grid(first_sites).potential, tensors, 1000 * first_sites)
