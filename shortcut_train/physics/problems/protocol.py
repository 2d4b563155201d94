"""A protocol: control values, each held constant over an interval of time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from shortcut_train.errors import InputError, suggestion
from shortcut_train.physics.arrays import Array, as_real
from shortcut_train.physics.problems.controls import ControlledProblem
from shortcut_train.physics.problems.operators import LARGEST_NUMBER

TIME_TOLERANCE = 1e-6  # times may be rounded by this share of the duration


@dataclass(frozen=True, eq=False)
class Protocol:
    """`values[j]` holds from `times[j]` to `times[j + 1]`, with a column for each name in `controls`."""

    controls: tuple[str, ...]
    times: Array
    values: Array

    def __post_init__(self) -> None:
        names = (self.controls,) if isinstance(self.controls, str) else tuple(self.controls)
        try:
            times, values = as_real(self.times), as_real(self.values)
        except (TypeError, ValueError) as error:
            raise InputError(f"A protocol's times and values must be arrays of real numbers: {error}.") from None
        values = values[:, None] if values.ndim == 1 else values
        if times.ndim != 1 or len(times) < 2 or values.shape != (len(times) - 1, len(names)):
            raise InputError(
                f"The protocol has times of shape {times.shape} and values of shape {values.shape}. "
                f"N intervals need N + 1 times, and values of shape (N, {len(names)})."
            )
        if not (np.all(np.abs(values) <= LARGEST_NUMBER) and np.isfinite(times).all()):
            raise InputError("The protocol has a time or a value that is not a finite number.")
        if np.any(np.diff(times) <= 0):
            raise InputError("The protocol's times must rise from each to the next.")
        times.flags.writeable = values.flags.writeable = False
        for name, value in (("controls", names), ("times", times), ("values", values)):
            object.__setattr__(self, name, value)

    @classmethod
    def on_equal_steps(cls, problem: ControlledProblem, values: Array) -> Self:
        times = problem.duration * (np.arange(len(values) + 1) / len(values))
        return cls(tuple(problem.controls), times, values)

    @property
    def t_start(self) -> Array:
        return self.times[:-1]

    @property
    def t_end(self) -> Array:
        return self.times[1:]

    @property
    def intervals(self) -> Array:
        """(steps, 2): the start and the end of each step."""
        return np.column_stack([self.t_start, self.t_end])

    @property
    def durations(self) -> Array:
        return np.diff(self.times)

    def __getitem__(self, control: str) -> Array:
        if control not in self.controls:
            raise KeyError(f"The protocol has no control '{control}'. {suggestion(str(control), self.controls)}")
        return self.values[:, self.controls.index(control)]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Protocol)
            and self.controls == other.controls
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.values, other.values)
        )

    def __repr__(self) -> str:
        return f"Protocol({', '.join(self.controls)}: {len(self.values)} steps until t = {self.times[-1]:g})"

    def fitted_to(self, problem: ControlledProblem) -> Self:
        """This protocol with its columns in the problem's order. Refuses one made for another problem."""
        if sorted(self.controls) != sorted(problem.controls):
            raise InputError(
                f"The protocol has the controls {', '.join(self.controls)}, "
                f"but {problem.name} has {', '.join(problem.controls)}."
            )
        if max(abs(self.times[0]), abs(self.times[-1] - problem.duration)) > TIME_TOLERANCE * problem.duration:
            raise InputError(
                f"The protocol runs from t = {self.times[0]:.9g} to {self.times[-1]:.9g}, but {problem.name} "
                f"runs from 0 to {problem.duration:.9g}. Mend the times, or set the problem's duration."
            )
        values = np.column_stack([self[name] for name in problem.controls])
        return type(self)(tuple(problem.controls), self.times, values)
