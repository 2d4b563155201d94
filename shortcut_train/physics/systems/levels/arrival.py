"""What an absolute distance hides: small probabilities that end many times as large as was asked."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt

_RESOLVED = 1e-11  # the least difference of two populations that is no rounding error


def small_populations(target: Array | None, delivered: Array) -> str | None:
    """A sentence if an eigenstate of the density matrix `target` gets over twice or under half its population."""
    if target is None:
        return None
    asked, basis = np.linalg.eigh(target)
    return small_probabilities(asked.clip(0), np.einsum("ji,jk,ki->i", basis.conj(), delivered, basis).real)


def small_probabilities(asked: Array, found: Array) -> str | None:
    """The same for two lists of probabilities."""
    excess = np.abs(found - asked) * ((found > 2 * asked) | (found < asked / 2))
    if excess.max() <= _RESOLVED:
        return None
    worst = excess.argmax()
    return Doubt.SMALL_POPULATION.note(asked=asked[worst], delivered=found[worst])
