"""Recognising the paper's system in a problem, however it was written."""

from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.levels.model import LevelModel

_ROUNDING = 1e-13


@dataclass(frozen=True)
class TwoLevel:
    """H = (ε σx + λ σz)/2 plus a multiple of 1, with the paper's bath at `rate`.

    The field (ε, λ) is `fixed_field` (2,) + controls @ `control_fields` (controls, 2). The rows of `frame` are
    these x, y and z in the problem's own basis.
    """

    beta: float
    rate: float
    fixed_field: Array
    control_fields: Array
    frame: Array

    def field(self, controls: Array) -> Array:
        return self.fixed_field + controls @ self.control_fields


def fermi_rates(model: LevelModel) -> list[float] | None:
    """Each bath's, if all are `fermi` baths whose rate is one number above 0."""
    rates = [contact.rate.fixed or 0.0 for contact in model.baths.contacts]
    return rates if all(rates) and all(bath.spectrum == "fermi" for bath in model.problem.baths) else None


def as_two_level(model: LevelModel) -> TwoLevel | None:
    """None unless H is linear in the controls, and the baths are `fermi`, alike, and at right angles to the fields."""
    if model.levels != 2 or model.baths.shared_beta is None or len(model.operators) > len(model.problem.controls):
        return None
    if model.baths.separate_heats or model.points.timed or (rates := fermi_rates(model)) is None:
        return None
    fields = bloch_vector(np.array([model.fixed_hamiltonian, *model.operators]))
    # A link acts as σy does. A multiple of 1 in a coupling does nothing.
    couplings = np.array(
        [
            [0, len(b.links or ()), 0] if b.coupling is None else bloch_vector(b.coupling) / 2
            for b in model.problem.baths
        ]
    )
    strengths = np.linalg.norm(couplings, axis=1)
    limit = _ROUNDING * np.outer(np.linalg.norm(fields, axis=1), strengths)
    if not strengths.any() or np.any(np.abs(fields @ couplings.T) > limit):
        return None
    # Couplings that are not parallel leave the fields, and so the state, one axis. Along it their rates add.
    y = couplings[strengths.argmax()] / strengths.max()
    y = y * np.sign(y[np.abs(y).argmax()])
    z = np.eye(3)[2 if abs(y[2]) < 0.9 else 0]
    z = z - (z @ y) * y
    z = z / np.linalg.norm(z)
    frame = np.array([y[[1, 2, 0]] * z[[2, 0, 1]] - y[[2, 0, 1]] * z[[1, 2, 0]], y, z])
    rate = sum(rate * strength**2 for rate, strength in zip(rates, strengths, strict=True))
    fields = fields @ frame[[0, 2]].T
    return TwoLevel(model.baths.shared_beta, float(rate), fields[0], fields[1:], frame)


def bloch_vector(states: Array) -> Array:
    """(⟨σx⟩, ⟨σy⟩, ⟨σz⟩) of density matrices (..., 2, 2)."""
    coherence = 2 * states[..., 1, 0]
    return np.stack([coherence.real, coherence.imag, (states[..., 0, 0] - states[..., 1, 1]).real], axis=-1)
