"""The moments where a mass is so light that its momentum relaxes very many times within a protocol.

The bath's heat current γ(T/m − ⟨v²⟩) is then a small difference of two huge terms. At fixed controls, the first law of
the momentum gives the heat without that cancellation, from the kinetic energy K and the total force F:

    Q = ΔK − ∫ ⟨Fv⟩ dt.
"""

from typing import cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.checks import places_within_bounds
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.exponential import propagate_stiff
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.phase_space.dynamics import Moments, cut_off
from shortcut_train.physics.systems.phase_space.linear import LinearTerms

# Each relaxation time adds a rounding error of about 1e-16 k_B T to the plain heat, and differences magnify that.
_MANY_RELAXATIONS = 1e4


def light_masses(model: LangevinModel) -> dict[str, float]:
    """The coordinates whose momenta relax very often, and how often in the longest duration, at typical controls."""
    places = places_within_bounds(model)
    longest = model.problem.duration_range[1]
    relaxations = {
        axis.name: longest * float(np.median(axis.friction(places) / axis.mass(places)))
        for axis in model.axes
        if axis.mass
    }
    return {name: count for name, count in relaxations.items() if count > _MANY_RELAXATIONS}


class StiffMoments(Moments):
    """Only steps with fixed controls differ from `Moments`. Ramps are integrated from its `generators`."""

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        terms, kinetic = self._without_kinetic_energy(self._model.linear_terms(controls, self.reference.mean), controls)
        generators, currents, _ = self._rates_of(terms, controls, durations)
        stored = np.zeros_like(currents)
        stored[len(self.flows.further) :] = self._heat_flows(kinetic, terms.betas)
        with np.errstate(all="ignore"):
            final, mean = (states @ matrix.mT for matrix in propagate_stiff(np.moveaxis(generators, -1, 0)))
            flows = mean @ currents.T + (final - states) @ stored.T
        return cut_off(np.concatenate([final, flows], axis=-1))

    def evolve(self, start: Array, controls: Array, durations: Array) -> Array:
        return Dynamics.evolve(self, start, controls, durations)

    def _without_kinetic_energy(self, terms: LinearTerms, points: Array) -> tuple[LinearTerms, Array]:
        """The terms with −Fv in place of the heat current of each inertial coordinate, and the forms of their K."""
        currents = terms.heats.copy()
        kinetic = np.zeros_like(currents)
        for index, axis in enumerate(cast("LangevinModel", self._model).axes):
            if not (axis.mass and axis.momentum):
                continue
            row = 1 + axis.momentum
            force = terms.drift[axis.momentum].copy()
            force[row] = 0  # which was the friction
            currents[index] = -force[:, None] * terms.drift[index]
            kinetic[index, row, row] = 1 / (2 * axis.mass(points))
        return terms._replace(heats=currents), kinetic
