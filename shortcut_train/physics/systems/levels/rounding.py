"""Where rounding would swamp an exponential mean of a system with coherences.

Its tilted state has the factors exp(sβE), and each entry of a density matrix mixes the largest with the smallest.
"""

from collections.abc import Callable

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import Tally
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.problem.validation import BadKey

# The largest |s|β × the spread of the levels, at which about six digits are left.
_WITH_BATHS = 22.0
_WITH_BATHS_BELOW_0 = 15.0  # for s < 0
_CLOSED = 33.0


def check_span(model: Model, name: str, tally: Tally, points: Array, spread_at: Callable[[Array], Array]) -> None:
    """Of the exponential mean with that `name` and `tally`, for a protocol that has these `points` (points, p).

    `spread_at` gives the spread of the levels at each of some points.
    """
    if model.baths.closed:
        points, most = model.points.ends, _CLOSED
    else:
        most = _WITH_BATHS if tally.stored < 0 else _WITH_BATHS_BELOW_0
    span = abs(tally.stored) * spread_at(points).max()
    if span > most:
        raise BadKey(
            f"quantities.{name}.exp_work",
            f"cannot be computed: |s|β times the spread of the levels reaches {span:.3g}, and with coherences rounding "
            f"swamps the mean beyond {most:g}. Take an order nearer to 0, fewer levels, or narrower bounds.",
        )
