"""The members of an ensemble as problems of their own, and the table of their scores. It is the same for every kind."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from shortcut_train.errors import InputError, RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.goals import AnyGoals, bounds_of
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.numbers import KeyPath
from shortcut_train.physics.problem.uncertain import Member
from shortcut_train.physics.problem.validation import BadKey

P = TypeVar("P", bound=ControlledProblem)
T = TypeVar("T")

WEIGHT = "member_weight"
RELEASED_WEIGHT = "weight"  # by which released programs read the weights of sampled Langevin equations
NO_WORST_IN_NOISE = (
    'is "worst", but this system is sampled, and its noise hides which member is the worst. Use "mean", with the '
    "extreme values among the members."
)


def member_problem(problem: P, member: Member) -> P:
    """The problem with the member's values in place of the uncertain parameters."""
    if not member.values:
        return problem
    values: dict[KeyPath, Any] = {("parameters", name): value for name, value in member.values.items()}
    with blaming(member):
        return problem.with_keys({("uncertain",): {}, ("optimize",): {}, **values})


@contextlib.contextmanager
def blaming(member: Member) -> Iterator[None]:
    """A key that is found to be bad within this is said to be so for that member."""
    try:
        yield
    except BadKey as error:
        raise BadKey("uncertain", f"has a member with {member}, for which {error}") from None


def check_shared(stated: AnyGoals, member: AnyGoals) -> None:
    """One protocol serves all members, and each condition bounds their mean."""
    shared = _what_is_shared(stated)
    for what, value in _what_is_shared(member).items():
        if value != shared[what]:
            raise BadKey("uncertain", f"would give the members different {what}, and one protocol serves them all.")


def _what_is_shared(goals: AnyGoals) -> dict[str, Any]:
    problem = goals.problem
    bounds = [*goals.quantities.wanted_means.values(), *bounds_of(problem).values()]
    limits = [dict(control) | {"operator": None} for control in problem.controls.values()]
    return {
        "durations or steps": (problem.duration, problem.duration_range, problem.steps),
        "ends or limits of a control": limits,
        "forms of a control": [{name: form.values.get(name) for name in form.formula.names} for form in problem.forms],
        "bounds of a condition": [bound.fixed for bound in bounds],
    }


def where_possible(members: Sequence[Member], function: Callable[[Member], T]) -> tuple[list[Member], list[T]]:
    """The members for which `function` works, with weights that sum to 1 again, and what it gives for each.

    Far in the tail of a distribution a member may make no sense, as with a rate below 0.
    """
    kept = []
    results = []
    for member in members:
        with contextlib.suppress(InputError, RunError):
            results.append(function(member))
            kept.append(member)
    total = sum(member.weight for member in kept)
    return [Member(member.values, member.weight / total) for member in kept], results


def weight_column(taken: Collection[str]) -> str:
    """A user's own name wins, so the weight's name gets a _ for as long as it is among those that are `taken`."""
    name = WEIGHT
    while name in taken:
        name += "_"
    return name


def members_table(members: Sequence[Member], rows: Sequence[Mapping[str, float | None]]) -> dict[str, Array]:
    """Each member's parameters, its weight, and its row of scores. A column that no member has is left out."""
    columns = {name: np.array([member.values[name] for member in members]) for name in members[0].values}
    columns[weight_column([*columns, *rows[0]])] = np.array([member.weight for member in members])
    scores = {name: np.array([row[name] for row in rows], dtype=float) for name in rows[0] if name not in columns}
    return columns | {name: values for name, values in scores.items() if not np.isnan(values).all()}
