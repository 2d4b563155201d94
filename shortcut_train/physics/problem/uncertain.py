"""Uncertain parameters, and the members of the ensemble that they make."""

import itertools
import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from pydantic import Field, PlainValidator, TypeAdapter, ValidationError

from shortcut_train.errors import suggestion
from shortcut_train.physics.problem.validation import BadKey, Real, Validated, Whole

MAX_MEMBERS = 256
_WEIGHTLESS = 1e-10  # far in the tails, a point adds nothing, and a formula may mean nothing there


class Normal(Validated):
    """The distribution of an uncertain parameter."""

    mean: Real
    sd: Annotated[Real, Field(ge=0)]
    points: Annotated[Whole, Field(ge=1, le=150)] = 5  # of the Gauss–Hermite rule that stands for it


def _as_spread(value: Any) -> tuple[float, ...] | Normal:
    if isinstance(value, Mapping | Normal):
        return Normal(**dict(value))
    try:
        listed = value.tolist() if isinstance(value, np.ndarray) else value
        return TypeAdapter(Annotated[tuple[Real, ...], Field(min_length=1)]).validate_python(listed)
    except ValidationError:
        raise ValueError(f"is {value!r:.40}. Give a list of numbers, or {{ mean = …, sd = … }}.") from None


if TYPE_CHECKING:
    Spread = tuple[float, ...] | Normal
else:
    Spread = Annotated[Any, PlainValidator(_as_spread)]


class Member(NamedTuple):
    """One member of an ensemble: its values of the uncertain parameters, and its weight in every mean."""

    values: dict[str, float]
    weight: float

    def __str__(self) -> str:
        return " and ".join(f"{name} = {value:.6g}" for name, value in self.values.items())


def _nodes_of(spread: Spread) -> list[tuple[float, float]]:
    """Each value with its weight."""
    if not isinstance(spread, Normal):
        return [(value, 1 / len(spread)) for value in spread]
    nodes, weights = hermegauss(spread.points if spread.sd else 1)
    kept = weights > _WEIGHTLESS
    values = spread.mean + spread.sd * nodes[kept]
    shares = weights[kept] / weights[kept].sum()
    return list(zip(values.tolist(), shares.tolist(), strict=True))


def members_of(uncertain: Mapping[str, Spread]) -> list[Member]:
    """One for each combination of the parameters' values."""
    members = []
    for nodes in itertools.product(*map(_nodes_of, uncertain.values())):
        values = {name: value for name, (value, _) in zip(uncertain, nodes, strict=True)}
        members.append(Member(values, math.prod(weight for _, weight in nodes)))
    return members


def check_uncertain(
    uncertain: Mapping[str, Spread], named: Collection[str], parameters: Collection[str], robust: str
) -> None:
    """Only `named` ones among a problem's `parameters` can be uncertain, and they may not make too many members."""
    for name, spread in uncertain.items():
        if robust == "worst" and isinstance(spread, Normal) and spread.sd:
            cause = 'is a normal distribution, which has no worst member for robust = "worst". List the values.'
            raise BadKey(f"uncertain.{name}", cause)
        if name in named:
            continue
        if name in parameters:
            advice = f'Write its key as a formula, such as "my_{name}", and make that uncertain.'
            raise BadKey(f"uncertain.{name}", f"is no named parameter. {advice}")
        hint = suggestion(name, named) if named else ""
        raise BadKey(f"uncertain.{name}", f"is not among the [parameters]. Give it a value there too. {hint}".strip())
    count = math.prod(len(_nodes_of(spread)) for spread in uncertain.values())
    if count > MAX_MEMBERS:
        raise BadKey("uncertain", f"makes {count:,} members, and the limit is {MAX_MEMBERS}. Give fewer values.")
