"""What makes `kind = "lindblad"`, and which of its two systems solves a model."""

from shortcut_train.physics.control.kind import Kind
from shortcut_train.physics.control.system import System
from shortcut_train.physics.systems.levels.effect import check_new
from shortcut_train.physics.systems.quantum.device import DeviceSystem
from shortcut_train.physics.systems.quantum.keys import QuantumKeys
from shortcut_train.physics.systems.quantum.measuring import measured_quantum
from shortcut_train.physics.systems.quantum.model import QuantumModel
from shortcut_train.physics.systems.quantum.system import DaviesSystem


def _system(model: QuantumModel) -> System:
    return DeviceSystem(model) if model.baths.is_device else DaviesSystem(model)


QUANTUM = Kind(
    name="lindblad",
    keys=QuantumKeys,
    model=QuantumModel,
    system=_system,
    check_new=check_new,
    under_feedback=lambda model: measured_quantum(_system(model)),
)
