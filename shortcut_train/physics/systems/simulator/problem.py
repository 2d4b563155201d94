"""A problem whose physics is a user's own simulator: batched, possibly stochastic, with no gradient."""

import contextlib
import inspect
import os
import sys
import traceback
import typing
from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Integral
from pathlib import PurePath
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import StrictBool, field_validator, model_validator

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.ensemble.members import NO_WORST_IN_NOISE, check_shared, member_problem
from shortcut_train.physics.control.goals.goals import AnyGoals, Goals, bounds_of
from shortcut_train.physics.control.sampled.costs import MOMENTS, CostQuantities
from shortcut_train.physics.control.spaces.shaped.checks import check_shaped
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.features import Feature, refuse
from shortcut_train.physics.problem.misreadings import warn_of_exponentials_of_means
from shortcut_train.physics.problem.optimised import cannot_be_optimised, moved_at_the_ends
from shortcut_train.physics.problem.parts import OptionalFormula
from shortcut_train.physics.problem.uncertain import members_of
from shortcut_train.physics.problem.validation import BadKey, Keyword, Label, Naming

HOLDS_ITS_CONTROLS = "A simulator holds its controls within each step."

_METHODS = ("reset", "step", "finish", "observe")
_REFUSED = {Feature.RAMPS: f"is 'linear'. {HOLDS_ITS_CONTROLS} Use more steps instead."}
_REFUSED_WITH_NOISE = {Feature.WORST_CASE: NO_WORST_IN_NOISE}


class Simulator(typing.Protocol):
    """What a simulator has. `controls` is (episodes, controls), and all randomness comes from `rng`.

    It may also have `finish(state, controls, rng)`, called with the final controls. That returns the cost of
    the last jump, (episodes,), and a residual (episodes, k) whose mean must vanish, or None.

    For feedback it has `observe(state, rng)`, which returns what is measured before each step, (episodes, k).
    """

    def reset(self, controls: Array, rng: np.random.Generator) -> Any:
        """The starting state of a batch of episodes, in any form, at the initial controls."""

    def step(self, state: Any, controls: Array, t: float, dt: float, rng: np.random.Generator) -> tuple[Any, Array]:
        """Hold `controls` from `t` for `dt`. Returns the new state and the step's cost, (episodes,)."""


class SimulatorOutline(ControlledProblem):
    """All of a simulator's problem but the simulator itself, which is what a run folder holds."""

    kind: ClassVar[str] = "simulator"
    is_code: ClassVar[bool] = True

    deterministic: StrictBool = False
    minimize: OptionalFormula = (
        None  # a formula of `cost`, `cost_variance`, a free `duration` and the parameters; else the mean cost
    )
    target: Keyword[Literal["stationary"]] | None = None
    observation_labels: tuple[Label, ...] | None = None  # for the columns of what `observe` returns

    @model_validator(mode="after")
    def _has_only_what_a_simulator_can(self) -> Self:
        if not self.restrictions:  # under those, it gets the middle of each ramp
            refuse(self, _REFUSED)
        refuse(self, _REFUSED_WITH_NOISE if not self.deterministic else {})
        return self

    @model_validator(mode="after")
    def _known_quantities(self) -> Self:
        self.goals_with().check()
        return self

    def goals_with(self, find_spread: Callable[[], float] = lambda: 1.0) -> AnyGoals:
        """`find_spread` gives a typical difference between two episodes' costs, should their scale be needed."""
        return Goals(CostQuantities(self, find_spread, noisy=not self.deterministic))

    @property
    def stationary(self) -> bool:
        return self.target is not None

    @property
    def objective_formula(self) -> str:
        return self.minimize or "cost"

    @property
    def plain_objective(self) -> str | None:
        return "cost" if self.objective_formula.strip() == "cost" else None

    @property
    def observation_namings(self) -> list[Naming]:
        return [Naming(label) for label in self.observation_labels or ()]

    def _stored_keys(self) -> dict[str, Any]:
        return {"kind": self.kind} | {key: value for key, value in self if key not in ("simulator", "files")}


class SimulatorProblem(SimulatorOutline):
    """Minimise the mean total cost that `simulator` reports, or a formula of `cost` and `cost_variance`.

    With `parameters`, `simulator` is a class or a function, which makes the simulator from them as keywords.
    `files` names data files or folders, relative to the problem's file, that go wherever the simulator runs.
    One that is `deterministic` has no noise, and is refined like a known model.
    """

    simulator: Any
    files: tuple[str, ...] = ()
    _files: dict[str, str]  # where each method was written; its code forgets that when sent to another process
    _integers: frozenset[str]  # the parameters that were first given as int, and so may be counts

    def __init__(self, /, **fields: Any) -> None:
        super().__init__(**fields)
        given: Mapping[str, Any] = fields.get("parameters", {})
        self._integers = frozenset(name for name, value in given.items() if isinstance(value, Integral))
        self._check_only_in_forms()
        check_shaped(self)
        if not self.deterministic:
            warn_of_exponentials_of_means(self, self.goals_with().quantities.available)
        if self.uncertain:
            for member in members_of(self.uncertain):
                check_shared(self.goals_with(), member_problem(self, member).goals_with())

    def _check_only_in_forms(self) -> None:
        """A simulator is made once, and all its episodes have the same initial and final controls."""
        for name in self.optimize:
            if name in self._keywords or name not in self._in_forms:
                cause = "is a keyword of the simulator, which is made only once. Only a form's own can be optimised."
                raise BadKey(f"optimize.{name}", cause)
        for name, moved in moved_at_the_ends(self).items():
            if controls := moved - {name}:
                raise cannot_be_optimised(name, f"an end of {min(controls)}", "Give that control both its ends.")

    @property
    def _in_forms(self) -> set[str]:
        return {name for form in self.forms for name in form.formula.names}

    @model_validator(mode="after")
    def _gives_a_simulator(self) -> Self:
        simulator = self.simulator
        is_class = isinstance(simulator, type)
        name = getattr(simulator, "__name__", type(simulator).__name__)
        named = self._keywords
        if not named and (is_class or (inspect.isfunction(simulator) and _missing_method(simulator))):
            what = "class" if is_class else "function"
            raise BadKey("simulator", f"is the {what} {name}. Give an instance: {name}(). Or give its `parameters`.")
        if named and not callable(simulator):
            raise BadKey("simulator", f"is an instance. With `parameters`, give the class {name}, or a function.")
        if not named and (method := _missing_method(simulator)):
            raise BadKey("simulator", f"has no method {method}. Add it.")
        if named:
            try:
                with contextlib.suppress(ValueError):  # compiled code may have no signature
                    inspect.signature(simulator).bind(**named)
            except TypeError as error:
                raise BadKey("parameters", f"do not suit {name}(): {error}.") from None
        self._files = {method: place_of(simulator, method)[0] for method in _METHODS if hasattr(simulator, method)}
        return self

    @property
    def _keywords(self) -> dict[str, float]:
        """The parameters that make the simulator. One that a formula has is among them only if it takes that."""
        in_formulas = {name for formula in self.goals_with().formulas.values() for name in formula.names}
        in_bounds = {name for bound in bounds_of(self).values() for name in bound.names}
        prices = (in_formulas | in_bounds | self._in_forms) - set(MOMENTS)
        taken = set[str]()
        with contextlib.suppress(TypeError, ValueError):  # an instance, or compiled code, may have no signature
            taken = set(inspect.signature(self.simulator).parameters)
        return {name: value for name, value in self.named.items() if name in taken or name not in prices}

    @cached_property
    def instance(self) -> Any:
        """The simulator whose methods are called. One that takes parameters is made when it is first needed."""
        if not self._keywords:
            return self.simulator
        keywords = {
            name: int(value) if name in self._integers and value.is_integer() else value
            for name, value in self._keywords.items()
        }
        settings = ", ".join(f"{name}={value:.10g}" for name, value in keywords.items())
        try:
            with contextlib.redirect_stdout(sys.stderr):
                made = self.simulator(**keywords)
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            file = frames[min(1, len(frames) - 1)].filename
            cause = describe_exception(error, file).replace(file, self.editable(file), 1)
            raise InputError(f"The simulator cannot be made with {settings}: {cause}") from error
        if method := _missing_method(made):
            raise InputError(f"With {settings}, `simulator` gives a {type(made).__name__}, with no method {method}.")
        return made

    def editable(self, file: str, method: str = "") -> str:
        """The name by which the user knows the `file` in which `method` runs."""
        file = self._files.get(method, file)
        return (self._editable_files or {}).get(file, file)

    def _inherit_from(self, original: Self) -> None:
        super()._inherit_from(original)
        self._files = original._files
        self._integers = original._integers

    def __getstate__(self) -> dict[Any, Any]:
        """Each process makes its own instance, which need not be able to be pickled."""
        state = super().__getstate__()
        return state | {"__dict__": {key: value for key, value in state["__dict__"].items() if key != "instance"}}

    @field_validator("files", mode="before")
    @classmethod
    def _within_the_folder(cls, files: Any) -> tuple[str, ...]:
        if not isinstance(files, list | tuple) or not all(isinstance(name, str | os.PathLike) for name in files):
            raise ValueError(f'is {files!r:.60}. Give a list of names, such as ["table.csv"].')
        for path in map(PurePath, files):
            if path.anchor or ".." in path.parts or not path.parts or "\0" in str(path):
                raise ValueError(
                    f"has {str(path)!r}. Name a file or folder inside the problem file's folder, relative to it."
                )
        return tuple(PurePath(name).as_posix() for name in files)

    @model_validator(mode="after")
    def _no_operators(self) -> Self:
        for name, control in self.controls.items():
            if control.operator is not None:
                raise BadKey(f"controls.{name}.operator", "means nothing to a simulator. Remove it.")
        return self


def _missing_method(simulator: Any) -> str | None:
    needed = ("reset(controls, rng)", "step(state, controls, t, dt, rng)")
    return next((call for call in needed if not callable(getattr(simulator, call.split("(")[0], None))), None)


def place_of(simulator: Any, method: str) -> tuple[str, int]:
    code = getattr(getattr(simulator, method, None), "__code__", None)
    return (code.co_filename, code.co_firstlineno) if code else (type(simulator).__name__, 0)


def describe_exception(error: BaseException, file: str, line: int = 0) -> str:
    """The exception in one line, at the last line of the user's `file` that it came through."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    if isinstance(error, SyntaxError) and error.filename == file:
        return f"{file}, line {error.lineno}: SyntaxError: {error.msg}"
    return f"{file}, line {lines[-1] if lines else line}: {type(error).__name__}: {error}"
