"""The limits on the moves of one episode, and what to say of a problem that needs more."""

import numpy as np

from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.langevin.sampled.thinnest import Feature
from shortcut_train.physics.systems.langevin.sampled.time_step import MOST_DRAWS

MOST_MOVES = 10**7  # with a time step that is given
_HALVED = 16  # times the moves that the scoring may take


def relaxation_rate(model: LangevinModel) -> float:
    """About the fastest at the start. A move that is twice as long as one over that is unstable.

    In a Gibbs state the mean curvature is β⟨F²⟩. A quantile stands for that, since a state in a wall would spoil it.
    """
    point = model.points.initial
    states = model.typical_states(point)
    if states is None:
        return 0.0
    forces = model.symbols.functions(*model.force_symbols)(states, point, model.problem.scope)
    rates = []
    for axis, force in zip(model.axes, np.nan_to_num(forces), strict=True):
        curvature = axis.beta(point) * np.quantile(force**2, 0.84) / 2
        friction = np.median(model.friction_at(axis, states, point))
        inertial = np.sqrt(curvature / axis.mass(point)) if axis.mass else np.inf
        rates.append(min(inertial, curvature / friction if friction else np.inf))
    return float(max(rates))


def check_moves(model: LangevinModel) -> None:
    """Refuses a problem whose episodes would be too long to run."""
    problem = model.problem
    time = problem.duration + model.waiting_time
    key = "wait" if model.waiting_time > problem.duration else "duration"
    given = model.keys.time_step
    step = min(given or np.inf, problem.duration / problem.steps)
    if time / step > MOST_MOVES:
        is_given = step == given and problem.duration / step > MOST_MOVES
        cure = "Give a longer time_step" if is_given else f"Shorten the {key}"
        cause = f"makes an episode take {time / step:.2g} moves of length {step:.3g}, and the limit is {MOST_MOVES:,}."
        raise BadKey("time_step" if is_given else key, f"{cause} {cure}.")
    if not given and time * relaxation_rate(model) / 2 > _HALVED * MOST_DRAWS / len(model.axes):
        raise BadKey(key, f"is too long to be sampled: {_too_many(model)}")


def _too_many(model: LangevinModel) -> str:
    times = (model.problem.duration + model.waiting_time) * relaxation_rate(model)
    cure = ', or use kind = "particle"' if _may_be_a_particle(model) else ""
    return (
        f"an episode lasts about {times:.1g} relaxation times, each of which takes several moves, and learning is "
        f"limited to {MOST_DRAWS // len(model.axes):,} moves. Shorten it{cure}."
    )


def _may_be_a_particle(model: LangevinModel) -> bool:
    return len(model.variables) == 1 and not model.problem.measurements and not model.waiting_time


def about_the_feature(model: LangevinModel, feature: Feature) -> dict[str, object]:
    """The values for a sentence on a `feature` that the time step does not resolve."""
    moves = (model.problem.duration + model.waiting_time) / feature.time_step
    cures = ['use kind = "particle", whose grid resolves it'] * _may_be_a_particle(model) + ["make it wider"]
    if 2 * moves <= MOST_MOVES:
        cures.append(f"give time_step = {feature.time_step / 2:.1g} and few --episodes")
    return feature._asdict() | {"moves": moves, "cure": ", or ".join(cures).capitalize()}


def why_it_blows_up(model: LangevinModel, time_step: float, feature: Feature) -> str:
    if feature.time_step < time_step and feature.doubt is Doubt.TOO_THIN_TO_SAMPLE:
        values = about_the_feature(model, feature)
        return (
            f"{feature.key} has a feature of width {feature.width:.1g} near {feature.place}, which would take "
            f"{values['moves']:.1g} moves in an episode to resolve. {values['cure']}."
        )
    if not model.keys.time_step and time_step * relaxation_rate(model) > 1:
        return f"The time step cannot be made short enough: {_too_many(model)}"
    varying = [axis.friction.key for axis in model.axes if axis.friction_varies]
    about_friction = (
        f"{varying[0]} must be above 0 wherever the system goes, as a `domain` can ensure. " if varying else ""
    )
    return about_friction + (
        "The potential must confine the system for all controls within their bounds, and the formulas must be finite "
        "wherever it goes. If both hold, give a shorter time_step."
    )
