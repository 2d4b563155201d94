"""How far the controls of Langevin equations can go before the trajectories run away."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.phase_space.linear import decay_rates

_MOST_HALVINGS = 40


def room_to_instability(model: LangevinModel) -> Array:
    """For each control, how far it can move from the middle of its way, to within a factor of 2.

    It is infinite if no value within the bounds is unstable.
    """
    middle = (model.points.initial + model.points.final) / 2
    rooms = np.full(len(model.problem.controls), np.inf)
    centre = model.points.initial if model.typical_states(middle) is None else middle
    if (states := model.typical_states(centre)) is None:
        return rooms
    outlier = states.mean(axis=1) + 3 * states.std(axis=1)
    for (_, index), bound in np.ndenumerate(model.ranges.bounds):
        along = np.arange(len(centre)) == index
        way = bound - centre[index]
        shifts = (way / 2**halvings for halvings in range(_MOST_HALVINGS))
        room = next((shift for shift in shifts if not _unstable(model, centre + shift * along, outlier)), way)
        if room != way:
            rooms[index] = min(rooms[index], 2 * abs(room))
    return rooms


def _unstable(model: LangevinModel, point: Array, state: Array) -> bool:
    """Whether nothing confines the system, and deviations from `state` grow by over a factor of e in the duration."""
    if model.typical_states(point) is not None:
        return False
    drift = np.nan_to_num(model.linear_terms(point[None], state).drift)
    return bool(decay_rates(drift)[0] * model.problem.duration < -1)
