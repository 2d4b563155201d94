"""Where a quantum model is in doubt: the secular approximation needs gaps that are equal or far apart."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.systems.levels.davies import adjoint, group_gaps, jump_amplitudes
from shortcut_train.physics.systems.levels.model import LevelModel

_FAR_LESS = 0.1
_MATTERS = 1e-6  # of a jump in the whole duration
_AT_ONCE = 64
_NEARLY_ONE = 0.02  # how far a local bath's gaps may spread, against the gap and k_B T; and its operator may change


def near_equal_gaps(model: LevelModel, times: Array, controls: Array) -> tuple[str, ...]:
    """Sentences if, at any of `controls` (points, controls), the model parts two jumps that no bath could."""
    lower, upper = np.triu_indices(model.levels, 1)
    worst = (_FAR_LESS, 0.0, 0.0, 0.0, 0)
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
        bath = int(np.argmax(sizes[:, at[0], at[1]] * sizes[:, at[0], at[2]]))
        worst = min(worst, (ratios[at], times[first + at[0]], apart[at], rates[at], bath))
    ratio, time, difference, rate, bath = worst
    if ratio >= _FAR_LESS:
        return ()
    doubt = Doubt.NEARLY_EQUAL_GAPS.note(time=time, difference=difference, rate=rate)
    return (doubt, Doubt.LOCAL_BATH_FITS.note(number=bath)) if _is_nearly_local(model, bath, controls) else (doubt,)


def _is_nearly_local(model: LevelModel, bath: int, controls: Array) -> bool:
    """Whether one fixed jump operator with one gap describes that bath. Strong coupling within the system splits it."""
    contact = model.baths.contacts[bath]
    energies, basis = np.linalg.eigh(model.hamiltonian_at(controls))
    lowering = np.triu(adjoint(basis) @ contact.bath.coupling @ basis)
    weights = np.abs(lowering) ** 2
    weights /= weights.sum(axis=(1, 2), keepdims=True)
    gaps = energies[:, None, :] - energies[:, :, None]
    mean_gaps = np.sum(weights * gaps, axis=(1, 2))
    spreads = np.sqrt(np.sum(weights * (gaps - mean_gaps[:, None, None]) ** 2, axis=(1, 2)))
    has_one_gap = np.all(spreads < _NEARLY_ONE * np.minimum(mean_gaps, 1 / contact.beta(controls)))
    jumps = basis @ lowering @ adjoint(basis)
    has_one_operator = np.abs(jumps - jumps[0]).max() < _NEARLY_ONE * np.abs(jumps[0]).max()
    return bool(has_one_gap and has_one_operator)
