"""A small problem with subsystems, restated with dense matrices. The models of few levels then need no other form."""

from typing import TypeVar, cast

from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.operators import as_operator
from shortcut_train.physics.problem.parts import Bath, Condition, Measurement, Quantity, Term
from shortcut_train.physics.systems.quantum.keys import QuantumKeys
from shortcut_train.physics.systems.quantum.statement.statement import Statement

P = TypeVar("P", Quantity, Condition, Measurement)


def can_be_written_out(statement: Statement) -> bool:
    """A bath with a free index becomes several, so nothing may ask for it by its name or its number."""
    problem = statement.problem
    if not statement.space.dims:
        return True
    has_several = any(len(operators) > 1 for operators in (statement.couplings | statement.jumps).values())
    names_a_bath = problem.needs_each_heat or any(each.bath is not None for each in problem.quantities.values())
    return not (has_several and names_a_bath)


def written_out(problem: KnownProblem) -> KnownProblem:
    """The `problem` itself, if it has no subsystems."""
    if not cast("QuantumKeys", problem.kind_keys).subsystems:
        return problem
    statement = problem.cached(Statement)
    statement.check_dims()
    fixed = statement.fixed_hamiltonian
    operators = statement.control_operators
    keys = {
        "dims": statement.dims,
        "hamiltonian": fixed.toarray() if fixed.nnz else None,
        "controls": {
            name: control.model_copy(update={"operator": operators[name].toarray()}) if name in operators else control
            for name, control in problem.controls.items()
        },
        "terms": tuple(
            Term(operator=matrix.toarray(), coefficient=coefficient.given) for coefficient, matrix in statement.terms
        ),
        "baths": _baths(statement),
        "collapse": tuple(
            term.model_copy(update={"operator": matrix.toarray()})
            for term, matrices in zip(statement.keys.collapse, statement.collapse, strict=True)
            for matrix in matrices
        ),
        "quantities": {
            name: _with_observables(statement, f"quantities.{name}", quantity)
            for name, quantity in problem.quantities.items()
        },
        "measurements": tuple(
            _with_observables(statement, f"measurements[{number}]", measurement)
            for number, measurement in enumerate(problem.measurements)
        ),
        "conditions": tuple(
            _with_observables(statement, f"conditions[{number}]", condition)
            for number, condition in enumerate(problem.conditions)
        ),
    }
    for key, kets in (("initial_state", statement.start), ("target", statement.target)):
        if kets is not None:
            keys[key] = as_operator(kets @ kets.conj().T)
    return problem.restated(keys)


def _baths(statement: Statement) -> tuple[Bath, ...]:
    """Each keeps its number, and the further ones for which a free index stands come after all of those."""
    firsts = []
    further = []
    for number, bath in enumerate(statement.problem.baths):
        key = "jump" if bath.coupling is None else "coupling"
        first, *others = (statement.couplings | statement.jumps)[number]
        firsts.append(bath.model_copy(update={key: first.toarray()}))
        further += [bath.model_copy(update={key: other.toarray(), "name": None}) for other in others]
    return *firsts, *further


def _with_observables(statement: Statement, key: str, part: P) -> P:
    given = {name: getattr(part, name, None) for name in ("final", "observable")}
    matrices = {
        name: statement.reader.hermitian(f"{key}.{name}", observable).toarray()
        for name, observable in given.items()
        if observable is not None
    }
    return part.model_copy(update=matrices)
