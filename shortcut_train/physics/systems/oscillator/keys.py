"""The keys of the quantum harmonic oscillator."""

from shortcut_train.physics.problem.parts import PositiveOrFormula
from shortcut_train.physics.systems.phase_space.keys import PhaseSpaceKeys


class OscillatorKeys(PhaseSpaceKeys):
    """`kind = "oscillator"`, with H = (p² + `frequency`² q²)/2."""

    frequency: PositiveOrFormula
