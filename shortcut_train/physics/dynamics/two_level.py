"""Recognising the paper's system in a problem, however it was written."""

from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problems.model import Model
from shortcut_train.physics.problems.operators import PAULI


@dataclass(frozen=True)
class TwoLevel:
    """H = (ε σx + λ σz)/2 plus a multiple of 1, with the paper's bath at `rate`.

    The field (ε, λ) is `fixed_field` (2,) + controls @ `control_fields` (controls, 2).
    """

    beta: float
    rate: float
    fixed_field: Array
    control_fields: Array

    def field(self, controls: Array) -> Array:
        return self.fixed_field + controls @ self.control_fields


def as_two_level(problem: Model) -> TwoLevel | None:
    """None unless all baths are `fermi` at one temperature, on one link or coupled by σy to an x–z field."""
    if problem.levels != 2 or problem.shared_beta is None:
        return None
    operators = np.array([problem.fixed_hamiltonian, *problem.operators])
    if np.iscomplexobj(operators) or any(bath.spectrum != "fermi" for bath in problem.baths):
        return None
    rate = 0.0
    for bath in problem.baths:
        if bath.coupling is None:
            rate += bath.rate * len(bath.links or ())
            continue
        strength = bath.coupling[1, 0].imag
        if np.any(bath.coupling != strength * PAULI["Y"]):
            return None
        rate += bath.rate * strength**2
    fields = np.stack([2 * operators[:, 0, 1], operators[:, 0, 0] - operators[:, 1, 1]], axis=-1)
    return TwoLevel(problem.shared_beta, float(rate), fields[0], fields[1:])


def bloch_vector(states: Array) -> Array:
    """(⟨σx⟩, ⟨σy⟩, ⟨σz⟩) of density matrices (..., 2, 2)."""
    coherence = 2 * states[..., 1, 0]
    return np.stack([coherence.real, coherence.imag, (states[..., 0, 0] - states[..., 1, 1]).real], axis=-1)
