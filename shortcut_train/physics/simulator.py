"""A user's own simulator: batched, possibly stochastic, with no gradient."""

import traceback
import typing
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import field_validator, model_validator

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.controls import ControlledProblem
from shortcut_train.physics.environment import Environment, Outcome
from shortcut_train.physics.operators import LARGEST_NUMBER
from shortcut_train.physics.validation import BadKey


class Simulator(typing.Protocol):
    """What a simulator has. `controls` is (episodes, controls), and all randomness comes from `rng`.

    It may also have `finish(state, controls, rng)`, called with the final controls. That returns the cost of
    the last jump, (episodes,), and a residual (episodes, k) whose mean must vanish, or None.
    """

    def reset(self, controls: Array, rng: np.random.Generator) -> Any:
        """The starting state of a batch of episodes, in any form, at the initial controls."""

    def step(self, state: Any, controls: Array, t: float, dt: float, rng: np.random.Generator) -> tuple[Any, Array]:
        """Hold `controls` from `t` for `dt`. Returns the new state and the step's cost, (episodes,)."""


class SimulatorProblem(ControlledProblem):
    """Minimise the mean total cost that `simulator` reports."""

    simulator: Any
    _files: dict[str, str]  # where each method was written; its code forgets that when sent to another process

    @field_validator("simulator")
    @classmethod
    def _has_methods(cls, simulator: Any) -> Any:
        if isinstance(simulator, type):
            raise ValueError(f"is the class {simulator.__name__}. Give an instance: {simulator.__name__}().")
        for method in ("reset(controls, rng)", "step(state, controls, t, dt, rng)"):
            if not callable(getattr(simulator, method.split("(")[0], None)):
                raise ValueError(f"has no method {method}. Add it.")
        return simulator

    @model_validator(mode="after")
    def _no_operators(self) -> Self:
        for name, control in self.controls.items():
            if control.operator is not None:
                raise BadKey(f"controls.{name}.operator", "means nothing to a simulator. Remove it.")
        self._files = {method: _place(self.simulator, method)[0] for method in ("reset", "step", "finish")}
        return self

    def to_data(self) -> dict[str, Any]:
        """All but the simulator itself, in JSON's types."""
        return {"kind": "simulator", **self.model_dump(mode="json", exclude={"simulator"}, exclude_none=True)}


@dataclass(frozen=True)
class _Batch:
    state: Any
    episodes: int
    rng: np.random.Generator


class SimulatorEnvironment(Environment):
    """Checks all that the simulator returns, and shows the policy nothing, so that protocols are open-loop."""

    stochastic = True

    def __init__(self, problem: SimulatorProblem, durations: Array | None = None) -> None:
        super().__init__(problem, durations)
        self.simulator, self._files = problem.simulator, problem._files
        # A twentieth of the bounds' width; down to a tenth of that where the control's own travel is far less.
        usual, travel = (self.limits.high - self.limits.low) / 20, np.abs(self.limits.final - self.limits.initial)
        self.units = np.where(travel > 0, np.clip(travel / 2, usual / 10, usual), usual)
        self._times = np.cumsum(self.durations) - self.durations
        self._residual_size: int | None = None

    def reset(self, episodes: int, rng: np.random.Generator) -> _Batch:
        return _Batch(self._call("reset", np.tile(self.limits.initial, (episodes, 1)), rng), episodes, rng)

    def step(self, states: _Batch, controls: Array, step: int) -> tuple[_Batch, Array]:
        time, duration = float(self._times[step]), float(self.durations[step])
        returned = self._call("step", states.state, controls.copy(), time, duration, states.rng)
        state, cost = self._pair("step", returned, "(state, cost)")
        cost = self._numbers("step", f"cost at t = {time:g}", cost, (states.episodes,))
        return _Batch(state, states.episodes, states.rng), cost

    def finish(self, states: _Batch) -> Outcome:
        episodes = states.episodes
        if not hasattr(self.simulator, "finish"):
            return Outcome(np.zeros(episodes), np.zeros((episodes, 0)))
        returned = self._call("finish", states.state, np.tile(self.limits.final, (episodes, 1)), states.rng)
        cost, residual = self._pair("finish", returned, "(cost, residual or None)")
        if residual is None:
            residual = np.zeros((episodes, 0))
        elif getattr(residual, "shape", None) == (episodes,):
            residual = residual[:, None]
        if self._residual_size is None:
            shape: tuple[int, ...] = getattr(residual, "shape", ())
            self._residual_size = shape[1] if len(shape) == 2 else 1
        return Outcome(
            self._numbers("finish", "cost", cost, (episodes,)),
            self._numbers("finish", "residual", residual, (episodes, self._residual_size)),
        )

    def distance(self, residual: Array) -> Array:
        return np.linalg.norm(residual, axis=-1)

    def observe(self, states: _Batch) -> Array:
        return np.zeros((states.episodes, 0))

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self.simulator, method)(*arguments)
        except (Exception, SystemExit) as error:
            raise self._fault(method, describe_exception(error, *_place(self.simulator, method))) from error

    def _fault(self, method: str, message: str) -> RunError:
        return RunError(message.replace(_place(self.simulator, method)[0], self._files[method], 1))

    def _bad_return(self, method: str, what: str) -> RunError:
        file, line = _place(self.simulator, method)
        return self._fault(method, f"{file}, line {line}: {method}() returned {what}")

    def _pair(self, method: str, returned: Any, wanted: str) -> tuple[Any, Any]:
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise self._bad_return(method, f"{type(returned).__name__}. It must return the pair {wanted}.")
        return returned[0], returned[1]

    def _numbers(self, method: str, name: str, value: Any, shape: tuple[int, ...]) -> Array:
        try:
            numbers = np.asarray(value).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise self._bad_return(method, f"a {name} that is not an array of real numbers.") from None
        if numbers.shape != shape:
            raise self._bad_return(method, f"a {name} of shape {numbers.shape}. It must have shape {shape}.")
        if not np.all(np.abs(numbers) <= LARGEST_NUMBER):
            raise self._bad_return(
                method, f"a {name} that is NaN or beyond 1e100. It must be finite within the bounds."
            )
        return numbers


def _place(simulator: Any, method: str) -> tuple[str, int]:
    code = getattr(getattr(simulator, method, None), "__code__", None)
    return (code.co_filename, code.co_firstlineno) if code else (type(simulator).__name__, 0)


def describe_exception(error: BaseException, file: str, line: int = 0) -> str:
    """The exception in one line, at the last line of the user's `file` that it came through."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    if isinstance(error, SyntaxError) and error.filename == file:
        return f"{file}, line {error.lineno}: SyntaxError: {error.msg}"
    return f"{file}, line {lines[-1] if lines else line}: {type(error).__name__}: {error}"
