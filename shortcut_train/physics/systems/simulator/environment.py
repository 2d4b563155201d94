"""The environment of a user's own simulator."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array, numbers_in
from shortcut_train.physics.control.constraints import Arrival
from shortcut_train.physics.control.environment import Environment, Exploration, Outcome
from shortcut_train.physics.control.spaces.base import ControlSpace
from shortcut_train.physics.problem.large_operators import LARGEST_NUMBER
from shortcut_train.physics.systems.simulator.problem import SimulatorProblem, describe_exception, place_of


@dataclass(frozen=True)
class _Batch:
    state: Any
    episodes: int
    rng: np.random.Generator
    before: Array | None = None  # the row of values of the step before


class SimulatorEnvironment(Environment):
    """Checks all that the simulator returns. Only `measure` shows anything of its state."""

    def __init__(self, problem: SimulatorProblem, space: ControlSpace) -> None:
        self.problem = problem
        self.space = space
        self.arrival = Arrival()
        limits = space.limits
        self._controls = len(limits.names) - len(problem.first_guesses)
        narrow = space.narrowed().limits
        widths = narrow.high - narrow.low
        # A twentieth of the bounds' width; down to a tenth of that where the control's own travel is far less.
        usual = widths / 20
        travel = np.abs(limits.final - limits.initial)
        units = np.where(travel > 0, np.clip(travel / 2, usual / 10, usual), usual)
        self.exploration = Exploration(space.first_guess, units, widths)
        self._times = np.cumsum(space.steps.lengths) - space.steps.lengths
        self._residual_size: int | None = None

    @property
    def simulator(self) -> Any:
        return self.problem.instance

    def reset(self, episodes: int, rng: np.random.Generator) -> _Batch:
        if self.problem._activate:
            self.problem._activate()
        initial = np.tile(self.space.limits.initial[: self._controls], (episodes, 1))
        return _Batch(self._call("reset", initial, rng), episodes, rng)

    def step(self, states: _Batch, controls: Array, step: int) -> tuple[_Batch, Array]:
        """All episodes have the duration of the first, since a simulator takes the time as one number.

        A ramp's `controls` are its last knot, or both its knots. The simulator gets the value at its middle.
        """
        steps = self.space.steps
        knots = controls.reshape(states.episodes, -1, len(self.exploration.units))
        if step < steps.lead:
            return replace(states, before=knots[:, -1]), np.zeros(states.episodes)
        if knots.shape[1] <= steps.lead:
            assert states.before is not None
            knots = np.stack([states.before, knots[:, 0]], axis=1)
        held = knots[..., : self._controls].mean(axis=1)
        stretch = steps.with_duration(controls[0])[1]
        time = float(stretch * self._times[step])
        length = float(stretch * steps.lengths[step])
        after, cost = self.hold(states, held, time, length)
        return replace(after, before=knots[:, -1]), cost

    def hold(self, states: _Batch, controls: Array, time: float, length: float) -> tuple[_Batch, Array]:
        """One call of the simulator's `step`."""
        returned = self._call("step", states.state, controls, time, length, states.rng)
        state, cost = self._pair("step", returned, "(state, cost)")
        cost = self._costs("step", f"cost at t = {time:g}", cost, states.episodes)
        return _Batch(state, states.episodes, states.rng), cost

    def finish(self, states: _Batch) -> Outcome:
        episodes = states.episodes
        if not hasattr(self.simulator, "finish"):
            return Outcome(np.zeros(episodes), np.zeros((episodes, 0)))
        final = np.tile(self.space.limits.final[: self._controls], (episodes, 1))
        returned = self._call("finish", states.state, final, states.rng)
        cost, residual = self._pair("finish", returned, "(cost, residual or None)")
        residual = np.zeros((episodes, 0)) if residual is None else residual
        residual = self._rows("finish", "residual", residual, episodes, self._residual_size)
        self._residual_size = residual.shape[1]
        return Outcome(self._costs("finish", "cost", cost, episodes), residual)

    def measure(self, states: _Batch, size: int | None = None) -> Array:
        seen = self._call("observe", states.state, states.rng)
        if not (rows := self._rows("observe", "measurement", seen, states.episodes, size)).size:
            raise self._bad_return("observe", "an empty measurement. It must have at least one column.")
        return rows

    def _call(self, method: str, *arguments: Any) -> Any:
        simulator = self.simulator
        try:
            return getattr(simulator, method)(*arguments)
        except (Exception, SystemExit) as error:
            raise self._fault(method, describe_exception(error, *place_of(self.simulator, method))) from error

    def _fault(self, method: str, message: str) -> RunError:
        file = place_of(self.simulator, method)[0]
        return RunError(message.replace(file, self.problem.editable(file, method), 1))

    def _bad_return(self, method: str, what: str) -> RunError:
        file, line = place_of(self.simulator, method)
        return self._fault(method, f"{file}, line {line}: {method}() returned {what}")

    def _pair(self, method: str, returned: Any, wanted: str) -> tuple[Any, Any]:
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise self._bad_return(method, f"{type(returned).__name__}. It must return the pair {wanted}.")
        return returned[0], returned[1]

    def _costs(self, method: str, name: str, value: Any, episodes: int) -> Array:
        if (costs := self._numbers(method, name, value)).shape != (episodes,):
            raise self._bad_return(method, f"a {name} of shape {costs.shape}. It must have shape {(episodes,)}.")
        return costs

    def _rows(self, method: str, name: str, value: Any, episodes: int, columns: int | None) -> Array:
        """(episodes, columns), where one column may come flat. `columns` is None until it has been seen once."""
        numbers = self._numbers(method, name, value)
        rows = numbers[:, None] if numbers.shape == (episodes,) else numbers
        if rows.ndim == 2 and len(rows) == episodes and columns in (None, rows.shape[1]):
            return rows
        if rows.ndim == 2 and len(rows) == episodes:
            advice = f"It had {columns} columns before, and must always have as many."
        elif rows.ndim == 2 and rows.shape[1] == episodes:
            advice = f"It must have a row for each episode, {rows.shape[::-1]}: transpose it, or use np.column_stack."
        else:
            advice = f"It must have a row for each episode and a column for each component, ({episodes}, k)."
        raise self._bad_return(method, f"a {name} of shape {numbers.shape}. {advice}")

    def _numbers(self, method: str, name: str, value: Any) -> Array:
        try:
            numbers = numbers_in(value)
        except Exception as error:  # the conversion runs the value's own code
            cause = f"{type(error).__name__}: {error!s:.200}"
            raise self._bad_return(method, f"a {name} that is not an array of real numbers ({cause}).") from None
        if not np.abs(numbers).max(initial=0) <= LARGEST_NUMBER:
            raise self._bad_return(
                method, f"a {name} that is NaN or beyond 1e100. It must be finite within the bounds."
            )
        return numbers
