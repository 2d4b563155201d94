"""The dissipators of baths that have a `coupling` A. In the eigenbasis of H, each has the amplitudes

    L_mn = √(Γ γ(E_n − E_m)) A_mn.

Davies' dissipator keeps those terms of LρL† and of K = L†L whose two jumps have equal gaps. Without the secular
approximation all are kept, and the Hamiltonian gains G_mn = (i/2) tanh(β (E_m − E_n) / 4) K_mn, which makes the Gibbs
state stationary. Both are then ρ → Mρ + ρM† + the gain, with M = −iG − K/2.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, HEAT, Flows
from shortcut_train.physics.problem.large_operators import dagger
from shortcut_train.physics.systems.levels.davies import NO_JUMP, adjoint, group_gaps, jump_rate
from shortcut_train.physics.systems.quantum.large.model import LargeModel
from shortcut_train.physics.systems.quantum.large.packing import packed, packed_image

_FAR_LESS = 0.1
_MATTERS = 1e-6  # of a jump in the whole duration
_NEIGHBOURS = 16  # of each gap, with which it is compared


class Eigenbasis:
    """H and the baths' amplitudes at some `points` (nodes, p)."""

    def __init__(self, model: LargeModel, couplings: Mapping[int, Array], points: Array) -> None:
        """`couplings` has the dense operators (count, levels, levels) of each bath, by its number."""
        self.model = model
        self.points = points
        energies, self.basis = np.linalg.eigh(model.hamiltonian_at(points))
        self.energies = energies - energies[:, :1]
        self.gaps = (energies[:, None, :] - energies[:, :, None])[:, None]  # that a jump from n to m releases
        self.amplitudes = {}  # (nodes, count, levels, levels)
        for number, operators in couplings.items():
            contact = model.baths.contacts[number]
            elements = adjoint(self.basis)[:, None] @ operators @ self.basis[:, None]
            exists = np.abs(elements) > NO_JUMP * np.abs(elements).max()
            gaps = np.broadcast_to(self.gaps, elements.shape)
            self.amplitudes[number] = np.sqrt(jump_rate(contact, points, gaps, exists)) * elements * exists

    def is_secular(self, bath: int) -> bool:
        return self.model.problem.baths[bath].secular is not False

    def in_the_laboratory(self, matrices: Array) -> Array:
        """Of `matrices` (nodes, k, levels, levels)."""
        return self.basis[:, None] @ matrices @ adjoint(self.basis)[:, None]

    def davies_gain(self, bath: int) -> csr_array:
        """For all nodes' matrices in a row, each flattened by rows."""
        amplitudes = self.amplitudes[bath]
        nodes, count, levels, _ = amplitudes.shape
        labels = group_gaps(self.energies, self.model.beta_scale)[0]
        node, operator, to, source = np.nonzero(amplitudes)
        jumps = (node * levels + to) * levels + source
        groups = (node * count + operator) * (levels**2 + 1) + labels[node, to, source]
        shape = (nodes * levels**2, nodes * count * (levels**2 + 1))
        in_groups = csr_array((amplitudes[node, operator, to, source], (jumps, groups)), shape=shape)
        pairs = (in_groups @ dagger(in_groups)).tocoo()
        (node, *first), (_, *second) = (np.unravel_index(each, (nodes, levels, levels)) for each in pairs.coords)
        rows, columns = ((node * levels + one) * levels + other for one, other in zip(first, second, strict=True))
        return csr_array((pairs.data, (rows, columns)), shape=pairs.shape)

    def near_equal_gaps(self, times: Array) -> tuple[str, ...]:
        """A sentence if Davies' dissipator parts two jumps that no bath could. The nodes are at these `times`."""
        worst = (_FAR_LESS, 0.0, 0.0, 0.0)
        secular = [np.abs(each) for bath, each in self.amplitudes.items() if self.is_secular(bath)]
        labels = group_gaps(self.energies, self.model.beta_scale)[0]
        for node, time in enumerate(times if secular else ()):
            sizes = np.concatenate([each[node] for each in secular])
            matters = (self.gaps[node, 0] > 0) & (np.sum(sizes**2, axis=0) * self.model.problem.duration > _MATTERS)
            order = self.gaps[node, 0][matters].argsort()
            gaps, groups, sizes = (each[..., matters][..., order] for each in (self.gaps[node, 0], labels[node], sizes))
            for shift in range(1, min(_NEIGHBOURS, len(gaps))):
                rates = np.sum(sizes[:, shift:] * sizes[:, :-shift], axis=0)  # of the cross terms that are left out
                apart = gaps[shift:] - gaps[:-shift]
                parted = (groups[shift:] != groups[:-shift]) & (rates > 0)
                ratios = np.divide(apart, rates, out=np.full_like(rates, np.inf), where=parted)
                at = ratios.argmin()
                worst = min(worst, (ratios[at], time, apart[at], rates[at]))
        ratio, time, difference, rate = worst
        return (
            () if ratio >= _FAR_LESS else (Doubt.NEARLY_EQUAL_GAPS.note(time=time, difference=difference, rate=rate),)
        )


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
            own_decay, gained_energy = self._secular(bath) if eigenbasis.is_secular(bath) else self._whole(bath)
            whole_jumps += [] if eigenbasis.is_secular(bath) else [amplitudes]
            decay = decay + own_decay
            lost_energy = eigenbasis.energies[:, None, :, None] * own_decay
            heat = packed(eigenbasis.in_the_laboratory(gained_energy + lost_energy + adjoint(lost_energy)))[:, 0]
            beta = np.asarray(eigenbasis.model.baths.contacts[bath].beta(eigenbasis.points))[..., None]
            self._rows[:, flows.index(HEAT)] += duration * heat
            self._rows[:, flows.index(ENTROPY_FLOW)] += duration * beta * heat
            if flows.bath_heats:
                self._rows[:, len(flows.further) + bath] += duration * heat
        self.damping = -2 * duration * float(np.linalg.eigvalsh(decay + adjoint(decay)).min())
        self.turning = duration * float(np.abs(decay - adjoint(decay)).sum(axis=-1).max())
        self._decay = duration * eigenbasis.in_the_laboratory(decay)
        self._jumps = math.sqrt(duration) * eigenbasis.in_the_laboratory(np.concatenate(whole_jumps, axis=1))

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
        diagonals = (np.ones_like(eigenbasis.energies), eigenbasis.energies)
        leaving, gained = (
            (dagger(gain) @ (each[..., None] * np.eye(self._levels)).ravel()).reshape(shape) for each in diagonals
        )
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
