"""The dissipators of baths that have a `coupling` A. In the eigenbasis of H, each has the amplitudes

    L_mn = √(Γ γ(E_n − E_m)) A_mn.

Davies' dissipator keeps those terms of LρL† and of K = L†L whose two jumps have equal gaps. Without the secular
approximation all are kept, and the Hamiltonian gains G_mn = (i/2) tanh(β (E_m − E_n) / 4) K_mn, which makes the Gibbs
state stationary. Both are then ρ → Mρ + ρM† + the gain, with M = −iG − K/2.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, HEAT, Flows
from shortcut_train.physics.problem.large_operators import dagger
from shortcut_train.physics.systems.levels.davies import adjoint
from shortcut_train.physics.systems.quantum.large.dynamics.eigenbasis import Eigenbasis
from shortcut_train.physics.systems.quantum.large.dynamics.packing import packed_image
from shortcut_train.physics.systems.quantum.packing import packed


class Dissipators:
    """It is `Dense`: all those baths' dissipators times a `duration`, on packed density matrices and their flows."""

    def __init__(self, eigenbasis: Eigenbasis, duration: float, flows: Flows) -> None:
        self._eigenbasis = eigenbasis
        self._duration = duration
        self._nodes, self._levels = eigenbasis.energies.shape
        self._entries = self._levels**2
        self._davies: csr_array | None = None
        self._rows = np.zeros((self._nodes, len(flows), self._entries))

        decay = np.zeros((self._nodes, 1, self._levels, self._levels))
        whole_jumps = [decay[:, :0]]
        for bath, amplitudes in eigenbasis.amplitudes.items():
            if eigenbasis.is_secular(bath):
                own_decay, gained_energy = self._secular(bath)
            else:
                own_decay, gained_energy = self._whole(bath)
                whole_jumps.append(amplitudes)
            decay = decay + own_decay
            self._add_heat(bath, own_decay, gained_energy, flows)
        self.damping = -2 * duration * float(np.linalg.eigvalsh(decay + adjoint(decay)).min())
        self.turning = duration * float(np.abs(decay - adjoint(decay)).sum(axis=-1).max())
        self._decay = duration * eigenbasis.in_the_laboratory(decay)
        self._jumps = math.sqrt(duration) * eigenbasis.in_the_laboratory(np.concatenate(whole_jumps, axis=1))

    def _add_heat(self, bath: int, decay: Array, gained_energy: Array, flows: Flows) -> None:
        """The heat current is the mean of HM + M†H + Σ L†HL."""
        eigenbasis = self._eigenbasis
        lost_energy = eigenbasis.energies[:, None, :, None] * decay
        current = eigenbasis.in_the_laboratory(gained_energy + lost_energy + adjoint(lost_energy))
        heat = self._duration * packed(current)[:, 0]
        beta = np.asarray(eigenbasis.model.baths.contacts[bath].beta(eigenbasis.points))[..., None]
        self._rows[:, flows.index(HEAT)] += heat
        self._rows[:, flows.index(ENTROPY_FLOW)] += beta * heat
        if flows.bath_heats:
            self._rows[:, flows.index(flows.bath_heats[bath])] += heat

    def _whole(self, bath: int) -> tuple[Array, Array]:
        """M and Σ L†HL, each (nodes, 1, levels, levels) in the eigenbasis."""
        eigenbasis = self._eigenbasis
        amplitudes = eigenbasis.amplitudes[bath]
        beta = np.reshape(eigenbasis.model.baths.contacts[bath].beta(eigenbasis.points), (-1, 1, 1, 1))
        leaving = np.sum(adjoint(amplitudes) @ amplitudes, axis=1, keepdims=True)
        gained = adjoint(amplitudes) @ (eigenbasis.energies[:, None, :, None] * amplitudes)
        return -(1 + np.tanh(beta * eigenbasis.gaps / 4)) / 2 * leaving, gained.sum(axis=1, keepdims=True)

    def _secular(self, bath: int) -> tuple[Array, Array]:
        """The same for Davies' dissipator, whose gain is added to that of the others."""
        eigenbasis = self._eigenbasis
        gain = eigenbasis.davies_gain(bath)
        self._davies = gain if self._davies is None else self._davies + gain
        shape = (self._nodes, 1, self._levels, self._levels)
        backwards = dagger(gain)
        identities = np.broadcast_to(np.eye(self._levels), shape)
        leaving = (backwards @ identities.ravel()).reshape(shape)
        gained = (backwards @ (eigenbasis.energies[:, None, :, None] * identities).ravel()).reshape(shape)
        return -leaving / 2, gained

    @cached_property
    def _adjoints(self) -> tuple[Array, Array, csr_array | None]:
        decay, jumps = (np.ascontiguousarray(adjoint(each)) for each in (self._decay, self._jumps))
        return decay, jumps, None if self._davies is None else dagger(self._davies)

    def _image(self, entries: Array, own: tuple[Array, Array, Any], adjoints: tuple[Array, Array, Any]) -> Array:
        """Of packed matrices (nodes or 1, lanes, levels²), under the map that has the `own` M, jumps and gain."""
        matrices = entries.reshape(*entries.shape[:2], self._levels, self._levels)
        decay, jumps, gain = own
        image = decay @ matrices + matrices @ adjoints[0]
        for jump in range(jumps.shape[1]):
            image += jumps[:, jump, None] @ matrices @ adjoints[1][:, jump, None]
        if gain is not None:
            basis = self._eigenbasis.basis[:, None]
            columns = (adjoint(basis) @ matrices @ basis).swapaxes(0, 1).reshape(matrices.shape[1], -1).T
            gained = (gain @ columns).T.reshape(-1, self._nodes, self._levels, self._levels).swapaxes(0, 1)
            image += self._duration * self._eigenbasis.in_the_laboratory(gained)
        return packed_image(image).reshape(self._nodes, -1, self._entries)

    def apply(self, states: Array) -> Array:
        physical = states[..., : self._entries]
        image = self._image(physical, (self._decay, self._jumps, self._davies), self._adjoints)
        return np.concatenate([image, physical @ self._rows.mT], axis=-1)

    def apply_transposed(self, costates: Array) -> Array:
        image = self._image(costates[None, :, : self._entries], self._adjoints, (self._decay, self._jumps, None))
        pulled = np.zeros((self._nodes, *costates.shape))
        pulled[..., : self._entries] = image + costates[:, self._entries :] @ self._rows
        return pulled

    def probes(self) -> Array:
        """(nodes, 2): two sums over the entries of M, whose weights are in no simple ratio."""
        weights = np.sin(np.outer(np.arange(1, self._entries + 1) ** 2, [1, 2])) / self._levels
        return packed(self._decay[:, 0]) @ weights
