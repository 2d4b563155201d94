"""A feedback policy without its exploration: from what is observed, and when, to the controls. NumPy alone."""

import json
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array, as_real

_ON_TIME = 0.01  # of a step


@dataclass(frozen=True, eq=False, repr=False)
class Rule:
    """The fields are the arrays of policy.safetensors, in the problem's own units; k is the observation's size."""

    times: Array  # (steps + 1,)
    centre: Array  # (steps, k)
    scale: Array  # (k,)
    weight_1: Array  # (k, hidden)
    bias_1: Array  # (steps, hidden)
    weight_2: Array  # (hidden, hidden)
    bias_2: Array  # (hidden,)
    weight_3: Array  # (hidden, controls)
    gain: Array  # (steps, k, controls)
    offset: Array  # (steps, controls)
    lowest: Array  # (steps, controls): the bounds, narrowed to what `max_slew` allows from both ends
    highest: Array
    max_change: Array  # (controls,): from one step to the next; infinite without `max_slew`
    trained_on: Array | None = (
        None  # if the rule sees a state: the bytes of its problem and its features' names, in JSON
    )

    @classmethod
    def among(cls, weights: dict[str, Array] | None) -> Self | None:
        """None if these are the weights of another recipe."""
        *names, optional = (field.name for field in fields(cls))
        if not (weights and weights.keys() >= set(names)):
            return None
        return cls(**{name: weights[name] for name in (*names, optional) if name in weights})

    def arrays(self) -> dict[str, Array]:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: np.ascontiguousarray(array) for name, array in given.items() if array is not None}

    def with_problem(self, data: dict[str, Any], features: list[str]) -> Self:
        """Carrying the problem on which it was trained, from which its filter can be built again."""
        text = json.dumps({"problem": data, "features": features})
        return replace(self, trained_on=np.frombuffer(text.encode(), dtype=np.uint8))

    @property
    def problem_data(self) -> dict[str, Any] | None:
        return None if self.trained_on is None else json.loads(self.trained_on.tobytes())["problem"]

    @property
    def features(self) -> list[str]:
        """The names of what it sees of a state. There are none if it sees readings."""
        return [] if self.trained_on is None else json.loads(self.trained_on.tobytes())["features"]

    def wish(self, observation: Array, step: int) -> Array:
        """The network's output (episodes, controls), before any limit."""
        z = (observation - self.centre[step]) * self.scale
        hidden = np.maximum(np.dot(z, self.weight_1) + self.bias_1[step], 0)
        hidden = np.maximum(hidden @ self.weight_2 + self.bias_2, 0)
        return self.offset[step] + np.dot(z, self.gain[step]) + hidden @ self.weight_3

    def allowed(self, wished: Array, step: int, previous: Array | None) -> Array:
        if previous is not None:
            wished = np.minimum(np.maximum(wished, previous - self.max_change), previous + self.max_change)
        return np.minimum(np.maximum(wished, self.lowest[step]), self.highest[step])

    def __call__(self, observation: Any, t: float, previous: Any = None) -> Array:
        """The controls (episodes, controls) for the step that begins at `t`, given `observation` (episodes, k).

        Under `max_slew`, every step but the first also needs the controls of the step before, as `previous`.
        """
        step = self._step_at(t)
        seen = as_rows("observation", observation, len(self.scale))
        if previous is not None:
            previous = as_rows("previous", previous, len(self.max_change))
            if len(previous) not in (1, len(seen)):
                raise InputError(f"previous has {len(previous)} rows and observation {len(seen)}. Give one for each.")
        elif step and np.isfinite(self.max_change).any():
            raise InputError("The problem has a max_slew, so give the controls of the step before as `previous`.")
        return self.allowed(self.wish(seen, step), step, previous)

    def _step_at(self, t: Any) -> int:
        length = self.times[1]
        try:
            steps = float(as_real(t).item()) / length
        except (TypeError, ValueError):
            steps = np.nan
        if not (-0.5 < steps < len(self.offset) - 0.5 and abs(steps - round(steps)) <= _ON_TIME):
            raise InputError(
                f"t is {t!r:.40}, and no step begins then. Give a multiple of {length:.9g} from 0 to "
                f"{self.times[-2]:.9g}."
            )
        return round(steps)

    def __repr__(self) -> str:
        steps, size, controls = self.gain.shape
        noun = "control" if controls == 1 else "controls"
        return f"Rule(observation of size {size} → {controls} {noun}, in {steps} steps)"


def as_rows(name: str, given: Any, size: int) -> Array:
    """A flat list is one row, unless each row has a single number."""
    try:
        values = as_real(given)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {given!r:.60}. Give real numbers, of shape (episodes, {size}).") from None
    rows = values if values.ndim > 1 else values.reshape((-1, 1) if size == 1 else (1, -1))
    if rows.shape[1:] != (size,):
        raise InputError(f"{name} has the shape {values.shape}. Give it the shape (episodes, {size}).")
    if not np.isfinite(rows).all():
        raise InputError(f"{name} holds NaN or an infinity. Give finite numbers.")
    return rows
