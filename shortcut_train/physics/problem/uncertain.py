"""Uncertain parameters, and the members of the ensemble that they make."""

import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from pydantic import Field, PlainValidator, TypeAdapter, ValidationError

from shortcut_train.physics.problem.parts import Normal
from shortcut_train.physics.problem.validation import Real

MAX_MEMBERS = 256
_WEIGHTLESS = 1e-10  # far in the tails, a point adds nothing, and a formula may mean nothing there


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


def nodes_of(spread: tuple[float, ...] | Normal) -> list[tuple[float, float]]:
    """Each value with its weight."""
    if not isinstance(spread, Normal):
        return [(value, 1 / len(spread)) for value in spread]
    nodes, weights = hermegauss(spread.points if spread.sd else 1)
    nodes = nodes[weights > _WEIGHTLESS]
    weights = weights[weights > _WEIGHTLESS]
    return list(zip((spread.mean + spread.sd * nodes).tolist(), (weights / weights.sum()).tolist(), strict=True))


def grid_of(uncertain: Mapping[str, tuple[float, ...] | Normal]) -> list[tuple[dict[str, float], float]]:
    """Each member's values, and its weight."""
    return [
        (dict(zip(uncertain, (value for value, _ in nodes), strict=True)), math.prod(weight for _, weight in nodes))
        for nodes in itertools.product(*map(nodes_of, uncertain.values()))
    ]
