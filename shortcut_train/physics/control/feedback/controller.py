"""A rule together with its filter: from readings to controls, as a laboratory needs it. NumPy alone."""

import warnings
from typing import Any

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.estimators import Estimator
from shortcut_train.physics.control.feedback.filter import Filter
from shortcut_train.physics.control.rule import Rule, as_rows


class Controller:
    """Call `reset()` when the system is in its initial state, and then `step(readings)` before each step."""

    def __init__(
        self, policy: Rule, estimator: Estimator, initial: Array, *, endless: bool, warns: bool = True
    ) -> None:
        """The `initial` controls are in force at the first reading. An `endless` rule repeats its one step.

        One that `warns` does so of readings that its filter's model cannot have given.
        """
        self.policy = policy
        self._estimator = estimator
        self._initial = initial
        self._endless = endless
        self._warns = warns
        self.reset()

    def reset(self) -> Array:
        """Forget all readings. Returns the controls that the system is taken to have until the first step."""
        self._held: Array | None = None
        self._memory: Any = None
        self._step = 0
        return self._initial.copy()

    def step(self, readings: Any) -> Array:
        """The controls to hold until the next reading, from one number for each measurement.

        Readings of the shape (episodes, measurements) run many systems at once, and give (episodes, controls).
        """
        if self._step == len(self.policy.offset):
            raise InputError(
                f"The protocol has ended after {self._step} steps. Set the final controls, and call reset()."
            )
        rows = as_rows("readings", readings, self._estimator.readings)
        is_one_system = np.ndim(readings) < 2
        if is_one_system and len(rows) > 1:
            raise InputError(f"readings has {len(rows)} numbers, for 1 measurement. For many systems, give a column.")
        if self._held is None:
            self._held = np.tile(self._initial, (len(rows), 1))
            self._memory = self._estimator.initial(len(rows))
        if len(rows) != len(self._held):
            raise InputError(f"readings has {len(rows)} rows, and had {len(self._held)} before. Call reset() first.")

        estimator = self._estimator
        with np.errstate(over="ignore", invalid="ignore"):
            memory = estimator.updated(self._memory, rows, self._held, self._step)
            wished = self.policy.wish(estimator.features(memory, self._held), self._step)
        if not np.isfinite(wished).all():
            raise InputError(f"readings has {np.abs(rows).max():.3g}, which is too large to use. No step was taken.")
        if self._warns and isinstance(estimator, Filter):
            for number in estimator.impossible_among(self._memory, rows, self._held, self._step):
                cause = f"A reading of measurements[{number}] is far from all that the model and its noise allow."
                warnings.warn(f"{cause} Check its units and its offset, or the controls will be wrong.", stacklevel=2)
        controls = self.policy.allowed(wished, self._step, self._held)
        self._memory = estimator.predicted(memory, controls, self._step)
        self._held = controls
        self._step += not self._endless
        return self._held[0].copy() if is_one_system else self._held.copy()

    def __repr__(self) -> str:
        length = "for ever" if self._endless else f"for {len(self.policy.offset)} steps"
        return f"Controller({self._estimator.readings} readings → {len(self._initial)} controls, {length})"
