"""From an operator in any form in which a problem may state it, to sparse matrices on a given space."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.errors import suggestion
from shortcut_train.physics.problem.formula import IMAGINARY_UNIT, NAME, Instruction, formula_of, has_operators
from shortcut_train.physics.problem.indexed import INDEX, check_length
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.large_operators import (
    LARGEST_NUMBER,
    dagger,
    hermitian_part,
    is_hermitian,
    tidied,
)
from shortcut_train.physics.problem.operators import as_any_operator, as_stated_jump, why_not_hermitian
from shortcut_train.physics.problem.pauli import parse_pauli_sum
from shortcut_train.physics.problem.scope import with_clock
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.quantum.statement.algebra import (
    FIXED,
    Coefficient,
    Operand,
    as_matrix_of,
    multiplied_out,
)
from shortcut_train.physics.systems.quantum.statement.parser import OperatorParser
from shortcut_train.physics.systems.quantum.statement.strides import stride_of
from shortcut_train.physics.systems.quantum.statement.subsystems import Family, Space

_SAMPLES = 257  # of the controls and the time, at which terms that are not Hermitian by themselves must cancel
_ADD_THE_ADJOINT = "Add the adjoint of each term that lacks it, as in A + dag(A)."


class OperatorReader:
    """Each method raises a BadKey at the `key` that it is given."""

    def __init__(self, problem: KnownProblem, space: Space, levels: int, sized_by: str) -> None:
        """The `space` is empty if there are no subsystems. `sized_by` says where the `levels` come from."""
        self._problem = problem
        self._scope = problem.scope
        self._space = space
        self._levels = levels
        self._sized_by = sized_by
        self._embedded: dict[str, csr_array] = {}

    def hermitian(self, key: str, given: Any) -> csr_array:
        matrices = self.on_each(key, given, _ADD_THE_ADJOINT)
        self._refuse_a_free_index(key, given)
        return matrices[0]

    def on_each(self, key: str, given: Any, unless_hermitian: str | None = None) -> list[csr_array]:
        """One operator for each value of a free index, or else just one. It must not change in time.

        It must be Hermitian if there is advice to give `unless_hermitian`.
        """
        matrices = []
        for terms in self._sums(key, given):
            if names := {name for coefficient in terms for name in formula_of(coefficient).names}:
                cause = "Only `hamiltonian`, a `coefficient` and a `rate` may change."
                raise BadKey(key, f"has '{min(names)}', but must not change in time. {cause}")
            matrix = terms[FIXED]
            if unless_hermitian and (fault := why_not_hermitian(matrix)):
                raise BadKey(key, f"{fault} {unless_hermitian}")
            matrices.append(hermitian_part(matrix) if unless_hermitian else matrix)
        return matrices

    def terms(self, key: str, given: Any) -> dict[Coefficient, csr_array]:
        """Of an operator that is Hermitian at all times, and may have the controls. Each term is made Hermitian."""
        terms = self._sums(key, given)[0]
        self._refuse_a_free_index(key, given)
        skew = {
            coefficient: matrix - dagger(matrix) for coefficient, matrix in terms.items() if not is_hermitian(matrix)
        }
        if skew and not self._cancel(key, skew):
            fault = why_not_hermitian(terms[next(iter(skew))])
            raise BadKey(key, f"has a term that {fault} {_ADD_THE_ADJOINT}")
        return {coefficient: hermitian_part(matrix) for coefficient, matrix in terms.items()}

    def stride(self, given: Any, family: Family) -> int:
        """By how many levels it moves a subsystem of that `family` at once. It is 0 for what is no formula."""
        if not self._is_formula(given):
            return 0
        parser, program = self._parsed(given, 0)
        return stride_of(program, parser.leaves, self._scope.constants, family.sites)

    def _cancel(self, key: str, terms: dict[Coefficient, csr_array]) -> bool:
        """Whether their sum is 0 at some points, as for exp(1j * phase) * a + exp(-1j * phase) * adag.

        Each must be seen at one of those points, or else a narrow pulse could hide a fault.
        """
        rng = np.random.default_rng(0)
        low, high = np.transpose([control.bounds for control in self._problem.controls.values()])
        points = with_clock(rng.uniform(low, high, (_SAMPLES, len(low))), rng.random(_SAMPLES), self._problem.duration)
        values = self._scope.constants | self._scope.named(points)
        factors = np.array([np.broadcast_to(formula_of(each or (1.0,))(values), _SAMPLES) for each in terms])
        factors = np.nan_to_num(factors, posinf=0, neginf=0)
        images = np.array([matrix @ np.random.default_rng(1).normal(size=self._levels) for matrix in terms.values()])
        sizes = np.abs(factors.T) @ np.abs(images).max(axis=1)
        return bool(factors.any(axis=1).all() and np.all(np.abs(factors.T @ images).max(axis=1) <= 1e-10 * sizes))

    def _refuse_a_free_index(self, key: str, given: Any) -> None:
        if self._is_formula(given) and self._parsed(given, 0)[0].has_free_index:
            raise BadKey(key, f"has the index {INDEX} outside a sum. Write sum(… for {INDEX} in range(n)).")

    def _is_formula(self, given: Any) -> bool:
        """With subsystems, text that has none of their names may still be a sum of Pauli words."""
        if not (isinstance(given, str) and self._space.families):
            return False
        if has_operators(given) or not self._space.families.keys().isdisjoint(NAME.findall(given)):
            return True
        try:
            parse_pauli_sum(given)
        except ValueError:
            return True
        return False

    def _sums(self, key: str, given: Any) -> list[dict[Coefficient, csr_array]]:
        try:
            return self._of_formula(given) if self._is_formula(given) else [{FIXED: self._of_matrix(given)}]
        except ValueError as error:
            raise BadKey(key, str(error)) from None

    def _of_matrix(self, given: Any) -> csr_array:
        if isinstance(given, str):
            given = as_stated_jump(str(given))
        if isinstance(given, str):
            given = as_any_operator(given)  # which says why it is no sum of words
        matrix = tidied(sparse.diags_array(given) if given.ndim == 1 else given)
        if matrix.shape[0] != self._levels:
            sizes = f"has {matrix.shape[0]} states, but {self._sized_by} has {self._levels}"
            raise ValueError(f"{sizes}. Give them the same size.")
        return matrix

    def _parsed(self, text: str, index: int) -> tuple[OperatorParser, list[Instruction]]:
        check_length(text)
        parser = OperatorParser(text, self._space, self._scope, index)
        return parser, parser.whole()

    def _of_formula(self, text: str) -> list[dict[Coefficient, csr_array]]:
        first = self._parsed(text, 0)
        counts = first[0].free_counts
        if first[0].has_free_index and len(counts) != 1:
            raise ValueError(f"has the index {INDEX} outside a sum, so it must index subsystems that have one count.")
        others = (self._parsed(text, index) for index in range(1, min(counts, default=1)))
        return [self._multiplied_out(*parsed) for parsed in (first, *others)]

    def _multiplied_out(self, parser: OperatorParser, program: list[Instruction]) -> dict[Coefficient, csr_array]:
        constants = self._scope.constants | {IMAGINARY_UNIT: 1j}
        changing = (*self._scope.controls, *self._scope.clock)

        def leaf(name: str) -> Operand | None:
            if name in parser.leaves:
                if name not in self._embedded:
                    self._embedded[name] = self._space.embedded(*parser.leaves[name])
                return self._embedded[name]
            if name not in constants and name not in changing:
                advice = (
                    "Write 1j for the imaginary unit." if name == "j" else suggestion(name, [*changing, *constants])
                )
                raise ValueError(f"has the unknown name '{name[:40]}'. {advice}")
            return None if name in changing else constants[name]

        terms = {key: tidied(as_matrix_of(each, self._levels)) for key, each in multiplied_out(program, leaf).items()}
        if not all(np.all(np.abs(matrix.data) <= LARGEST_NUMBER) for matrix in terms.values()):
            raise ValueError("has an entry that is infinite or no number. Mend the formula.")
        return {key: _without_rounding(matrix) for key, matrix in terms.items()}


def _without_rounding(matrix: csr_array) -> csr_array:
    """So that exp(1j * pi * n) is real."""
    if np.iscomplexobj(matrix.data):
        matrix.data.imag *= np.abs(matrix.data.imag) > 1e-13 * np.abs(matrix.data.real)
    return tidied(matrix)
