"""The Hamiltonian of any system with discrete levels."""

import math
from functools import cached_property
from typing import Any, cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.baths import Baths, contacts_of
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.operators import as_operator
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.keys import LevelKeys


class LevelModel(Model):
    """H = `fixed_hamiltonian` + Σ `weights` × `operators`. Matrices are (..., levels, levels)."""

    def __init__(self, problem: KnownProblem) -> None:
        self.keys = cast("LevelKeys", problem.kind_keys)
        super().__init__(problem)
        self._check_sizes()

    def _check_sizes(self) -> None:
        operators = self.keyed_operators
        for key, operator in operators.items():
            if len(operator) != self.levels:
                first = next(iter(operators))
                cause = f"has {len(operator)} states, but {first} has {self.levels}. Give them the same size."
                raise BadKey(key, cause)
        dims = self.keys.dims
        if dims is not None and math.prod(dims) != self.levels:
            raise BadKey("dims", f"is {list(dims)}. Give factors whose product is the {self.levels} states.")

    # What was given

    @property
    def explicit_target(self) -> Array | None:
        target = self.problem.target
        return target if isinstance(target, np.ndarray) else None

    @property
    def explicit_start(self) -> Array | None:
        start = self.problem.initial_state
        return start if isinstance(start, np.ndarray) else None

    @property
    def keyed_operators(self) -> dict[str, Array]:
        """Every operator that was given, by its key. The first control's comes first."""
        problem = self.problem
        operators = {f"controls.{name}.operator": control.operator for name, control in problem.controls.items()}
        operators["hamiltonian"] = self.keys.hamiltonian
        operators["target"] = self.explicit_target
        operators["initial_state"] = self.explicit_start
        operators |= {f"terms[{number}].operator": term.operator for number, term in enumerate(self.keys.terms)}
        operators |= {f"baths[{number}].coupling": bath.coupling for number, bath in enumerate(problem.baths)}
        operators |= {f"baths[{number}].jump": bath.jump for number, bath in enumerate(problem.baths)}
        operators |= {key: term.operator for key, term in self.keys.collapse_terms.items()}
        operators |= self.observables.by_key
        return {key: operator for key, operator in operators.items() if operator is not None}

    @cached_property
    def levels(self) -> int:
        """The size of the operators. Where none is given, the links say how many states there are."""
        sizes = [len(operator) for operator in self.keyed_operators.values()]
        if sizes:
            return sizes[0]
        return 1 + max((max(link) for bath in self.problem.baths for link in bath.links or ()), default=1)

    @cached_property
    def baths(self) -> Baths:
        return Baths(self.problem, contacts_of(self.problem, self.problem.baths, "energy"))

    def _physics_formulas(self) -> list[Expression]:
        return [*self.coefficients, *self.baths.formulas]

    def _local_values(self, points: Array) -> dict[str, Array]:
        """The energies that jumps may give to a bath. Below a least one, they are rounding errors."""
        contacts = [contact for contact in self.baths.contacts if "energy" in contact.rate.names]
        if not contacts:
            return {}
        flat = points.reshape(-1, points.shape[-1])
        hamiltonians = self.hamiltonian_at(flat)
        energies = hamiltonians.diagonal(axis1=1, axis2=2).real
        gaps = [
            energies[:, first] - energies[:, second] + contact.force(flat)
            for contact in contacts
            for first, second in contact.bath.links or ()
        ]
        if not gaps:
            levels = np.linalg.eigvalsh(hamiltonians).T
            gaps = [levels[upper] - levels[lower] for upper in range(self.levels) for lower in range(upper)]
        sizes = np.maximum(np.abs(gaps), 1e-6 / self.beta_scale)
        return {"energy": sizes.reshape(len(gaps), *points.shape[:-1])}

    def _observable(self, key: str, given: Any) -> Array:
        try:
            return as_operator(given)
        except ValueError as error:
            raise BadKey(key, str(error)) from None

    # The Hamiltonian

    @cached_property
    def coefficients(self) -> list[Expression]:
        """One for each of the terms."""
        return [
            Expression(f"terms[{number}].coefficient", term.coefficient, self.problem.scope)
            for number, term in enumerate(self.keys.terms)
        ]

    @cached_property
    def operators(self) -> Array:
        """Each control's, and then those of the terms that the controls change: (count, levels, levels)."""
        zero = np.zeros((self.levels, self.levels))
        operators = [
            zero if control.operator is None else control.operator for control in self.problem.controls.values()
        ]
        terms = zip(self.keys.terms, self.coefficients, strict=True)
        operators += [term.operator for term, coefficient in terms if coefficient.controlled]
        return np.array(operators)

    @cached_property
    def linear_operators(self) -> Array | None:
        return None if any(formula.controlled for formula in self.formulas.physics) else self.operators

    def weights(self, controls: Array) -> Array:
        """The factors on the `operators`, for `controls` or points (..., p)."""
        of_controls = controls[..., : len(self.problem.controls)]
        if not self.coefficients:
            return of_controls
        of_terms = [np.asarray(formula(controls))[..., None] for formula in self.coefficients if formula.controlled]
        return np.concatenate([of_controls, *of_terms], axis=-1)

    @cached_property
    def fixed_hamiltonian(self) -> Array:
        given = self.keys.hamiltonian
        fixed = np.zeros((self.levels, self.levels)) if given is None else given
        terms = zip(self.keys.terms, self.coefficients, strict=True)
        return sum(((coefficient.fixed or 0) * term.operator for term, coefficient in terms), fixed)

    def hamiltonian_at(self, values: Array) -> Array:
        """H for control values (..., controls)."""
        flat = self.weights(values) @ self.operators.reshape(len(self.operators), -1)
        return self.fixed_hamiltonian + flat.reshape(*flat.shape[:-1], self.levels, self.levels)

    # Scales

    def scales_of(self, observables: list[Array], wanted: Array) -> ConditionScales:
        return ConditionScales.of_spectra(wanted, np.linalg.eigvalsh(np.array(observables)))

    def free_energy_change(self, beta: float) -> float:
        energies = np.linalg.eigvalsh(self.hamiltonian_at(self.points.ends))
        return float(-np.diff(np.logaddexp.reduce(-beta * energies, axis=1))[0] / beta)

    def _stiffness(self, controls: Array) -> Array:
        hamiltonians = self.hamiltonian_at(controls)
        forces = self._forces(controls)
        energies = hamiltonians.diagonal(axis1=1, axis2=2).real
        gaps = [
            energies[:, first] - energies[:, second] + forces[:, number]
            for number, bath in enumerate(self.problem.baths)
            for first, second in bath.links or ()
        ]
        if not gaps:
            gaps = list(np.diff(np.linalg.eigvalsh(hamiltonians)).T)
        return np.log1p(self.baths.least_beta(controls) * np.abs(gaps)).sum(axis=0)

    def _energy_changes(self, path: Array) -> Array:
        return np.ptp(np.linalg.eigvalsh(np.diff(self.hamiltonian_at(path), axis=0)), axis=-1)
