"""The keys of any system with discrete levels, and those of a Markov network."""

import math
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.scales import ConditionScales
from shortcut_train.physics.problem.base import OptionalOperator
from shortcut_train.physics.problem.model_problem import TARGETS, Model
from shortcut_train.physics.problem.operators import MAX_STATES, as_operator, is_diagonal
from shortcut_train.physics.problem.parts import Collapse, Term
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.tensors import common_dims, dims_of
from shortcut_train.physics.problem.validation import BadKey, Whole


def zero_is_none(value: Any) -> Any:
    return None if isinstance(value, int | float | str) and value in (0, "0") else value


class LevelModel(Model):
    """H = `hamiltonian` + Σ control × operator + Σ coefficient × operator. A bath needs the first of `bath_keys`."""

    rate_variable = "energy"

    hamiltonian: Annotated[OptionalOperator, BeforeValidator(zero_is_none)] = None
    terms: tuple[Term, ...] = ()
    dims: tuple[Whole, ...] | None = None

    def __init__(self, /, **fields: Any) -> None:
        super().__init__(**fields)
        stated = {"dims": self.dims} | {f"controls.{name}.operator": c._dims for name, c in self.controls.items()}
        stated["hamiltonian"] = dims_of(fields.get("hamiltonian"), self.hamiltonian)
        stated["target"] = dims_of(fields.get("target"), self.explicit_target)
        stated["initial_state"] = dims_of(fields.get("initial_state"), self.explicit_start)
        stated |= {f"terms[{index}].operator": term._dims for index, term in enumerate(self.terms)}
        stated |= {f"baths[{index}].coupling": bath._dims for index, bath in enumerate(self.baths)}
        stated |= {f"conditions[{index}].observable": one._dims for index, one in enumerate(self.conditions)}
        stated |= {f"quantities.{name}": one._dims for name, one in self.quantities.items()}
        stated |= {key: part._dims for key, part in self._further_parts.items()}
        self.__dict__["dims"] = common_dims(stated)

    @model_validator(mode="after")
    def _consistent_sizes(self) -> Self:
        for key, text in (("target", self.target), ("initial_state", self.initial_state)):
            if isinstance(text, str) and text not in TARGETS:
                raise BadKey(key, "is a formula, which only a particle takes. Give populations, or a density matrix.")
        for index, bath in enumerate(self.baths):
            if getattr(bath, self.bath_keys[0]) is None and bath.jump is None:
                raise BadKey(f"baths[{index}].{self.bath_keys[0]}", "is missing. Add it.")
        for key, operator in self.keyed_operators.items():
            if len(operator) != self.levels:
                first = next(iter(self.keyed_operators))
                raise BadKey(
                    key, f"has {len(operator)} states, but {first} has {self.levels}. Give them the same size."
                )
        if self.dims is not None and math.prod(self.dims) != self.levels:
            raise BadKey("dims", f"is {list(self.dims)}. Give factors whose product is the {self.levels} states.")
        return self

    @cached_property
    def coefficients(self) -> list[Expression]:
        return [
            Expression(f"terms[{i}].coefficient", term.coefficient, self.scope) for i, term in enumerate(self.terms)
        ]

    @cached_property
    def linear_operators(self) -> Array | None:
        return None if any(one.controlled for one in self.physics_formulas) else self.operators

    @property
    def physics_formulas(self) -> list[Expression]:
        return [*self.coefficients, *super().physics_formulas]

    @cached_property
    def keyed_observables(self) -> dict[str, Array]:
        operators = {}
        for key, given in self.given_observables.items():
            try:
                operators[key] = as_operator(given)
            except ValueError as error:
                raise BadKey(key, str(error)) from None
        return operators

    def scales_of(self, observables: list[Array], wanted: Array) -> ConditionScales:
        return ConditionScales.of_spectra(wanted, np.linalg.eigvalsh(np.array(observables)))

    @property
    def _further_parts(self) -> dict[str, Collapse]:
        """By the keys of their operators."""
        return {}

    @property
    def keyed_operators(self) -> dict[str, Array]:
        """Every operator that was given, by its key. The first control's comes first."""
        operators = {f"controls.{name}.operator": control.operator for name, control in self.controls.items()}
        operators |= {
            "hamiltonian": self.hamiltonian,
            "target": self.explicit_target,
            "initial_state": self.explicit_start,
        }
        operators |= {f"terms[{index}].operator": term.operator for index, term in enumerate(self.terms)}
        operators |= {f"baths[{index}].coupling": bath.coupling for index, bath in enumerate(self.baths)}
        operators |= {f"baths[{index}].jump": bath.jump for index, bath in enumerate(self.baths)}
        operators |= {key: part.operator for key, part in self._further_parts.items()}
        operators |= self.keyed_observables
        return {key: operator for key, operator in operators.items() if operator is not None}

    @cached_property
    def levels(self) -> int:
        sizes = [len(operator) for operator in self.keyed_operators.values()]
        return (
            sizes[0] if sizes else 1 + max((max(link) for bath in self.baths for link in bath.links or ()), default=1)
        )

    @cached_property
    def operators(self) -> Array:
        """Each control's, and then those of the terms that the controls change: (count, levels, levels)."""
        own = [np.zeros((self.levels,) * 2) if c.operator is None else c.operator for c in self.controls.values()]
        return np.array(
            own + [term.operator for term, one in zip(self.terms, self.coefficients, strict=True) if one.controlled]
        )

    def weights(self, controls: Array) -> Array:
        """The factors on the `operators`, for `controls` or points (..., p)."""
        own = controls[..., : len(self.controls)]
        if not self.terms:
            return own
        return np.concatenate(
            [own, *(np.asarray(one(controls))[..., None] for one in self.coefficients if one.controlled)], axis=-1
        )

    @cached_property
    def fixed_hamiltonian(self) -> Array:
        fixed = np.zeros((self.levels, self.levels)) if self.hamiltonian is None else self.hamiltonian
        pairs = zip(self.terms, self.coefficients, strict=True)
        return sum(((one.fixed or 0) * term.operator for term, one in pairs), fixed)

    def hamiltonian_at(self, values: Array) -> Array:
        """H for control values (..., controls)."""
        flat = self.weights(values) @ self.operators.reshape(len(self.operators), -1)
        return self.fixed_hamiltonian + flat.reshape(*flat.shape[:-1], self.levels, self.levels)

    def idle_control(self, name: str) -> BadKey:
        cause = "is missing, and no formula has the control's name, so it acts nowhere. Add one or the other."
        return BadKey(f"controls.{name}.operator", cause)

    def _stiffness(self, controls: Array) -> Array:
        hamiltonians = self.hamiltonian_at(controls)
        forces = self._forces(controls)
        energies = hamiltonians.diagonal(axis1=1, axis2=2).real
        gaps = [
            energies[:, first] - energies[:, second] + forces[:, index]
            for index, bath in enumerate(self.baths)
            for first, second in bath.links or ()
        ] or list(np.diff(np.linalg.eigvalsh(hamiltonians)).T)
        return np.log1p(self._hottest(controls) * np.abs(gaps)).sum(axis=0)

    def _energy_changes(self, path: Array) -> Array:
        return np.ptp(np.linalg.eigvalsh(np.diff(self.hamiltonian_at(path), axis=0)), axis=-1)

    @property
    def explicit_target(self) -> Array | None:
        return self.target if isinstance(self.target, np.ndarray) else None

    @property
    def explicit_start(self) -> Array | None:
        return self.initial_state if isinstance(self.initial_state, np.ndarray) else None


class MarkovModel(LevelModel):
    """`kind = "markov"`."""

    bath_keys = ("links", "spectrum", "cutoff", "force")

    @model_validator(mode="after")
    def _classical(self) -> Self:
        if not self.baths:
            raise BadKey("baths", "is missing. Add at least one; in a file, head each one with [[baths]].")
        for index, bath in enumerate(self.baths):
            highest = max((max(link) for link in bath.links or ()), default=0)
            if highest >= self.levels:
                raise BadKey(
                    f"baths[{index}].links",
                    f"names state {highest}. Number the {self.levels} states from 0 to {self.levels - 1}.",
                )
        for key, operator in self.keyed_operators.items():
            if not is_diagonal(operator):
                raise BadKey(key, 'is not diagonal. Give a value for each state, or set kind = "lindblad".')
        if self.levels > MAX_STATES:
            raise BadKey("baths", f"link {self.levels} states, and the limit is {MAX_STATES}. Use a simulator.")
        return self
