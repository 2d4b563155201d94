"""The eigenbasis of H, in which a bath with a `coupling` A has the amplitudes L_mn = √(Γ γ(E_n − E_m)) A_mn."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.large_operators import dagger
from shortcut_train.physics.systems.levels.davies import NO_JUMP, adjoint, group_gaps, jump_rate
from shortcut_train.physics.systems.quantum.large.model import LargeModel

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
        node, to, source = np.unravel_index(pairs.row, (nodes, levels, levels))
        _, other_to, other_source = np.unravel_index(pairs.col, (nodes, levels, levels))
        rows = (node * levels + to) * levels + other_to
        columns = (node * levels + source) * levels + other_source
        return csr_array((pairs.data, (rows, columns)), shape=pairs.shape)

    def near_equal_gaps(self, times: Array) -> tuple[str, ...]:
        """A sentence if Davies' dissipator parts two jumps that no bath could. The nodes are at these `times`."""
        secular = [np.abs(each) for bath, each in self.amplitudes.items() if self.is_secular(bath)]
        if not secular:
            return ()
        sizes = np.concatenate(secular, axis=1)
        labels = group_gaps(self.energies, self.model.beta_scale)[0]
        closest = [self._closest_gaps(*each) for each in zip(self.gaps[:, 0], labels, sizes, strict=True)]
        node = min(range(len(closest)), key=closest.__getitem__)
        ratio, difference, rate = closest[node]
        if ratio >= _FAR_LESS:
            return ()
        return (Doubt.NEARLY_EQUAL_GAPS.note(time=times[node], difference=difference, rate=rate),)

    def _closest_gaps(self, gaps: Array, groups: Array, sizes: Array) -> tuple[float, float, float]:
        """Of the two that are least apart for their rate, at one node: that ratio, their difference and the rate."""
        matters = (gaps > 0) & (np.sum(sizes**2, axis=0) * self.model.problem.duration > _MATTERS)
        order = gaps[matters].argsort()
        gaps, groups, sizes = (each[..., matters][..., order] for each in (gaps, groups, sizes))
        closest = (np.inf, 0.0, 0.0)
        for shift in range(1, min(_NEIGHBOURS, len(gaps))):
            rates = np.sum(sizes[:, shift:] * sizes[:, :-shift], axis=0)  # of the cross terms that are left out
            apart = gaps[shift:] - gaps[:-shift]
            parted = (groups[shift:] != groups[:-shift]) & (rates > 0)
            ratios = np.divide(apart, rates, out=np.full_like(rates, np.inf), where=parted)
            at = ratios.argmin()
            closest = min(closest, (ratios[at], apart[at], rates[at]))
        return closest
