"""On what scale an energy must be sampled, from samples that are known to show all its features.

A stretch counts as resolved if a polynomial of degree 4 follows the energy along it. So a trap is never narrow in
this sense, however stiff: any grid sees it, and refining that grid shows its error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array

Profile = Callable[[Array, Array], Array]  # the values at the shares of the lines with these numbers, which broadcast

_NODES = (1 - np.cos(np.pi * (np.arange(5) + 0.5) / 5)) / 2
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES))
_OF_THE_RISE = 1e-3  # what is allowed on top of the tolerance, on the side of a wall


class Unresolved(NamedTuple):
    """Stretches that must be halved at least once. Each field is (stretches,), and in shares of a line."""

    line: Array
    middle: Array
    length: Array

    def finest(self) -> "Unresolved":
        """Those whose two halves are both resolved."""
        wholes = (np.floor(self.middle / (2 * self.length)) + 0.5) * 2 * self.length
        has_a_half = np.isin(self.line + 1j * self.middle, self.line + 1j * wholes)
        return Unresolved(*(field[~has_a_half] for field in self))


def unresolved_stretches(
    profile: Profile, lines: Array, shares: Array, halvings: range, tolerance: Callable[[float], float]
) -> Unresolved:
    """Each line is cut into 2ⁿ stretches for the first n of the `halvings`, and those that fail are halved again.

    `lines` and `shares` (samples,) say where the `profile` is compared. The `tolerance` is for a stretch's length.
    """
    found = [np.zeros((3, 0))]
    with np.errstate(all="ignore"):
        values = profile(lines, shares) if len(shares) else shares
        for count in (2**level for level in halvings):
            if not len(shares):
                break
            index = np.minimum(shares * count, count - 1).astype(int)
            keys, owner = np.unique(lines * count + index, return_inverse=True)
            of_line, place = np.divmod(keys, count)
            at_nodes = profile(of_line[:, None], (place[:, None] + _NODES) / count)
            coefficients = (at_nodes - at_nodes[:, :1]) @ _TO_COEFFICIENTS.T
            predicted = at_nodes[owner, 0] + np.polyval(coefficients[owner].T, shares * count - index)
            allowed = tolerance(1 / count) + _OF_THE_RISE * np.ptp(at_nodes, axis=1)[owner] + 1e-12 * np.abs(values)
            is_off = ~(np.abs(predicted - values) <= allowed) | np.isinf(allowed)
            fails = np.bincount(owner, is_off) > 0
            found.append(np.array([of_line, (place + 0.5) / count, np.full(len(keys), 1 / count)])[:, fails])
            lines, shares, values = (array[fails[owner]] for array in (lines, shares, values))
    line, middle, length = np.hstack(found)
    return Unresolved(line.astype(int), middle, length)
