"""The friction of a quantum system whose baths follow the eigenbasis of H.

A change of H shifts the levels, and turns the eigenbasis. While the levels are apart, Davies' generator keeps the two
effects apart too. The shifts move only populations, as in a Markov system, whose slow modes are solved for without
subtraction. The turning makes coherences, which precess and decay quickly.
"""

import numpy as np
from scipy.special import exprel, softmax

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.geometry.response import Friction, Neighbourhood, thermal_sources
from shortcut_train.physics.numerics.resistance import Circuit
from shortcut_train.physics.systems.levels.davies import EQUAL_GAPS, adjoint, jump_amplitudes
from shortcut_train.physics.systems.levels.model import LevelModel
from shortcut_train.physics.systems.quantum.dynamics import LindbladDynamics

_SLOWEST = 1e11  # of the quickest times: among equal levels, a mode that is slower cannot be told from one at rest


def davies_friction(model: LevelModel) -> Friction:
    dynamics = LindbladDynamics(model)
    lower, upper = np.triu_indices(model.levels, 1)
    circuit = Circuit(model.levels, lower, upper)
    diagonal = np.eye(model.levels, dtype=bool)

    def tensors(places: Neighbourhood, beta: float) -> Array:
        hamiltonians, slopes = places.expanded(model.hamiltonian_at)
        energies, basis = np.linalg.eigh(hamiltonians)
        slopes = adjoint(basis)[:, None] @ slopes @ basis[:, None]
        gibbs = softmax(-beta * energies, axis=1)
        sources = thermal_sources(gibbs, slopes[..., diagonal].real)
        rates = sum(np.abs(each) ** 2 for each in jump_amplitudes(model, places.points, energies, basis))
        of_populations = beta * circuit.power(sources, np.asarray(rates)[:, lower, upper] * gibbs[:, upper], gibbs)

        are_apart = (np.diff(energies, axis=1).min(axis=1) > EQUAL_GAPS / beta)[:, None, None]
        gaps = np.abs(energies[:, None] - energies[..., None])
        changes = -beta * slopes * (np.maximum(gibbs[:, None], gibbs[..., None]) * exprel(-beta * gaps))[:, None]
        changes[..., diagonal] = np.where(are_apart, 0, -beta * sources)  # these are the derivatives of π
        slopes[..., diagonal] *= ~are_apart
        if not changes.any():
            return of_populations
        changes, slopes = (
            dynamics.encode(basis[:, None] @ each @ adjoint(basis)[:, None]) for each in (changes, slopes)
        )
        generators = dynamics.generators(places.points)[..., : dynamics.size]
        # Taking off a multiple of Tr(·)π makes the generator invertible, and changes nothing of zero trace.
        settled = dynamics.encode((basis * gibbs[:, None]) @ adjoint(basis))
        scales = np.abs(generators).max(axis=(1, 2), keepdims=True)
        invertible = generators - scales * (1e-15 * np.eye(dynamics.size) + dynamics.trace[:, None] * settled[:, None])
        lags = np.linalg.solve(invertible.mT, changes.mT)
        sizes = [np.abs(each).max(axis=(1, 2), keepdims=True) for each in (lags, changes)]
        is_conserved = ~are_apart & (scales * sizes[0] > _SLOWEST * sizes[1])
        return np.where(is_conserved, np.nan, np.where(are_apart, of_populations, 0) + slopes @ lags)

    return Friction(model.hamiltonian_at, tensors, 20_000 + 30 * dynamics.size**2)
