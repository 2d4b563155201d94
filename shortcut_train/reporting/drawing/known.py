"""What theory says along one parameter, between the trials as well as at them."""

import itertools
from dataclasses import dataclass

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.theory import Theory
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.systems.catalogue import system_of

_HALVINGS = 9  # places an edge to within a pixel


@dataclass(frozen=True)
class Known:
    """`exact` and `bound` are NaN where unknown. `unreachable` holds ranges of x."""

    x: Array
    exact: Array
    bound: Array
    unreachable: list[tuple[float, float]]


def known_along(problem: ControlledProblem, name: str, grid: Array, recorded: dict[float, Theory]) -> Known:
    """Theory at the `grid`'s values of the parameter `name`, added to what the trials `recorded`."""
    found = dict(recorded)

    def ruled_out(x: float) -> bool:
        if x not in found:
            try:
                found[x] = system_of(problem.with_parameters(**{name: x})).theory()
            except InputError:  # the axis may run past what the problem allows
                found[x] = Theory()
        return found[x].reachable is False

    for left, right in itertools.pairwise(sorted({*found, *grid.tolist()})):
        if ruled_out(left) != ruled_out(right):
            inwards = np.interp(left, grid, np.gradient(grid)) * (1 if ruled_out(left) else -1)
            for _ in range(_HALVINGS):
                middle = (left + right) / 2
                left, right = (middle, right) if ruled_out(middle) == ruled_out(left) else (left, middle)
            for share in (0.05, 0.15, 0.35, 0.7, 1.3):  # the optimum rises steeply here, and needs more points
                if grid[0] < left + share * inwards < grid[-1]:
                    ruled_out(left + share * inwards)
    x = sorted(found)
    stretches = [list(stretch) for out, stretch in itertools.groupby(x, ruled_out) if out]
    return Known(
        np.array(x),
        np.array([found[value].exact for value in x], dtype=float),
        np.array([found[value].lower_bound for value in x], dtype=float),
        [(stretch[0], stretch[-1]) for stretch in stretches],
    )
