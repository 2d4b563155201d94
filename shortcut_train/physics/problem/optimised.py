"""`[optimize]`: named parameters that are optimised with the protocol.

They may stand wherever a control may. So the search solves another problem, in which each of them is a control that
keeps one value. Its answer is then scored in the problem as it is stated, with the parameters set to those values.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.controls import FirstGuess
from shortcut_train.physics.problem.numbers import KeyPath
from shortcut_train.physics.problem.protocol import Protocol, with_columns
from shortcut_train.physics.problem.validation import BadKey

P = TypeVar("P", bound=ControlledProblem)

_DRAWN = 6  # values of the parameters, at which to look whether something depends on them


def searched(problem: P) -> P:
    """The problem that learning and refinement solve. It is the `problem` itself, unless that optimises parameters."""
    if not problem.optimize:
        return problem
    stated = problem.as_stated()
    changes: dict[KeyPath, Any] = {
        ("optimize",): {},
        ("steps",): problem.steps,
        ("parameters",): {name: value for name, value in stated["parameters"].items() if name not in problem.optimize},
    }
    for name, bounds in problem.optimize.items():
        changes["controls", name] = {"form": FirstGuess(problem.named[name]), "bounds": bounds}
    try:
        return problem.with_keys(changes)
    except BadKey as error:
        if error.key.startswith(("optimize", *(f"controls.{name}." for name in problem.controls))):
            raise
        raise BadKey("optimize", f"makes each of its parameters a control with one value, and then {error}") from None


def delivered(problem: P, found: Protocol) -> tuple[P, Protocol]:
    """From a protocol that was `found` for the `searched` problem: the `problem` with its values, and its controls."""
    values = {name: float(found[name][0]) for name in problem.optimize}
    return with_optimised(problem, values), own_controls(problem, found)


def with_optimised(problem: P, values: Mapping[str, float]) -> P:
    """With these `values` of its optimised parameters. The steps stay, although their default may follow a form."""
    return problem.with_parameters(**values, steps=problem.steps) if values else problem


def own_controls(problem: ControlledProblem, found: Protocol) -> Protocol:
    """A protocol of the `searched` problem, without the columns of the parameters."""
    count = len(problem.controls)
    if len(found.controls) == count:
        return found
    return with_columns(found, found.controls[:count], lambda table: table[:, :count])


def as_searched(problem: ControlledProblem, protocol: Protocol, values: Mapping[str, float]) -> Protocol:
    """The reverse of `own_controls`. Parameters that are not among the `values` keep the problem's own."""
    names = list(problem.optimize)
    if not names:
        return protocol
    protocol.stretched_to(problem)  # which refuses one with other controls
    row = [np.clip(values.get(name, problem.named[name]), *problem.optimize[name]) for name in names]
    return with_columns(
        protocol, (*protocol.controls, *names), lambda table: np.hstack([table, np.tile(row, (len(table), 1))])
    )


def possible_ends(problem: ControlledProblem) -> dict[str, Array]:
    """For each parameter that a `searched` problem optimises: the `control_ends` at some values of it.

    Each is (values, ends, controls). The other parameters have values at which nothing vanishes by chance.
    """
    names = list(problem.controls)
    bounds = {name: problem.controls[name].bounds for name in problem.first_guesses}
    forms = problem.forms
    rng = np.random.default_rng(0)
    usual = {name: 0.9 * guess + 0.1 * rng.uniform(*bounds[name]) for name, guess in problem.first_guesses.items()}

    def ends_with(values: dict[str, float]) -> Array:
        ends = problem.control_ends
        for name, value in values.items():
            ends[:, names.index(name)] = value
        for form in forms:
            for side, key in enumerate(("initial", "final")):
                if problem.is_default(("controls", form.name, key)):
                    ends[side, names.index(form.name)] = np.clip(form.ends(values)[side], *form.control.bounds)
        return np.where(np.isnan(ends), problem.control_ends, ends)

    return {
        name: np.array([ends_with(usual | {name: value}) for value in [usual[name], *rng.uniform(*pair, _DRAWN)]])
        for name, pair in bounds.items()
    }


def moved_at_the_ends(problem: ControlledProblem, ends: slice = slice(None)) -> dict[str, set[str]]:
    """For each parameter that a `searched` problem optimises, the controls whose `ends` depend on it.

    The parameter itself is among them, but for a cycle, which has no ends.
    """
    names = np.array(list(problem.controls))
    moved = {}
    for name, possible in possible_ends(problem).items():
        differs = np.abs(possible - possible[0]) > 1e-12 * np.abs(possible[0])
        moved[name] = set(names[differs[:, ends].any(axis=(0, 1))].tolist())
    return moved


def cannot_be_optimised(name: str, what: str, advice: str = "") -> BadKey:
    """The refusal of a parameter on which `what` depends."""
    advice = advice or "Sweep it with --vary instead."
    return BadKey(f"optimize.{name}", f"cannot be optimised, since {what} depends on it. {advice}")
