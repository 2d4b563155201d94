"""The part of the bounds in which the controls act on the scale of k_B T.

Wide bounds often stand for none. Nearly all of such a range freezes the system, so the search for starts, the units of
the controls and a cycle's first guess all come from this part of it.
"""

from collections.abc import Callable

import numpy as np

from shortcut_train.physics.arrays import Array

REACH = 10.0  # k_B T. An engine's best gaps are a few k_B T, and beyond ten all that is left is e⁻¹⁰
_WORTH_NARROWING = 3.0  # bounds that are less than this many times as wide are kept
_SHARES = np.append(0, np.geomspace(1e-13, 1, 131))  # of the way to a bound, ten for each decade
_SWEEPS = 3
_ZOOMS = 12
_POINTS = 33


def most_active(bounds: Array, stiffness: Callable[[Array], Array]) -> Array:
    """The controls within `bounds` (2, controls) with the least `stiffness`, by a search along each in turn.

    `stiffness` takes (points, controls), and says how little the baths can move the system there.
    """
    best = np.clip(0.0, *bounds)
    least = stiffness(best[None])[0]
    for _ in range(_SWEEPS):
        before = least
        for control, (low, high) in enumerate(bounds.T):
            for _ in range(_ZOOMS):
                values = np.linspace(low, high, _POINTS)
                found = stiffness(_along(best, control, values))
                if found[at := int(found.argmin())] < least - 1e-3:
                    best[control] = values[at]
                    least = found[at]
                if np.ptp(found) < 0.1:
                    break
                low = values[max(at - 1, 0)]
                high = values[min(at + 1, _POINTS - 1)]
        if least == before:
            break
    return best


def around(centres: Array, bounds: Array, effects: Callable[[Array], Array]) -> Array:
    """The range (2, controls) that holds the `centres` (points, controls), and all within reach of them.

    `effects` takes a path (points, controls) from a centre, and gives each move's effect as a share of the reach.
    """
    ends = np.array(
        [[[_reach(centre, c, to, effects) for c, to in enumerate(b)] for b in bounds] for centre in centres]
    )
    narrow = np.array([ends.min(axis=(0, 1)), ends.max(axis=(0, 1))])
    return np.where(_WORTH_NARROWING * np.ptp(narrow, axis=0) < np.ptp(bounds, axis=0), narrow, bounds)


def _reach(centre: Array, control: int, bound: float, effects: Callable[[Array], Array]) -> float:
    """How far the control can go towards `bound`. Effects are summed on the way, so an angle has a reach too."""
    values = (1 - _SHARES) * centre[control] + _SHARES * bound
    values = np.clip(values, min(centre[control], bound), max(centre[control], bound))
    totals = np.append(0, effects(_along(centre, control, values)).cumsum())
    # The first share is so small that only a jump in a formula uses up the reach there.
    return bound if totals[1] >= 1 else float(np.interp(1, totals + 1e-9 * _SHARES, values))


def _along(point: Array, control: int, values: Array) -> Array:
    return np.where(np.arange(len(point)) == control, values[:, None], point)
