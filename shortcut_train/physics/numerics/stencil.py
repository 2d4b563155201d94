"""Finite differences for the first and second derivatives of each step by its arguments."""

import functools

import numpy as np

from shortcut_train.physics.arrays import Array

_STEP = 2e-4  # in a control's units; balances the slope's truncation against the curvature's rounding
_WIDE_STEP = 5e-3


class Stencil:
    """The places at which to evaluate each step, and the weights that turn those values into derivatives.

    Derivatives are by the `arguments` (steps, p) over their `units` (p,).

    `wide` differences take twice the time, and are for maps with large rounding errors. With `bounds` (2, p) no place
    lies beyond those, where a formula may mean nothing: the differences are taken further in, and carried back.
    """

    def __init__(self, arguments: Array, units: Array, *, wide: bool = False, bounds: Array | None = None) -> None:
        self.arguments = arguments
        self._units = units
        self._wide = wide
        shifts, self.weights = _pattern(len(units), wide)  # the weights are (p + p², places)
        self._shifts = units * shifts
        self._centres = arguments
        self._moved = False  # whether a bound has pushed any centre away from its arguments
        if bounds is not None:
            reach = 1.001 * self._shifts.max(axis=0)
            self._centres = np.clip(arguments, bounds[0] + reach, bounds[1] - reach)
            self._moved = not np.array_equal(self._centres, arguments)
        if self._moved:  # the arguments themselves become a further place, with no weight
            self._shifts = np.insert(self._shifts, 0, 0, axis=0)
            self.weights = np.insert(self.weights, 0, 0, axis=1)

    def places(self, steps: Array) -> Array:
        """Where to evaluate these `steps`: (steps, places, p). The first place is the arguments themselves."""
        places = self._centres[steps, None] + self._shifts
        if self._moved:
            places[:, 0] = self.arguments[steps]
        return places

    @property
    def for_slopes(self) -> tuple[Array, Array]:
        """The places that the first derivatives need, and their weights (p, those places)."""
        weights = self.weights[: len(self._units)]
        used = np.flatnonzero(weights.any(axis=0))
        return used, weights[:, used]

    def along_each_argument(self) -> tuple[Array, Array]:
        """A smaller stencil, for the first derivatives alone: its places (steps, p × m, p) and weights (steps, p, m).

        The weights are on the changes from the arguments themselves. Beside a bound the differences are one-sided.
        """
        step = _WIDE_STEP if self._wide else _STEP
        central = [1, -1, 2, -2] if self._wide else [1, -1]
        steps, count = self.arguments.shape
        orders = np.arange(1, len(central) + 1)
        inwards = np.sign(self._centres - self.arguments)[..., None]
        multiples = np.where(inwards, inwards * orders, central)
        vandermonde = multiples[..., None, :] ** orders[:, None]
        weights = np.linalg.solve(vandermonde, orders == 1) / step
        shifts = (step * multiples[..., None] * np.diag(self._units)[:, None]).reshape(steps, -1, count)
        return self.arguments[:, None] + shifts, weights

    def derivatives(self, changes: Array, steps: Array) -> tuple[Array, Array]:
        """The first derivatives (steps, p, n) and the second (steps, p, p, n) of n values.

        `changes` (steps, places − 1, n) are how the values change from the first place to each other one.
        """
        count = len(self._units)
        derivatives = self.weights[:, 1:] @ changes
        slopes = derivatives[:, :count]
        curvatures = derivatives[:, count:].reshape(len(derivatives), count, count, -1)
        if self._moved:  # carry the slopes from the centres back to the arguments
            offsets = (self.arguments - self._centres)[steps] / self._units
            slopes = slopes + np.einsum("kq,kpqn->kpn", offsets, curvatures)
        return slopes, curvatures


@functools.cache
def _pattern(count: int, wide: bool) -> tuple[Array, Array]:
    """Central differences in p = `count` arguments: the shifts (places, p), and the weights (p + p², places).

    The places are the centre, a step up and down each axis, and a step up and down the diagonal of each pair of axes.
    """
    axes = np.eye(count)
    first, second = np.triu_indices(count, 1)
    shifts = np.vstack([np.zeros(count), axes, -axes, axes[first] + axes[second], -axes[first] - axes[second]])
    # Each row of these picks out the value at one place.
    centre, up, down, diagonals = np.split(np.eye(len(shifts)), [1, count + 1, 2 * count + 1])
    second_differences = up + down - 2 * centre
    curvatures = np.zeros((count, count, len(shifts)))
    curvatures[range(count), range(count)] = second_differences
    both_up, both_down = np.split(diagonals, 2)
    mixed_differences = both_up + both_down - 2 * centre - second_differences[first] - second_differences[second]
    curvatures[first, second] = curvatures[second, first] = mixed_differences / 2

    def weights(step: float) -> Array:
        return np.vstack([(up - down) / (2 * step), curvatures.reshape(count**2, -1) / step**2])

    if not wide:
        return _STEP * shifts, weights(_STEP)
    # Richardson's extrapolation from two widths.
    extrapolated = np.hstack([4 * weights(_WIDE_STEP), -weights(2 * _WIDE_STEP)]) / 3
    return _WIDE_STEP * np.vstack([shifts, 2 * shifts]), extrapolated
