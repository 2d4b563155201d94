"""The keys of a quantum system."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from shortcut_train.physics.problem.formula import NAME, has_operators
from shortcut_train.physics.problem.indexed import INDEX
from shortcut_train.physics.problem.known import KnownProblem, check_matrices
from shortcut_train.physics.problem.large_operators import is_stored_sparse
from shortcut_train.physics.problem.operators import OperatorFormula
from shortcut_train.physics.problem.parts import Collapse, RealOrFormula
from shortcut_train.physics.problem.validation import BadKey, Keyword, Label, Naming, Tables, Validated
from shortcut_train.physics.systems.levels.keys import LevelKeys

_RESERVED = ("pi", "t", "energy", INDEX, "sum", "range", "for", "in", "dag")
_SIZE_KEYS = {"oscillator": "levels", "levels": "levels", "spin": "j", "qubit": None}
_LIST_FORM = (
    "is in QuTiP's list form, which is not read. Give its fixed part as `hamiltonian`, and each pair as one of "
    '`terms`: Problem(hamiltonian=H0, terms=[Term(operator=H1, coefficient="cos(t)")], shape="linear", …). '
    "An operator whose coefficient is to be found belongs to a Control."
)


class Subsystem(Validated):
    """One factor of the Hilbert space. With a `count`, there are so many of that name."""

    type: Keyword[Literal["oscillator", "qubit", "spin", "levels"]]
    levels: RealOrFormula | None = None
    j: RealOrFormula | None = None
    count: RealOrFormula | None = None
    label: Label | None = None

    @model_validator(mode="after")
    def _has_its_size(self) -> Self:
        for key in ("levels", "j"):
            is_needed = key == _SIZE_KEYS[self.type]
            if is_needed and getattr(self, key) is None:
                raise BadKey(key, f'is missing. Add it, since type = "{self.type}" needs a size.')
            if not is_needed and getattr(self, key) is not None:
                raise BadKey(key, f'is not for type = "{self.type}". Remove it.')
        return self


class QuantumKeys(LevelKeys):
    """`kind = "lindblad"`. Each bath has a `coupling`, or a `jump` and its `gap`."""

    bath_keys = ("coupling", "secular", "jump", "gap", "spectrum", "cutoff")
    has_measures = True

    collapse: Tables[Collapse] = ()
    subsystems: dict[str, Subsystem] = Field(default_factory=dict)

    @classmethod
    def spelt_out(cls, given: Mapping[str, Any]) -> Mapping[str, Any]:
        if _is_in_list_form(given.get("hamiltonian")):
            raise BadKey("hamiltonian", _LIST_FORM)
        terms = given.get("collapse")
        if isinstance(terms, list | tuple):
            given = {**given, "collapse": [_as_collapse(number, term) for number, term in enumerate(terms)]}
        return given

    @classmethod
    def as_start(cls, given: Any) -> Any:
        is_product = isinstance(given, Mapping) and not is_stored_sparse(given)
        return _in_json_types(given) if is_product else None

    @classmethod
    def as_target(cls, given: Any) -> Any:
        return cls.as_start(given)

    @classmethod
    def warn_of_misreadings(cls, given: Mapping[str, Any]) -> None:
        if not given.get("subsystems"):
            super().warn_of_misreadings(given)

    @property
    def collapse_terms(self) -> dict[str, Collapse]:
        return {f"collapse[{number}].operator": term for number, term in enumerate(self.collapse)}

    def operators(self) -> dict[str, Any]:
        return super().operators() | {key: term.operator for key, term in self.collapse_terms.items()}

    def reads_large_operators(self) -> bool:
        return True

    def check(self, problem: KnownProblem) -> None:
        if self.subsystems:
            self._check_names(problem)
        else:
            self._check_without_subsystems(problem)
        super().check(problem)

    def _check_names(self, problem: KnownProblem) -> None:
        for key, names in (("controls", problem.controls), ("parameters", problem.parameters)):
            if INDEX in names:
                raise BadKey(f"{key}.{INDEX}", "has the name of the subsystems' index. Rename it.")
        taken = {*problem.controls, *problem.parameters, *_RESERVED}
        for name in self.subsystems:
            if not NAME.fullmatch(name) or len(name) > 40:
                raise BadKey("subsystems", f"has the name {name!r:.50}. Use up to 40 letters, digits and _.")
            if name in taken:
                raise BadKey("subsystems", f"gives the name '{name}' a second meaning. Rename the subsystem.")

    def _check_without_subsystems(self, problem: KnownProblem) -> None:
        advice = "subsystems, and there are none. Declare them under [subsystems]."
        for key, state in (("initial_state", problem.initial_state), ("target", problem.target)):
            if isinstance(state, dict):
                raise BadKey(key, f"is a product of states of {advice}")
        for key, operator in (problem.given_observables | problem.stated_operators).items():
            if isinstance(operator, str) and has_operators(operator):
                raise BadKey(key, f"has operators of {advice}")
        formulas = {key: text for key, text in problem.stated_operators.items() if isinstance(text, OperatorFormula)}
        check_matrices(formulas)

    def complete(self, problem: KnownProblem, given: Mapping[str, Any]) -> None:
        """Subsystems settle the tensor structure by themselves, and their sizes may follow parameters."""
        if not self.subsystems:
            super().complete(problem, given)

    def naming(self, name: str, problem: KnownProblem) -> Naming | None:
        subsystem = self.subsystems.get(name)
        if subsystem is None or name in problem.quantities:
            return None
        drawn = {"oscillator": f"{name}.n", "levels": f"level of {name}"}.get(subsystem.type, f"{name}.z")
        label = subsystem.label or drawn
        return Naming(label if subsystem.count is None else f"average {label}")


def _is_in_list_form(given: Any) -> bool:
    """As in [H0, [H1, "cos(t)"]], or a QobjEvo that was made of that."""
    if not isinstance(given, list | tuple):
        return type(given).__name__ == "QobjEvo"
    firsts = (item[0] if isinstance(item, list | tuple) and item else item for item in given)
    return any(hasattr(first, "full") or getattr(first, "ndim", 0) == 2 for first in firsts)


def _in_json_types(given: Any) -> Any:
    """Of a product state, whose factors may be arrays and Qobjs."""
    if isinstance(given, Mapping):
        return {str(name): _in_json_types(factor) for name, factor in given.items()}
    if hasattr(given, "full"):
        given = given.full()
    if isinstance(given, np.ndarray | np.generic):
        given = np.real_if_close(given, tol=0.0).tolist()
    if isinstance(given, list | tuple):
        return list(map(_in_json_types, given))
    return str(given) if isinstance(given, complex) else given


def _as_collapse(number: int, given: Any) -> Any:
    """A bare operator has the rate 1, as in QuTiP."""
    in_qutips_way = isinstance(given, list | tuple) and len(given) == 2 and hasattr(given[0], "full")
    if in_qutips_way or type(given).__name__ == "QobjEvo":
        cause = 'changes in time. Give Collapse(operator=…, rate="…"), whose rate is the squared coefficient, in t.'
        raise BadKey(f"collapse[{number}]", cause)
    return given if isinstance(given, Mapping | Collapse) else {"operator": given}
