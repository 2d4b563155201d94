"""An overdamped particle: the Fokker–Planck equation on the cells of a mesh. A state is the probability in each.

The rates between neighbours are Scharfetter and Gummel's. They keep detailed balance, so the Gibbs state is at rest and
Σ ≥ 0, and they grow only in proportion to the force, so steep walls do no harm.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import entr

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.baths import Contact
from shortcut_train.physics.numerics.dynamics import Populations, VectorStates
from shortcut_train.physics.numerics.flows import Flows
from shortcut_train.physics.numerics.steady import gibbs_weights
from shortcut_train.physics.systems.particle.hopping import Hopping
from shortcut_train.physics.systems.particle.mesh import Mesh
from shortcut_train.physics.systems.particle.model import ParticleModel
from shortcut_train.physics.systems.particle.tridiagonal import Hops, hops_at_each_time, shifted


class Links(NamedTuple):
    """One bath's, each (..., sites). Link i joins site i to the next one round."""

    beta: Array
    taken: Array  # the energy that a jump to the right takes from the bath
    right: Array  # the rates across it
    left: Array

    def leaving(self, to_the_right: Array | float, to_the_left: Array | float) -> Array:
        """For each site, the sum of weight × rate over the jumps out of it."""
        return self.right * to_the_right + shifted(self.left * to_the_left, 1)


class ParticleDynamics(VectorStates, Hopping, Populations):
    def __init__(self, model: ParticleModel, sites: int, pieces: int, mesh: Mesh | None = None) -> None:
        self.model = model
        self.size = sites
        self.pieces = pieces
        self.mesh = mesh or Mesh.equal()
        self.flows = Flows(model.baths.separate_heats)
        length = model.right - model.left
        edges = self.mesh.at(np.arange(sites + 1) / sites)
        centres = self.mesh.at((np.arange(sites) + 0.5) / sites)
        self.resolution = (sites, pieces, hash(edges.tobytes()))
        self.x = model.position(centres)
        self.edges = model.position(edges)
        # Where each link crosses from one cell to the next. The last one closes a ring, and has a half in each end's
        # cell. A wall has no link, and a mobility may mean nothing there.
        self._crossings = np.append(self.edges[1:-1], self.x[[-1, 0]])
        self.widths = length * np.diff(edges)
        self.gaps = length * np.diff(centres, append=centres[0] + 1)  # the length of each link
        self.trace = np.ones(sites)
        self._log_widths = np.log(self.widths * sites / length)

    def in_pieces(self, pieces: int) -> Self:
        return type(self)(self.model, self.size, pieces, self.mesh)

    def potential(self, controls: Array) -> Array:
        """(..., sites) for `controls` (..., controls)."""
        return self.model.potential_at(controls, self.x)

    def links(self, controls: Array, durations: Array | float) -> list[Links]:
        """For each bath, with rates times the length of a piece."""
        potential = self.potential(controls)
        rises = shifted(potential, -1) - potential
        lengths = np.asarray(durations)[..., None]
        return [
            self._links(contact, controls, rises, self._mobility(contact, controls) * lengths / self.pieces)
            for contact in self.model.baths.contacts
        ]

    def _mobility(self, contact: Contact, controls: Array) -> Array:
        """(..., sites), or (..., 1) if it is the same everywhere. It may jump where a ring closes."""
        mobility = self.model.baths.mobility(contact, controls, self._crossings)
        if mobility.shape[-1] == 1:
            return mobility
        with np.errstate(divide="ignore"):
            closing = 1 / np.mean(1 / mobility[..., -2:], axis=-1, keepdims=True)
        return np.concatenate([mobility[..., :-2], closing], axis=-1)

    def _links(self, contact: Contact, controls: Array, rises: Array, mobility: Array) -> Links:
        beta = np.asarray(contact.beta(controls))[..., None]
        taken = rises - self.gaps * np.asarray(contact.force(controls))[..., None]
        size = np.maximum(np.abs(beta * taken), 1e-300)
        uphill = size / np.expm1(np.minimum(size, 700)) / beta
        rates = np.array([uphill + np.maximum(-taken, 0), uphill + np.maximum(taken, 0)])
        rates *= mobility / self.gaps
        rates[0] /= self.widths
        rates[1] /= shifted(self.widths, -1)
        rates[..., -1] *= self.model.ring
        return Links(beta, taken, *rates)

    def together(self, baths: list[Links]) -> tuple[Array, Array, Array]:
        """The rates to the right and to the left, and the flows (..., sites, flows)."""
        heats = [bath.leaving(bath.taken, -bath.taken) for bath in baths]
        parts = [(bath.right, bath.left, heat, bath.beta * heat) for bath, heat in zip(baths, heats, strict=True)]
        right, left, heat, entropy_flow = (sum(each[1:], each[0]) for each in zip(*parts, strict=True))
        return right, left, self.flows.stack(heat, entropy_flow, heats)

    def stages(self, points: Array, durations: Array) -> list[Hops]:
        return hops_at_each_time(*self.together(self.links(points, durations)), self.model.ring)

    def resonance(self, controls: Array) -> Array:
        """The decay rates have no maxima that would be of use as starts."""
        return np.zeros(len(controls))

    def mixes(self, arguments: Array) -> bool:
        """Diffusion joins every place to every other, unless it is stopped throughout."""
        return not self.model.baths.are_off(arguments.reshape(-1, self.point_size))

    def steady_state(self, controls: Array) -> Array:
        if beta := self.model.baths.gibbs_beta(controls):
            weights = self.widths * gibbs_weights(self.potential(controls), beta)
            return weights / weights.sum()
        right, left, slopes = self._resting_rates(controls)
        tilted = np.cumsum(slopes) - slopes
        if self.model.ring:
            # The same current crosses every link. So p_i e^(U_i) is the sum of the resistances once round from i.
            resistances = np.where(slopes > 0, tilted + slopes - np.log(left), tilted - np.log(right))
            ahead = np.logaddexp.accumulate(resistances[::-1])[::-1]
            behind = np.append(-np.inf, np.logaddexp.accumulate(resistances)[:-1]) + np.sum(slopes)
            tilted = tilted - np.logaddexp(ahead, behind)
        weights = gibbs_weights(tilted, 1)
        return weights / weights.sum()

    def _resting_rates(self, controls: Array) -> tuple[Array, Array, Array]:
        """To the right and to the left, and the logarithm of the second over the first. A lone bath may be off."""
        potential = self.potential(controls)
        contacts = self.model.baths.contacts
        mobilities = np.array(np.broadcast_arrays(*(self._mobility(contact, controls) for contact in contacts)))
        shares = mobilities / mobilities.sum(axis=0).max() if mobilities.any() else np.ones((len(contacts), 1))
        rises = shifted(potential, -1) - potential
        baths = [self._links(contact, controls, rises, share) for contact, share in zip(contacts, shares, strict=True)]
        right, left = (rates.clip(1e-300) for rates in self.together(baths)[:2])
        if len(baths) > 1:
            return right, left, np.log(left) - np.log(right)
        return right, left, baths[0].beta * baths[0].taken + self._log_widths - shifted(self._log_widths, -1)

    def entropy(self, states: Array) -> Array:
        """Of the density, less a constant. Far in the tails, the integrator's error may have either sign."""
        return entr(np.abs(states)).sum(axis=-1) + states @ self._log_widths

    def entropy_gradient(self, state: Array) -> Array:
        return super().entropy_gradient(state) + self._log_widths
