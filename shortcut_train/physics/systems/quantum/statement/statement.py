"""All the operators and states of a quantum problem, whichever way they were written."""

import math
from functools import cached_property
from typing import Any, cast

from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import text_of
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.large_operators import tidied
from shortcut_train.physics.problem.parts import COUPLING_ADVICE
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.quantum.keys import QuantumKeys
from shortcut_train.physics.systems.quantum.statement.algebra import FIXED, Coefficient
from shortcut_train.physics.systems.quantum.statement.reader import OperatorReader
from shortcut_train.physics.systems.quantum.statement.states import kets_of, product_state
from shortcut_train.physics.systems.quantum.statement.subsystems import Family, space_of_subsystems


class Statement:
    """H = `fixed_hamiltonian` + Σ control × its operator + Σ coefficient × operator. Matrices are sparse.

    Making one is quick. So its `levels` can be refused before any matrix is built.
    """

    def __init__(self, problem: KnownProblem) -> None:
        self.problem = problem
        self.keys = cast("QuantumKeys", problem.kind_keys)
        self.space = space_of_subsystems(self.keys.subsystems, problem.scope)
        self.sized_by, self.levels = ("subsystems", self.space.levels) if self.keys.subsystems else self._first_size()
        self.reader = OperatorReader(problem, self.space, self.levels, self.sized_by)

    def _first_size(self) -> tuple[str, int]:
        for key, operator in self.problem.stated_operators.items():
            return key, operator.shape[0]
        return "controls", 2

    @property
    def dims(self) -> tuple[int, ...] | None:
        return self.space.dims or self.keys.dims

    def check_dims(self) -> None:
        given = self.keys.dims
        if given is not None and (math.prod(given) != self.levels or given != self.dims):
            wanted = (
                "those of the subsystems" if self.space.dims else f"factors whose product is the {self.levels} states"
            )
            raise BadKey("dims", f"is {list(given)}. Give {wanted}.")

    # The Hamiltonian

    @cached_property
    def _hamiltonian(self) -> dict[Coefficient, csr_array]:
        """The terms of the key `hamiltonian`."""
        given = self.keys.hamiltonian
        terms = {} if given is None else self.reader.terms("hamiltonian", given)
        return {coefficient: matrix for coefficient, matrix in terms.items() if matrix.nnz}

    @cached_property
    def control_operators(self) -> dict[str, csr_array]:
        """Of those controls that have one, or that are the coefficient of a term of `hamiltonian`."""
        operators = {}
        for name, control in self.problem.controls.items():
            parts = [self._hamiltonian[name,]] if (name,) in self._hamiltonian else []
            if control.operator is not None:
                parts.append(self.reader.hermitian(f"controls.{name}.operator", control.operator))
            if parts:
                operators[name] = tidied(sum(parts[1:], parts[0]))
        return operators

    @cached_property
    def terms(self) -> list[tuple[Expression, csr_array]]:
        """Those of the key `terms`, and then all others of `hamiltonian` that change."""
        scope = self.problem.scope
        terms = []
        for number, term in enumerate(self.keys.terms):
            coefficient = Expression(f"terms[{number}].coefficient", term.coefficient, scope)
            coefficient.check_names()
            terms.append((coefficient, self.reader.hermitian(f"terms[{number}].operator", term.operator)))
        plain = {FIXED, *((name,) for name in self.problem.controls)}
        for program, matrix in self._hamiltonian.items():
            if program not in plain:
                terms.append((Expression("hamiltonian", text_of(program), scope), matrix))
        return terms

    @cached_property
    def fixed_hamiltonian(self) -> csr_array:
        """Without the `terms` whose coefficients are fixed."""
        return self._hamiltonian.get(FIXED, csr_array((self.levels, self.levels)))

    # The environment. An operator with a free index gives several.

    @cached_property
    def couplings(self) -> dict[int, list[csr_array]]:
        """By the number of their bath."""
        return {
            number: self.reader.on_each(f"baths[{number}].coupling", bath.coupling, COUPLING_ADVICE)
            for number, bath in enumerate(self.problem.baths)
            if bath.coupling is not None
        }

    @cached_property
    def jumps(self) -> dict[int, list[csr_array]]:
        """By the number of their bath."""
        return {
            number: self.reader.on_each(f"baths[{number}].jump", bath.jump)
            for number, bath in enumerate(self.problem.baths)
            if bath.jump is not None
        }

    @cached_property
    def collapse(self) -> list[list[csr_array]]:
        return [self.reader.on_each(key, term.operator) for key, term in self.keys.collapse_terms.items()]

    def stride(self, family: Family) -> int:
        """By how many levels any operator moves a subsystem of that `family` at once."""
        return max((self.reader.stride(given, family) for given in self.problem.stated_operators.values()), default=0)

    # States

    @cached_property
    def start(self) -> Array | None:
        """The kets of the `initial_state`, if one is given."""
        return self.kets("initial_state", self.problem.initial_state)

    @cached_property
    def target(self) -> Array | None:
        return self.kets("target", self.problem.target)

    def kets(self, key: str, given: Any) -> Array | None:
        if given is None or isinstance(given, str):
            return None
        if isinstance(given, dict):
            return product_state(key, given, self.space, self.problem.scope)
        if given.shape[0] != self.levels:
            sizes = f"has {given.shape[0]} states, but {self.sized_by} has {self.levels}"
            raise BadKey(key, f"{sizes}. Give them the same size.")
        return kets_of(key, given)
