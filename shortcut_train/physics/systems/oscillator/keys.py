"""The keys of the quantum harmonic oscillator."""

from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.parts import PositiveOrFormula
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.phase_space.keys import PhaseSpaceKeys
from shortcut_train.physics.systems.phase_space.stated_start import check_table


class OscillatorKeys(PhaseSpaceKeys):
    """`kind = "oscillator"`, with H = (p² + `frequency`² q²)/2."""

    frequency: PositiveOrFormula

    def check(self, problem: KnownProblem) -> None:
        super().check(problem)
        if isinstance(problem.initial_state, str):
            raise BadKey("initial_state", "is a formula. Give a table that has { mean = …, spread = … } for q and p.")
        if problem.initial_state is not None:
            check_table(problem.initial_state, ("q", "p"), ("q", "p"))
