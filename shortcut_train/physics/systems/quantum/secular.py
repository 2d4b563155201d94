"""Where a quantum model is in doubt: the secular approximation needs gaps that are equal or far apart."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.systems.levels.davies import group_gaps, jump_amplitudes
from shortcut_train.physics.systems.levels.model import LevelModel

_FAR_LESS = 0.1
_MATTERS = 1e-6  # of a jump in the whole duration
_AT_ONCE = 64


def near_equal_gaps(model: LevelModel, times: Array, controls: Array) -> str | None:
    """A sentence if, at any of `controls` (points, controls), the model parts two jumps that no bath could."""
    lower, upper = np.triu_indices(model.levels, 1)
    worst = (_FAR_LESS, 0.0, 0.0, 0.0)
    for first in range(0, len(controls), _AT_ONCE):
        energies, basis = np.linalg.eigh(model.hamiltonian_at(some := controls[first : first + _AT_ONCE]))
        gaps = energies[:, upper] - energies[:, lower]
        labels = group_gaps(energies, model.beta_scale)[0][:, upper, lower]
        sizes = np.abs(jump_amplitudes(model, some, energies, basis))[..., lower, upper]
        # The rate of the cross term between two jumps, which the model leaves out.
        rates = np.einsum("bpi,bpj->pij", sizes, sizes)
        apart = np.abs(gaps[:, :, None] - gaps[:, None])
        parted = (labels[:, :, None] != labels[:, None]) & (rates * model.problem.duration > _MATTERS)
        ratios = np.divide(apart, rates, out=np.full_like(rates, np.inf), where=parted)
        at = np.unravel_index(ratios.argmin(), ratios.shape)
        worst = min(worst, (ratios[at], times[first + at[0]], apart[at], rates[at]))
    ratio, time, difference, rate = worst
    if ratio >= _FAR_LESS:
        return None
    return Doubt.NEARLY_EQUAL_GAPS.note(time=time, difference=difference, rate=rate)
