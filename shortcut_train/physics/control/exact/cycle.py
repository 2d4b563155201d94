"""What is said of a cycle: its means, its efficiency, and whether Carnot allows that."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, HEAT
from shortcut_train.physics.problem.protocol import Protocol

if TYPE_CHECKING:
    from shortcut_train.physics.control.exact.discretisation import Discretisation

_ROUNDING = 1e-12  # of k_B T in a period
_WITHIN_A_STEP = (0.146, 0.382, 0.854)  # the shares at which the temperatures are looked at


def along_cycle(parts: "Discretisation", protocol: Protocol, path: Array) -> Evaluation:
    """All but the objective. Σ, work and heat are those of one period."""
    model = parts.system.model
    problem = model.problem
    dynamics = parts.dynamics
    heat, entropy_flow = (dynamics.flows.read(path, name) for name in (HEAT, ENTROPY_FLOW))
    states = path[:, : dynamics.size]
    heats = dynamics.flows.of_each_bath(path)[:, : len(model.baths.heat_names)]
    period = problem.duration_for(protocol.duration)
    produced = dynamics.entropy(states) - dynamics.entropy(states[0]) - entropy_flow
    distances = dynamics.trace_norm(states - states[0])
    scored = Evaluation(
        objective=np.nan,
        entropy_production=float(-entropy_flow[-1]),
        work=float(-heat[-1]),
        heat=float(heat[-1]),
        distance=float(distances[-1]),
        misses=(float(distances[-1]),),
        power=float(heat[-1] / period),
        entropy_rate=float(-entropy_flow[-1] / period),
        heats=dict(zip(model.baths.heat_names, (heats[-1] / period).tolist(), strict=True)),
        cost_unit=abs(parts.objective.unit),
        violations=parts.space.violations(protocol),
        trajectory={
            "t": protocol.times,
            "entropy_production": produced,
            "heat": heat,
            "distance": distances,
            **dict(zip(model.baths.heat_names, heats.T, strict=True)),
        },
    )
    if not model.produces_entropy:
        trajectory = scored.trajectory | {"entropy_production": produced + np.nan}
        return replace(scored, entropy_production=None, entropy_rate=None, trajectory=trajectory)
    return _with_efficiency(model, protocol, scored, _ROUNDING + parts.integrator.accuracy.cost_rounding)


def _heats_by_temperature(model: Model, protocol: Protocol, scored: Evaluation) -> tuple[Array, Array]:
    """Inverse temperatures, and the heat current at each. They are NaN if a temperature takes over two values."""
    betas = np.array([contact.beta.fixed or np.nan for contact in model.baths.contacts])
    points = model.points.along(protocol)
    both = model.baths.two_betas(np.vstack([points.along(share) for share in _WITHIN_A_STEP]))
    if both is None or not np.isnan(betas).any():
        return betas, np.array(list(scored.heats.values()))
    assert scored.power is not None and scored.entropy_rate is not None
    # The sum of the two heats is the power, and Σ βQ is minus the entropy production.
    cold = -(scored.entropy_rate + both[0] * scored.power) / np.ptp(both)
    return both, np.array([scored.power - cold, cold])


def _with_efficiency(model: Model, protocol: Protocol, scored: Evaluation, rounding: float) -> Evaluation:
    assert scored.power is not None and scored.entropy_production is not None
    if scored.entropy_production < -1e3 * rounding:
        return replace(scored, impossible=Doubt.SECOND_LAW_BROKEN.note(value=scored.entropy_production))
    if model.baths.has_collapse:  # dephasing can bring energy in, which no ratio of the baths' heats takes into account
        return scored
    betas, heats = _heats_by_temperature(model, protocol, scored)
    period = model.problem.duration_for(protocol.duration)
    hottest = betas.min()
    coldest = betas.max()
    least_flow = 1e3 * rounding / (model.beta_scale * period)
    if not hottest < coldest:  # also where a temperature changes gradually
        return scored
    hot = heats[betas == hottest].sum()
    cold = heats[betas == coldest].sum()
    carnot = 1 - hottest / coldest
    if min(scored.power, hot) > least_flow:
        name = "efficiency"
        value = scored.power / hot
        limit = carnot
    elif min(-scored.power, cold) > least_flow:
        name = "cop"
        value = cold / -scored.power
        limit = 1 / carnot - 1
    else:
        return scored
    scored = replace(scored, efficiency=float(value)) if name == "efficiency" else replace(scored, cop=float(value))
    # A bath in between can drive the cycle too, and then Carnot's limit does not bind these ratios.
    if len(set(betas)) == 2 and value > limit * (1 + 1e-3):
        return replace(scored, impossible=Doubt.CARNOT_BEATEN.note(name=name, value=value, limit=limit))
    return scored
