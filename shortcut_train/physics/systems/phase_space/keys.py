"""What the keys of Langevin equations and of the oscillator have in common: formulas, and no matrices."""

from collections.abc import Mapping
from typing import Any

from shortcut_train.physics.problem.known import TARGETS, KindKeys, KnownProblem
from shortcut_train.physics.problem.parts import as_formula, check_formulas
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.phase_space.stated_start import as_table


class PhaseSpaceKeys(KindKeys):
    """No whole state can be given as its target."""

    @classmethod
    def as_start(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            return as_table(given)
        if not isinstance(given, str):
            raise ValueError("is a list of numbers. Give a table that has { mean = …, spread = … } for each variable.")
        return as_formula(given)

    def check(self, problem: KnownProblem) -> None:
        kind = problem.kind
        for name, control in problem.controls.items():
            if control.operator is not None:
                cause = f"means nothing to a {kind} system. Remove it, and let a formula use the control."
                raise BadKey(f"controls.{name}.operator", cause)

        if not (isinstance(problem.target, str) and problem.target in TARGETS):
            cause = (
                f'is not for a {kind} system. Give "steady", "periodic", "stationary", or "free" with [[conditions]].'
            )
            raise BadKey("target", f"is a state, which {cause}")
        check_formulas(problem.given_observables)
