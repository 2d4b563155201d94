"""What is said of a protocol with two ends: its totals, and how near it comes to its target."""

from typing import TYPE_CHECKING

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.notes import Doubt, Note
from shortcut_train.physics.numerics.flows import HEAT
from shortcut_train.physics.problem.protocol import Protocol

if TYPE_CHECKING:
    from shortcut_train.physics.control.exact.discretisation import Discretisation


def along_path(parts: "Discretisation", protocol: Protocol, path: Array) -> Evaluation:
    """What the fast path alone says, but for an objective's formula and the side conditions."""
    model = parts.system.model
    scales = model.observables.scales()
    produced = parts.objective.entropy_production(path)
    work = float(parts.objective.work(path[-1]))
    # Σ ≥ 0 is a theorem; rounding alone can take a protocol that does nothing just below it.
    produced = np.where((produced < 0) & (produced > -1e-12 - parts.integrator.accuracy.cost_rounding), 0.0, produced)
    residuals = parts.arrival.residual(path)
    values = parts.arrival.condition_values(path[-1])
    distances = parts.arrival.distance(residuals)
    heat = parts.dynamics.flows.read(path, HEAT)
    defined = "entropy_production" not in model.undefined_quantities
    return Evaluation(
        objective=work if model.problem.plain_objective == "work" else float(produced[-1]),
        entropy_production=float(produced[-1]) if defined else None,
        work=work,
        heat=float(heat[-1]),
        distance=float(distances[-1]),
        condition_targets=scales.wanted.tolist() or None,
        condition_values=values.tolist() or None,
        misses=(float(parts.arrival.miss(residuals[-1])),),
        unresolved=_small_means(scales, values, list(model.observables.wanted_means)),
        cost_unit=abs(parts.objective.unit),
        violations=parts.space.violations(protocol),
        trajectory={
            "t": protocol.times,
            "entropy_production": produced if defined else produced + np.nan,
            "heat": heat,
            "distance": distances,
        },
    )


def _small_means(scales: ConditionScales, means: Array, numbers: list[int]) -> Note | None:
    """A note if one of the conditions with these `numbers` is far off, near an extreme of its observable."""
    far_off = np.flatnonzero(scales.far_off(means))
    if not len(far_off):
        return None
    first = far_off[0]
    return Doubt.SMALL_MEAN.note(number=numbers[first], asked=scales.wanted[first], delivered=means[first])
