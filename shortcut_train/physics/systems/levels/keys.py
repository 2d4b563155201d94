"""The keys of any system with discrete levels."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator

from shortcut_train.physics.problem.controls import OptionalOperator
from shortcut_train.physics.problem.known import TARGETS, KindKeys, KnownProblem
from shortcut_train.physics.problem.misreadings import warn_of_ambiguous_operators
from shortcut_train.physics.problem.parts import Collapse, Term
from shortcut_train.physics.problem.tensors import common_dims, dims_of
from shortcut_train.physics.problem.validation import BadKey, Tables, Whole


def zero_is_none(value: Any) -> Any:
    return None if isinstance(value, int | float | str) and value in (0, "0") else value


class LevelKeys(KindKeys):
    """H = `hamiltonian` + Σ control × operator + Σ coefficient × operator. A bath needs the first of `bath_keys`."""

    hamiltonian: Annotated[OptionalOperator, BeforeValidator(zero_is_none)] = None
    terms: Tables[Term] = ()
    dims: tuple[Whole, ...] | None = None

    @property
    def collapse_terms(self) -> dict[str, Collapse]:
        """By the keys of their operators. Only a quantum system has any."""
        return {}

    def operators(self) -> dict[str, Any]:
        of_terms = {f"terms[{number}].operator": term.operator for number, term in enumerate(self.terms)}
        return {"hamiltonian": self.hamiltonian} | of_terms

    @classmethod
    def warn_of_misreadings(cls, given: Mapping[str, Any]) -> None:
        warn_of_ambiguous_operators(cls.spelt_out(given))

    def check(self, problem: KnownProblem) -> None:
        for key, state in (("target", problem.target), ("initial_state", problem.initial_state)):
            if isinstance(state, str) and state not in TARGETS:
                raise BadKey(key, "is a formula, which only a particle takes. Give populations, or a density matrix.")
        needed = self.bath_keys[0]
        for number, bath in enumerate(problem.baths):
            if getattr(bath, needed) is None and bath.jump is None and bath.change is None:
                raise BadKey(f"baths[{number}].{needed}", "is missing. Add it.")

    def complete(self, problem: KnownProblem, given: Mapping[str, Any]) -> None:
        """`dims` becomes the finest tensor structure that it or any operator states."""
        stated = {"dims": self.dims}
        stated |= {f"controls.{name}.operator": control._dims for name, control in problem.controls.items()}
        stated["hamiltonian"] = dims_of(given.get("hamiltonian"), self.hamiltonian)
        stated["target"] = dims_of(given.get("target"), problem.target)
        stated["initial_state"] = dims_of(given.get("initial_state"), problem.initial_state)
        stated |= {f"terms[{number}].operator": term._dims for number, term in enumerate(self.terms)}
        stated |= {f"baths[{number}].coupling": bath._dims for number, bath in enumerate(problem.baths)}
        for number, condition in enumerate(problem.conditions):
            stated[f"conditions[{number}].observable"] = condition._dims
        stated |= {f"quantities.{name}": quantity._dims for name, quantity in problem.quantities.items()}
        stated |= {key: term._dims for key, term in self.collapse_terms.items()}
        self.__dict__["dims"] = common_dims(stated)

    def idle_control(self, name: str) -> BadKey:
        cause = "is missing, and no formula has the control's name, so it acts nowhere. Add one or the other."
        return BadKey(f"controls.{name}.operator", cause)
