"""Following a given protocol with a system's own discretisation."""

from dataclasses import replace

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.exact.regimes import summary_for
from shortcut_train.physics.control.goals.of_models import statistics_of
from shortcut_train.physics.control.goals.quantities import with_exact_duration
from shortcut_train.physics.control.scoring.conditions import finite_value
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.problem.protocol import Protocol


def follow(parts: Discretisation, protocol: Protocol) -> tuple[Evaluation, Array]:
    """What the fast path alone says of a protocol with two ends or of a cycle, and the path."""
    problem = parts.system.problem
    goals = parts.system.goals
    path = parts.path(protocol, checked=True)
    scored = summary_for(problem)(parts, protocol, path)
    values = {name: float(value) for name, value in parts.readout.values(path[-1]).items()}
    values = with_exact_duration(values, protocol.duration)
    for name in statistics_of(goals).exponentials:
        if not np.isfinite(values[name]):
            raise InputError(
                f"quantities.{name} overflows for this protocol: the mean, or a factor of it, is beyond the range of "
                "numbers. Take an exp_work nearer to 0, or weaker forces, or a shorter duration."
            )
    if not problem.plain_objective:
        scored = replace(scored, objective=finite_value(goals, goals.key, goals.objective, values))
    return replace(scored, readings=values, quantities={name: values[name] for name in goals.columns}), path
