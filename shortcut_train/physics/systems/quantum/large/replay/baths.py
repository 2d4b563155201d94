"""Baths that have a `coupling`, from QuTiP's own eigenvectors."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import qutip
from scipy import sparse
from scipy.special import expit, exprel

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.baths import Contact
from shortcut_train.physics.systems.levels.davies import EQUAL_GAPS, NO_JUMP
from shortcut_train.physics.systems.quantum.large.replay.equation import Equation
from shortcut_train.physics.systems.quantum.replay import eigenbasis


def _spectra(contact: Contact, values: Array, gaps: Array, matters: Array) -> Array:
    """`rate` × γ(w) for all `gaps` that matter. An uphill jump follows from the downhill one by detailed balance."""
    bath = contact.bath
    beta = float(contact.beta(values))
    size = np.abs(gaps)
    rate = contact.rate(values, size, matters)
    if bath.spectrum == "arrhenius":
        return rate * np.exp(np.minimum(beta * gaps / 2, 200))
    if bath.spectrum == "fermi":
        downhill = expit(beta * size)
    else:
        downhill = np.exp(-size / (bath.cutoff or np.inf)) / (beta * exprel(-beta * size))
    return rate * downhill * np.exp(beta * np.minimum(gaps, 0))


class CoupledBaths:
    """At one point. All matrices are written in the eigenbasis of H, but for the `basis` itself."""

    def __init__(self, equation: Equation, values: Array) -> None:
        model = equation.model
        scaled, basis = eigenbasis(qutip.Qobj(model.beta_scale * equation.energy(values).toarray()))
        self.basis = basis.full()
        self.energies = (scaled - scaled[0]) / model.beta_scale
        gaps = self.energies - self.energies[:, None]
        order = np.argsort(gaps, axis=None)
        self._groups = np.empty(gaps.size, dtype=int)
        self._groups[order] = np.cumsum(np.diff(gaps.ravel()[order], prepend=-np.inf) > EQUAL_GAPS / model.beta_scale)
        self.jumps: dict[int, Array] = {}  # of each bath, (operators, levels, levels)
        self.shifts: dict[int, Array] = {}  # G, of each bath that is not secular
        for bath, couplings in model.statement.couplings.items():
            contact = model.baths.contacts[bath]
            elements = np.array([self.basis.conj().T @ (coupling @ self.basis) for coupling in couplings])
            elements[np.abs(elements) <= NO_JUMP * np.abs(elements).max()] = 0
            matters = np.abs(elements).sum(axis=0) > 0
            jumps = elements * np.sqrt(_spectra(contact, values, gaps, matters))
            self.jumps[bath] = jumps
            if contact.bath.secular is False:
                number = np.einsum("jab,jac->bc", jumps.conj(), jumps, optimize=True)
                self.shifts[bath] = 0.5j * np.tanh(-float(contact.beta(values)) * gaps / 4) * number

    def operators(self, bath: int) -> list[Array]:
        """Its jump operators. Davies' generator has one for each group of equal gaps."""
        if bath in self.shifts:
            return list(self.jumps[bath])
        groups = self._groups.reshape(self.basis.shape)
        return [jump * (groups == group) for jump in self.jumps[bath] for group in np.unique(groups[jump != 0])]

    @cached_property
    def dissipators(self) -> dict[int, Callable[[Array], Array]]:
        """Each bath's, for matrices (lanes, levels, levels)."""
        return {bath: self._whole(bath) if bath in self.shifts else self._secular(bath) for bath in self.jumps}

    def _whole(self, bath: int) -> Callable[[Array], Array]:
        jumps = self.jumps[bath]
        shift = self.shifts[bath]
        number = sum(jump.conj().T @ jump for jump in jumps)

        def dissipator(states: Array) -> Array:
            gain = sum(jump @ states @ jump.conj().T for jump in jumps)
            return gain - (1j * shift + number / 2) @ states + states @ (1j * shift - number / 2)

        return dissipator

    def _secular(self, bath: int) -> Callable[[Array], Array]:
        levels = len(self.basis)
        amplitudes = self.jumps[bath].reshape(-1, levels**2)
        made = np.flatnonzero(amplitudes.any(axis=0))
        made = made[np.argsort(self._groups[made], kind="stable")]
        begins, ends = (self._groups[made].searchsorted(self._groups[made], side) for side in ("left", "right"))
        counts = ends - begins
        first = made.repeat(counts)  # with `second`, all pairs of jumps that have equal gaps
        second = made[np.arange(counts.sum()) + (ends - counts.cumsum()).repeat(counts)]
        products = np.sum(amplitudes[:, first] * amplitudes[:, second].conj(), axis=0)
        (to, source), (other_to, other_source) = np.divmod(first, levels), np.divmod(second, levels)
        gain = sparse.coo_array((products, (to * levels + other_to, source * levels + other_source)), (levels**2,) * 2)
        number = sparse.coo_array((products * (to == other_to), (other_source, source)), (levels,) * 2).toarray()

        def dissipator(states: Array) -> Array:
            gained = (gain @ states.reshape(len(states), -1).T).T.reshape(states.shape)
            return gained - (number @ states + states @ number) / 2

        return dissipator
