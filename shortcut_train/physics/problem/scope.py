"""What the names in a problem's formulas stand for, and the values that those formulas may take."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from shortcut_train.errors import suggestion
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import Formula, parse
from shortcut_train.physics.problem.large_operators import LARGEST_NUMBER
from shortcut_train.physics.problem.validation import BadKey

Sign = Literal["", " and at least 0", " and above 0"]
_LEAST = {"": -LARGEST_NUMBER, " and at least 0": 0.0, " and above 0": 1 / LARGEST_NUMBER}
CLOCK = ("t", "duration")
_OFF_A_SWITCH = 1e-12


@dataclass(frozen=True)
class Expression:
    """A number or a formula, under its `key`. `local` is the name that only this place has, if any.

    One that may use a system's `variables` is computed through SymPy, and not by calling it.
    """

    key: str
    given: float | str
    scope: "Scope"
    sign: Sign = ""
    local: str | None = None
    variables: tuple[str, ...] = ()

    @cached_property
    def formula(self) -> Formula:
        try:
            return parse(str(self.given), frozenset([*self.scope.controls, *self.scope.parameters, *self.variables]))
        except ValueError as error:
            raise BadKey(self.key, str(error)) from None

    @property
    def names(self) -> frozenset[str]:
        return self.formula.names if isinstance(self.given, str) else frozenset()

    @property
    def controlled(self) -> bool:
        """Whether it changes during a protocol, or from one protocol to another."""
        return self.timed or not self.names.isdisjoint(self.scope.controls)

    @property
    def timed(self) -> bool:
        return not self.names.isdisjoint(self.scope.clock)

    @cached_property
    def fixed(self) -> float | None:
        """The value, if only parameters decide it."""
        if self.controlled or not self.names.isdisjoint([self.local, *self.variables]):
            return None
        return float(self(np.zeros(len(self.scope.controls))))

    def __call__(self, controls: Array, local: Array | float = 0.0, matters: Array | bool = True) -> Array | float:
        """For `controls` or points (..., p), whose leading axes broadcast with `local`. It is 0 unless it `matters`."""
        if not isinstance(self.given, str):
            return self.given
        variables = {name: controls[..., index] for index, name in enumerate(self.scope.controls)}
        variables |= {self.local: np.asarray(local)} if self.local else {}
        variables |= self.scope.times(controls) if self.timed else {}
        value = self.formula({"pi": math.pi, **self.scope.parameters, **variables})
        value = value if matters is True else np.where(matters, value, 0)
        if value.min() >= _LEAST[self.sign] and value.max() <= LARGEST_NUMBER:
            return value
        bad = np.unravel_index(np.argmin((value >= _LEAST[self.sign]) & (value <= LARGEST_NUMBER)), value.shape)
        used = {
            name: np.broadcast_to(values, value.shape)[bad] for name, values in variables.items() if name in self.names
        }
        where = " at " + ", ".join(f"{name} = {number:.6g}" for name, number in used.items()) if used else ""
        what = (
            "is not a number (NaN)"
            if np.isnan(value[bad])
            else "overflows"
            if abs(value[bad]) > LARGEST_NUMBER
            else f"is {value[bad]:.6g}"
        )
        advice = ", or narrow the range" if used else ""
        raise BadKey(self.key, f"{what}{where}. It must be finite{self.sign}: mend the formula{advice}.")

    def check_names(self, *, controls: bool = True) -> None:
        meanings = {
            "a control": self.scope.controls,
            "a parameter": self.scope.parameters,
            "a variable": self.variables,
            "the number π": ["pi"],
            "the time": [name for name in self.scope.clock if name == "t"],
            f"the {'position' if self.local == 'x' else self.local}": [self.local] if self.local else [],
        }
        for name in sorted(self.names):
            found = [meaning for meaning, names in meanings.items() if name in names]
            if not found:
                known = [known for names in meanings.values() for known in names]
                advice = "Write exp(x) for e^x." if name == "e" else suggestion(name, known)
                raise BadKey(self.key, f"has the unknown name '{name[:40]}'. {advice}")
            if len(found) > 1:
                raise BadKey(self.key, f"has the name '{name}', which is both {' and '.join(found)}. Rename the first.")
            if found == ["a control"] and not controls:
                raise BadKey(
                    self.key, f"has the control '{name}', but must not change in time. Use {name}_i or {name}_f."
                )
            if name in self.scope.clock and not controls:
                cause = "the time" if name == "t" else "the duration, which is free"
                raise BadKey(self.key, f"has {cause}, but must be one fixed number or function. Remove '{name}'.")


@dataclass(frozen=True)
class Scope:
    """A point is the values of the controls followed by those of CLOCK. Controls alone stand for the time 0."""

    controls: Sequence[str]
    parameters: Mapping[str, float]
    clock: tuple[str, ...] = ()  # those of CLOCK that vary: `t` unless a parameter has that name, and a free duration

    @property
    def constants(self) -> dict[str, float]:
        """The value of each name that is the same all through every protocol."""
        return {"pi": math.pi} | {name: value for name, value in self.parameters.items() if name not in self.clock}

    def named(self, points: Array) -> dict[str, Array]:
        """The values (...) of all other names, at the `points` (..., p)."""
        return {name: points[..., index] for index, name in enumerate(self.controls)} | self.times(points)

    def times(self, points: Array) -> dict[str, Array]:
        if points.shape[-1] < len(self.controls) + len(CLOCK):
            return {name: np.full(points.shape[:-1], self.parameters.get(name, 0.0)) for name in self.clock}
        return {name: points[..., len(self.controls) + CLOCK.index(name)] for name in self.clock}


def fixed_number(key: str, given: Any, scope: Scope) -> float:
    """The value of a number, or of a formula of the parameters."""
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise BadKey(key, f"has {given!r:.40}. Give a number.")
    expression = Expression(key, given, scope)
    expression.check_names(controls=False)
    return float(expression.fixed or 0)


def with_clock(controls: Array, shares: Array | float, duration: Array | float) -> Array:
    """The points that have these `controls` (..., controls) when these `shares` of the `duration` have passed."""
    points = np.empty((*controls.shape[:-1], controls.shape[-1] + len(CLOCK)))
    points[..., :-2] = controls
    points[..., -2] = shares * duration
    points[..., -1] = duration
    return points


def shares_at_middles(edges: Array) -> Array:
    """(1, steps): the share of the duration at the middle of each step between `edges`.

    It is moved by more than a rounding error, so that a switch such as `t < duration / 2` falls on a definite side.
    """
    shares = (edges - edges[0]) / (edges[-1] - edges[0])
    return (shares[None, :-1] + shares[1:]) / 2 + _OFF_A_SWITCH


def shares_at_ends(edges: Array) -> Array:
    """(2, steps): the shares of the duration just inside both ends of each step between `edges`."""
    shares = (edges - edges[0]) / (edges[-1] - edges[0])
    return np.array([shares[:-1] + _OFF_A_SWITCH, shares[1:] - _OFF_A_SWITCH]).clip(0, 1)
