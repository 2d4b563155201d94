"""What makes `kind = "langevin"`, and whether a model is sampled or solved by its moments."""

from collections.abc import Mapping
from typing import Any

from shortcut_train.physics.control.kind import Kind
from shortcut_train.physics.control.system import System
from shortcut_train.physics.systems.langevin.keys import LangevinKeys
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.langevin.sampled.limits import check_moves
from shortcut_train.physics.systems.langevin.sampled.system import SampledLangevinSystem
from shortcut_train.physics.systems.phase_space.system import LinearLangevinSystem


def _system(model: LangevinModel) -> System:
    return SampledLangevinSystem(model) if model.why_sampled else LinearLangevinSystem(model)


def _under_feedback(model: LangevinModel) -> System:
    """A rule acts on single trajectories, so even linear equations are sampled."""
    return SampledLangevinSystem(model) if model.why_sampled else SampledLangevinSystem.watching(model)


def _check_new(model: LangevinModel, given: Mapping[str, Any]) -> None:
    if model.why_sampled:
        check_moves(model)


LANGEVIN = Kind(
    name="langevin",
    keys=LangevinKeys,
    model=LangevinModel,
    system=_system,
    under_feedback=_under_feedback,
    check_new=_check_new,
)
