"""The answer of one trial, and the table of a run's answers."""

import socket
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pyarrow as pa

from shortcut_train.errors import InputError, RunError
from shortcut_train.notebook import fields_html
from shortcut_train.options import Trial
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.controller import Controller
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.catalogue import controller_of, system_of
from shortcut_train.physics.text import as_defined
from shortcut_train.results.comparisons import COMPARISONS, comparisons_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Status = Literal["reached", "unreachable", "not_reached", "failed"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The fields before `problem` are the columns of results.parquet; a parameter reads as `result.lambda_f`."""

    trial: str
    seed: int
    parameters: Mapping[str, float]
    status: Status
    objective: float | None = None
    objective_error: float | None = None
    entropy_production: float | None = None
    work: float | None = None
    heat: float | None = None
    distance: float | None = None
    rl_objective: float | None = None
    rl_distance: float | None = None
    exact: float | None = None
    lower_bound: float | None = None
    replay_error: float | None = None
    distance_error: float | None = None
    episodes: int | None = None
    seconds: float | None = None
    message: str | None = None
    start: str | None = None
    host: str | None = None
    finer_gain: float | None = None
    grid_error: float | None = None
    sites: int | None = None
    residual: list[float] | None = None
    residual_error: list[float] | None = None
    power: float | None = None
    entropy_rate: float | None = None
    efficiency: float | None = None
    cop: float | None = None
    condition_targets: list[float] | None = None
    condition_values: list[float] | None = None
    condition_binds: list[bool] | None = None
    objective_worst: float | None = None
    heats: Mapping[str, float] = field(default_factory=dict)  # a cycle's further columns, read as `result.heat_hot`
    quantities: Mapping[str, float] = field(default_factory=dict)  # likewise the further ones that the problem uses

    # With the ramp and the geodesic, read as `result.ramp_objective`.
    comparisons: Mapping[str, float | bool | None] = field(default_factory=dict)

    problem: ControlledProblem | None = None
    protocol: Protocol | None = None
    geodesic_protocol: Protocol | None = None  # if it was asked for
    trajectory: pa.Table | None = None
    learning_curve: pa.Table | None = None
    members: pa.Table | None = None  # a row for each member of an ensemble
    weights: dict[str, Array] | None = None
    path: Path | None = None  # the trial's folder, if it has one

    @classmethod
    def failure(cls, trial: Trial, cause: BaseException | str) -> Self:
        if isinstance(cause, BaseException) and not isinstance(cause, InputError | RunError):
            cause = f"{type(cause).__name__}: {cause}"
        return cls(
            trial=trial.name,
            seed=trial.seed,
            parameters=dict(trial.parameters),
            status="failed",
            message=str(cause),
            host=socket.gethostname(),
        )

    def __getattr__(self, name: str) -> float:
        problem = self.__dict__.get("problem")
        values = {
            **comparisons_in(self.__dict__.get("comparisons", {}), ()),
            **(problem.parameters if problem else {}),
            **self.__dict__.get("parameters", {}),
            **self.__dict__.get("heats", {}),
            **self.__dict__.get("quantities", {}),
        }
        if (name := as_defined(name, values)) not in values:
            raise AttributeError(f"'Result' object has no attribute '{name}'")
        return values[name]

    @property
    def policy(self) -> Rule | None:
        """The rule of a trial with feedback: `policy(observation, t)` gives the controls."""
        return Rule.among(self.weights)

    def controller(self) -> Controller:
        """The rule with its filter: `reset()`, and then `step(readings)` gives the controls of each step."""
        rule = self.policy
        if self.problem is None or rule is None:
            cause = "failed" if self.status == "failed" else "found a protocol, which needs no readings"
            raise InputError(f"This trial has no controller: it {cause}.")
        return controller_of(rule, self.problem)

    def row(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in COLUMNS}
        own = {"trial": self.trial, "seed": self.seed, **self.parameters, **_finite(values)}
        own |= {**self.heats, **self.quantities}
        compared = _finite(comparisons_in(self.comparisons, ()))
        return own | {name: value for name, value in compared.items() if name not in own}

    def to_qutip(self, *, keep_dims: bool = False) -> dict[str, Any]:
        """Keyword arguments that run the protocol: `qutip.mesolve(**result.to_qutip())`.

        Operators are flat, unless `keep_dims` gives them the problem's tensor structure.
        """
        if self.problem is None or self.protocol is None:
            raise InputError("This trial failed, so it has no protocol to run in QuTiP.")
        return system_of(self.problem).to_qutip(self.protocol, keep_dims=keep_dims)

    def plot(self) -> "Figure":
        """A Matplotlib figure of the protocol and the state."""
        from shortcut_train.results.sketch import sketch

        if self.status == "failed" or self.problem is None or self.protocol is None or self.trajectory is None:
            raise InputError(f"This trial has nothing to draw. {self.message or 'Its trajectory.parquet is missing.'}")
        title = f"{self.problem.name}: {self.status.replace('_', ' ')}"
        if self.policy:
            title += ", one record under feedback" if self.problem.stationary else ", means under feedback"
        return sketch(self.problem, self.protocol, self.trajectory, title)

    def _shown(self) -> dict[str, Any]:
        return {name: value for name, value in (self.row() | {"protocol": self.protocol}).items() if value is not None}

    def __repr__(self) -> str:
        return "Result\n" + "\n".join(
            f"  {name:<18} {value:.9g}" if isinstance(value, float) else f"  {name:<18} {value}"
            for name, value in self._shown().items()
        )

    def _repr_html_(self) -> str:
        return fields_html("Result", self._shown())


_TYPES: dict[object, pa.DataType] = {Status: pa.string(), str | None: pa.string(), float | None: pa.float64()}
_TYPES |= {int | None: pa.int64(), list[float] | None: pa.list_(pa.float64()), list[bool] | None: pa.list_(pa.bool_())}
# The columns after `trial`, `seed` and the varied parameters.
COLUMNS = {declared.name: _TYPES[declared.type] for declared in fields(Result) if declared.type in _TYPES}


def _finite(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: None if isinstance(v, float) and not np.isfinite(v) else v for name, v in values.items()}


def awaits_advice(message: str | None) -> bool:
    """Whether a result with this `message` was saved ahead of the search for advice, which then rewrites it."""
    return Doubt.ADVICE_PENDING.value in (message or "")


def results_table(
    rows: Iterable[Mapping[str, Any]], parameters: Sequence[str], further: Sequence[str] = (), *, compared: bool = False
) -> pa.Table:
    """If `compared`, the comparisons come last."""
    types = {"trial": pa.string(), "seed": pa.int64(), **dict.fromkeys(parameters, pa.float64()), **COLUMNS}
    types |= dict.fromkeys(further, pa.float64())
    types |= {name: kind for name, kind in COMPARISONS.items() if compared and name not in types}
    return pa.Table.from_pylist(list(rows), schema=pa.schema(types.items()))
