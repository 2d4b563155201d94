"""What an absolute distance hides: small probabilities that end many times as large as was asked."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.scales import ConditionScales

_RESOLVED = 1e-11  # the least difference of two populations that is no rounding error


def small_populations(target: Array | None, delivered: Array) -> str | None:
    """A sentence if an eigenstate of the density matrix `target` gets over twice or under half its population."""
    if target is None:
        return None
    asked, basis = np.linalg.eigh(target)
    asked = asked.clip(0)
    found = np.einsum("ji,jk,ki->i", basis.conj(), delivered, basis).real
    excess = np.abs(found - asked) * ((found > 2 * asked) | (found < asked / 2))
    if excess.max() <= _RESOLVED:
        return None
    worst = excess.argmax()
    return (
        f"The target has populations below the tolerance: it asks for {asked[worst]:.3g} in one state, and the "
        f"protocol delivers {found[worst]:.3g}. If that matters, lower --tolerance."
    )


def small_means(scales: ConditionScales, means: Array, numbers: list[int]) -> str | None:
    """Likewise for the conditions with these `numbers`, if they lie near an extreme of their observable."""
    if not len(off := np.flatnonzero(scales.far_off(means))):
        return None
    return (
        f"The tolerance does not resolve conditions[{numbers[off[0]]}]: it asks for {scales.wanted[off[0]]:.12g}, "
        f"and the protocol delivers {means[off[0]]:.12g}. If that matters, lower --tolerance."
    )
