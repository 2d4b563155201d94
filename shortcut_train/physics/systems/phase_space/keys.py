"""What the keys of Langevin equations and of the oscillator have in common: formulas, and no matrices."""

from shortcut_train.physics.problem.known import TARGETS, KindKeys, KnownProblem
from shortcut_train.physics.problem.parts import check_formulas
from shortcut_train.physics.problem.validation import BadKey


class PhaseSpaceKeys(KindKeys):
    """The system starts in its steady state, and no whole state can be given as its target."""

    def check(self, problem: KnownProblem) -> None:
        kind = problem.kind
        for name, control in problem.controls.items():
            if control.operator is not None:
                cause = f"means nothing to a {kind} system. Remove it, and let a formula use the control."
                raise BadKey(f"controls.{name}.operator", cause)
        if problem.initial_state is not None:
            cause = f"is not for a {kind} system, which starts in its steady state at the initial controls."
            raise BadKey("initial_state", f"{cause} Remove it.")
        if not (isinstance(problem.target, str) and problem.target in TARGETS):
            cause = f'is not for a {kind} system. Give "steady", "periodic", or "free" with [[conditions]].'
            raise BadKey("target", f"is a state, which {cause}")
        check_formulas(problem.given_observables)
