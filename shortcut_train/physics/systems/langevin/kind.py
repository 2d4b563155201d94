"""What makes `kind = "langevin"`, and whether a model is sampled or solved by its moments."""

from collections.abc import Mapping
from typing import Any

from shortcut_train.physics.control.feedback.system import refuse_constant
from shortcut_train.physics.control.kind import Kind
from shortcut_train.physics.control.system import System
from shortcut_train.physics.systems.langevin.keys import LangevinKeys
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.langevin.sampled.limits import check_moves
from shortcut_train.physics.systems.langevin.sampled.measuring import stationary_paths
from shortcut_train.physics.systems.langevin.sampled.system import SampledLangevinSystem
from shortcut_train.physics.systems.phase_space.measuring import measured_moments
from shortcut_train.physics.systems.phase_space.system import LinearLangevinSystem


def _system(model: LangevinModel) -> System:
    return SampledLangevinSystem(model) if model.why_sampled else LinearLangevinSystem(model)


def _under_feedback(model: LangevinModel) -> System:
    """Between two ends, a rule that sees only the last readings acts on sampled paths even of linear equations."""
    problem = model.problem
    for number, (observable, _) in enumerate(model.measured if problem.needs_feedback else ()):
        if observable.names.isdisjoint(model.variables):
            refuse_constant(number, "has no variable in it")
    if not model.why_sampled:
        is_filtered = problem.stationary or problem.sees_state
        return measured_moments(LinearLangevinSystem(model)) if is_filtered else SampledLangevinSystem.watching(model)
    system = SampledLangevinSystem(model)
    return stationary_paths(system) if problem.stationary else system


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
