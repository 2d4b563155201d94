"""The keys of a Markov network. Its states are numbered and joined by links, or they are the values of variables."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator
from scipy.sparse import csr_array

from shortcut_train.physics.problem.controls import OptionalOperator
from shortcut_train.physics.problem.formula import NAME
from shortcut_train.physics.problem.indexed import INDEX
from shortcut_train.physics.problem.known import KnownProblem, check_matrices
from shortcut_train.physics.problem.large_operators import MAX_STATES
from shortcut_train.physics.problem.numbers import with_operator_texts
from shortcut_train.physics.problem.operators import OperatorFormula
from shortcut_train.physics.problem.parts import RealOrFormula
from shortcut_train.physics.problem.validation import BadKey, Label, Naming, Validated, as_pair
from shortcut_train.physics.systems.levels.keys import LevelKeys

OneState = dict[str, Any]  # for each variable a value, or with a count a list of them. Each may be a formula
_RESERVED = ("pi", "t", "energy", INDEX, "sum", "range", "for", "in")


class Variable(Validated):
    """It takes the listed `values`, or the integers of a `range`. With a `count`, there are so many of that name."""

    values: tuple[RealOrFormula, ...] | None = None
    range: tuple[RealOrFormula, RealOrFormula] | None = None
    count: RealOrFormula | None = None
    label: Label | None = None
    unit: Label | None = None

    @field_validator("range", mode="before")
    @classmethod
    def _two_ends(cls, value: Any) -> Any:
        return None if value is None else as_pair(value, "lowest, highest")

    @model_validator(mode="after")
    def _one_or_the_other(self) -> Self:
        if (self.values is None) == (self.range is None):
            found = "neither" if self.values is None else "both"
            raise BadKey("", f"has {found} of `values` and `range`. Give one, as in values = [1, -1].")
        return self


def _as_one_state(given: Any) -> OneState | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise ValueError(f"is {given!r:.40}. Give one state, such as {{ n = [1, 1, 0, 0] }}.")
    return {str(name): _plain(value) for name, value in given.items()}


def _plain(value: Any) -> Any:
    """In JSON's types."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


class MarkovKeys(LevelKeys):
    """`kind = "markov"`. Each bath makes jumps along its `links`, or by a `change` of the `variables`."""

    bath_keys = ("links", "change", "over", "spectrum", "cutoff", "force")

    variables: dict[str, Variable] = Field(default_factory=dict)
    sector: Annotated[OneState | None, BeforeValidator(_as_one_state)] = None
    state_entropy: OptionalOperator = None

    @classmethod
    def spelt_out(cls, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """With variables, text is a formula even if it looks like a Pauli word, as `I` and `X` do."""
        if not given.get("variables"):
            return given
        if isinstance(given.get("target"), Mapping):
            raise BadKey("target", 'cannot be one state of the variables. Use "free", and a condition on their means.')
        entropy = given.get("state_entropy")
        as_formula = {"state_entropy": OperatorFormula(entropy)} if isinstance(entropy, str) else {}
        return with_operator_texts(given, OperatorFormula) | as_formula

    @classmethod
    def as_start(cls, given: Any) -> Any:
        return _as_one_state(given) if isinstance(given, Mapping) else None

    @classmethod
    def warn_of_misreadings(cls, given: Mapping[str, Any]) -> None:
        if not given.get("variables"):
            super().warn_of_misreadings(given)

    def operators(self) -> dict[str, Any]:
        return super().operators() | {"state_entropy": self.state_entropy}

    def reads_large_operators(self) -> bool:
        return True

    def is_small(self, problem: KnownProblem) -> bool:
        """Whether it is stated by matrices, and by links between a few states of one microstate each."""
        if self.variables or self.state_entropy is not None:
            return False
        sizes = [len(operator) for operator in problem.stated_operators.values()]
        return max(sizes or [1 + highest_linked(problem)]) <= MAX_STATES

    def check(self, problem: KnownProblem) -> None:
        if not problem.baths:
            raise BadKey("baths", "is missing. Add at least one; in a file, head each one with [[baths]].")
        operators = problem.stated_operators
        check_matrices({key: operator for key, operator in operators.items() if isinstance(operator, csr_array)})
        if self.variables:
            self._check_with_variables(problem)
        else:
            self._check_without_variables(problem)
        super().check(problem)

    def _check_with_variables(self, problem: KnownProblem) -> None:
        for key, names in (("controls", problem.controls), ("parameters", problem.parameters)):
            if INDEX in names:
                raise BadKey(f"{key}.{INDEX}", "has the name of the variables' index. Rename it.")
        taken = {*problem.controls, *problem.parameters, *_RESERVED}
        for name in self.variables:
            if not NAME.fullmatch(name) or len(name) > 40:
                raise BadKey("variables", f"has the name {name!r:.50}. Use up to 40 letters, digits and _.")
            if name in taken:
                raise BadKey("variables", f"gives the name '{name}' a second meaning. Rename the variable.")
        for number, bath in enumerate(problem.baths):
            example = f"change = {{ {next(iter(self.variables))} = 1 }}"
            if bath.links is not None:
                raise BadKey(f"baths[{number}].links", f"are for numbered states. Give a change, as in {example}.")
            if isinstance(bath.beta, str) and {INDEX, *self.variables} & set(NAME.findall(bath.beta)):
                cause = "may not use the variables or their index. For each temperature, add a bath of its own."
                raise BadKey(f"baths[{number}].beta", cause)
            if bath.change is None:
                raise BadKey(f"baths[{number}].change", f"is missing. Add it, as in {example}.")

    def _check_without_variables(self, problem: KnownProblem) -> None:
        of_variables = {f"baths[{number}].change": bath.change for number, bath in enumerate(problem.baths)}
        of_variables["sector"] = self.sector
        of_variables["initial_state"] = problem.initial_state if isinstance(problem.initial_state, dict) else None
        for key, given in of_variables.items():
            if given is not None:
                raise BadKey(key, "is of variables, and there are none. Declare them under [variables].")
        operators = problem.stated_operators
        check_matrices({key: operator for key, operator in operators.items() if isinstance(operator, str)})

    def naming(self, name: str, problem: KnownProblem) -> Naming | None:
        variable = self.variables.get(name)
        if variable is None:
            return None
        label = variable.label or name
        return Naming(variable.label if variable.count is None else f"average {label}", variable.unit)


def highest_linked(problem: KnownProblem) -> int:
    return max((max(map(max, bath.links)) for bath in problem.baths if bath.links), default=1)
