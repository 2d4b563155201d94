"""Recognising an unstable system: both its observations and its costs spread ever further along an episode.

`observations` are (episodes, steps, k), and `costs` (episodes, steps) with the end's cost in the last step.
"""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt

# Each is a ratio of a spread to that of the early steps.
_TAME = 4.0  # free diffusion comes to 3.2
_RUNAWAY = 30.0  # free flight at a random speed comes to 10
_JUMP = 100.0  # to come to this in one step from tame is to be switched on, and not to grow


def growth(values: Array) -> Array:
    """For `values` (episodes, steps, ...): at each step, the largest ratio of a component's spread to its early one.

    The early steps are the first tenth, and at least two. A component that does not vary in them does not count.
    """
    spreads = (values - values[0]).std(axis=0).reshape(values.shape[1], -1)
    early = spreads[: max(2, len(spreads) // 10)].max(axis=0)
    return np.divide(spreads, early, out=np.ones_like(spreads), where=early > 0).max(axis=1)


def running_cost_grows(costs: Array) -> bool:
    return bool(growth(costs)[:-1].max(initial=0) > _TAME)


def tame_steps(observations: Array, costs: Array) -> int:
    """How many steps pass before the system runs away; all of them if it does not."""
    seen = growth(observations)
    first = int(np.argmax(seen > _TAME))
    unstable = _TAME < seen[first] < _JUMP and (running_cost_grows(costs) or _grows_to_the_end(seen, costs))
    return first if unstable else len(seen)


def _grows_to_the_end(seen: Array, costs: Array) -> bool:
    return bool(seen[-1] > max(_RUNAWAY, 2 * seen[3 * len(seen) // 4 - 1]) and growth(costs)[-1] > _RUNAWAY)


def still_unstable(observations: Array, costs: Array) -> tuple[str, ...]:
    if not _grows_to_the_end(seen := growth(observations), costs):
        return ()
    return (Doubt.STILL_UNSTABLE.note(observations=seen[-1], cost=growth(costs)[-1]),)
