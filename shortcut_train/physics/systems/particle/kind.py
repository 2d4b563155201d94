"""What makes `kind = "particle"`."""

from shortcut_train.physics.control.kind import Kind
from shortcut_train.physics.systems.particle.keys import ParticleKeys
from shortcut_train.physics.systems.particle.measuring import measured_particle
from shortcut_train.physics.systems.particle.model import ParticleModel
from shortcut_train.physics.systems.particle.system import ParticleSystem

PARTICLE = Kind(
    name="particle",
    keys=ParticleKeys,
    model=ParticleModel,
    system=ParticleSystem,
    under_feedback=lambda model: measured_particle(ParticleSystem(model)),
)
