"""`initial_state` as a table, which gives each variable a mean and a spread."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from shortcut_train.errors import suggestion
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.parts import PositiveOrFormula, RealOrFormula
from shortcut_train.physics.problem.scope import Expression, Scope, Sign
from shortcut_train.physics.problem.validation import BadKey, Validated


class Spread(Validated):
    """One variable's normal distribution. The `spread` is its standard deviation."""

    mean: RealOrFormula = 0.0
    spread: PositiveOrFormula


def as_table(given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """In JSON's types."""
    table = {}
    for name, entry in given.items():
        if not isinstance(entry, Mapping):
            raise BadKey(f"initial_state.{name}", f"is {entry!r:.40}. Give a table, as in {{ mean = 0, spread = 1 }}.")
        try:
            table[str(name)] = dict(Spread(**entry))
        except BadKey as error:
            raise BadKey(f"initial_state.{name}.{error.key}", error.cause) from None
    return table


def check_table(table: Mapping[str, Any], needed: Sequence[str], variables: Sequence[str]) -> None:
    for name in table:
        if name not in variables:
            raise BadKey(f"initial_state.{name}", f"is no variable of this system. {suggestion(name, variables)}")
    for name in needed:
        if name not in table:
            raise BadKey("initial_state", f"has nothing for {name}. Add {name} = {{ mean = …, spread = … }}.")


def means_and_spreads(table: Mapping[str, Any], scope: Scope) -> dict[str, Array]:
    """The two numbers for each variable in the `table`."""

    def number(name: str, key: str, sign: Sign) -> float:
        formula = Expression(f"initial_state.{name}.{key}", table[name][key], scope, sign)
        formula.check_names(controls=False)
        return float(formula(np.zeros(len(scope.controls))))

    return {name: np.array([number(name, "mean", ""), number(name, "spread", " and above 0")]) for name in table}
