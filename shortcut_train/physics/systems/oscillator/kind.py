"""What makes `kind = "oscillator"`."""

from shortcut_train.physics.control.kind import Kind
from shortcut_train.physics.systems.oscillator.keys import OscillatorKeys
from shortcut_train.physics.systems.oscillator.model import OscillatorModel
from shortcut_train.physics.systems.phase_space.measuring import measured_moments
from shortcut_train.physics.systems.phase_space.system import OscillatorSystem

OSCILLATOR = Kind(
    name="oscillator",
    keys=OscillatorKeys,
    model=OscillatorModel,
    system=OscillatorSystem,
    under_feedback=lambda model: measured_moments(OscillatorSystem(model)),
)
