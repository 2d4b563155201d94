"""What a protocol costs, and how a known model's is scored: exactly, and with a replay."""

from dataclasses import dataclass, field, fields, replace

import numpy as np

from shortcut_train.notebook import fields_html
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.numerics.flows import HEAT
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.levels.arrival import small_means

REPLAY_TOLERANCE = 1e-6
SCORING_EPISODES = 20_000


@dataclass(frozen=True)
class Replay:
    """What an independent solver makes of a protocol."""

    states: Array  # (steps + 1, levels, levels)
    entropy_production: float
    work: float
    distance: float
    heats: Array  # (baths,)
    condition_values: Array


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """What a protocol costs and where it ends. A simulator gives None for what it does not know."""

    objective: float
    objective_error: float = 0.0
    objective_worst: float | None = None  # among the members of an ensemble
    entropy_production: float | None = None
    work: float | None = None
    heat: float | None = None
    distance: float | None = None
    distance_error: float = 0.0
    residual: list[float] | None = None  # each component of a simulator's mean residual
    residual_error: list[float] | None = None
    condition_targets: list[float] | None = None  # each condition's value or nearest bound, and what is delivered
    condition_values: list[float] | None = None
    condition_binds: list[bool] | None = None
    replay_error: float | None = None
    replay_distance: float | None = None
    power: float | None = None  # this and the next three are a cycle's
    entropy_rate: float | None = None
    efficiency: float | None = None
    cop: float | None = None
    heats: dict[str, float] = field(default_factory=dict, repr=False)  # also read as `heat_<name>`
    quantities: dict[str, float] = field(default_factory=dict, repr=False)  # the further ones; also read by name
    readings: dict[str, float] = field(default_factory=dict, repr=False)  # all that the problem's formulas take
    impossible: str | None = field(default=None, repr=False)  # a law that these numbers break
    grid_error: float | None = None  # of the objective: by a particle's second method, or by halving a time step
    sites: int | None = None
    replay_tolerance: float = field(default=REPLAY_TOLERANCE, repr=False)
    # What the tolerance applies to, by the fast path and by the replay: Δd, or the worst condition on its own scale.
    misses: tuple[float, ...] = field(default=(), repr=False)
    miss_error: float = field(default=0.0, repr=False)  # the standard error of that, if it is sampled
    condition_misses: tuple[float, ...] = field(default=(), repr=False)  # each on its own scale
    replayed_conditions: tuple[float, ...] = field(default=(), repr=False)  # the replay's `condition_values`
    unresolved: str | None = field(default=None, repr=False)  # a sentence on what a small miss may still hide
    cost_unit: float = field(default=1.0, repr=False)  # the objective that k_B T stands for
    violations: tuple[str, ...] = ()  # a sentence for each broken bound or slew limit
    doubts: tuple[str, ...] = ()  # a sentence for each reason to distrust the model here
    trajectory: dict[str, Array] = field(default_factory=dict, repr=False, compare=False)
    members: dict[str, Array] = field(default_factory=dict, repr=False, compare=False)  # an ensemble's table

    def __getattr__(self, name: str) -> float:
        if name not in (further := self.__dict__.get("heats", {}) | self.__dict__.get("quantities", {})):
            raise AttributeError(f"'Evaluation' object has no attribute '{name}'")
        return further[name]

    def _repr_html_(self) -> str:
        shown = {one.name: getattr(self, one.name) for one in fields(self) if one.repr}
        return fields_html("Evaluation", shown | self.heats | self.quantities | {"warning": self.disagreement})

    @property
    def disagreement(self) -> str | None:
        """A warning if the replay does not confirm these numbers."""
        if self.impossible:
            return f"{self.impossible} Do not use these numbers, and please report it."
        if self.replay_error is None or self.replay_error <= self.replay_tolerance:
            return None
        return (
            f"The replay differs from the fast path by {self.replay_error:.3g}, above {self.replay_tolerance:.2g}. "
            "Do not use these numbers. Extreme energies, rates or times can cause this; if not, please report it."
        )


def along_path(parts: Discretisation, protocol: Protocol, path: Array) -> Evaluation:
    """What the fast path alone says, but for an objective's formula and the side conditions."""
    produced = parts.objective.entropy_production(path)
    work = float(parts.objective.work(path[-1]))
    # Σ ≥ 0 is a theorem; rounding alone can take a protocol that does nothing just below it.
    produced = np.where((produced < 0) & (produced > -1e-12 - parts.integrator.accuracy.cost_rounding), 0.0, produced)
    residuals = parts.arrival.residual(path)
    values = parts.arrival.condition_values(path[-1])
    distances = parts.arrival.distance(residuals)
    heat = parts.dynamics.flows.read(path, HEAT)
    defined = "entropy_production" not in parts.system.model.undefined_quantities
    return Evaluation(
        objective=work if parts.system.problem.plain_objective == "work" else float(produced[-1]),
        entropy_production=float(produced[-1]) if defined else None,
        work=work,
        heat=float(heat[-1]),
        distance=float(distances[-1]),
        condition_targets=parts.system.model.observables.scales().wanted.tolist() or None,
        condition_values=values.tolist() or None,
        misses=(float(parts.arrival.miss(residuals[-1])),),
        unresolved=small_means(
            parts.system.model.observables.scales(), values, list(parts.system.model.observables.wanted_means)
        ),
        cost_unit=abs(parts.objective.unit),
        violations=parts.space.violations(protocol),
        trajectory={
            "t": protocol.times,
            "entropy_production": produced if defined else produced + np.nan,
            "heat": heat,
            "distance": distances,
        },
    )


def with_replayed_arrival(
    scored: Evaluation, distance: float, values: Array, conditions: ConditionScales
) -> tuple[Evaluation, float]:
    """With the replay's Δd or its `values` for the conditions; and how far those differ, in no particular units."""
    assert scored.distance is not None
    if not len(values):
        misses = (*scored.misses, distance)
        apart = abs(distance - scored.distance)
    else:
        distance = float(np.abs(values - conditions.wanted).sum())
        misses = (*scored.misses, conditions.miss(values))
        apart = float(np.max(np.abs(values - np.array(scored.condition_values)) / conditions.size))
    return replace(scored, replay_distance=distance, misses=misses, replayed_conditions=tuple(values.tolist())), apart


def confirmed(scored: Evaluation, states: Array, second: Replay, model: Model, further: float) -> Evaluation:
    """With how far the replay differs: also from the density matrices `states`, and by `further` elsewhere."""
    scored, apart = with_replayed_arrival(scored, second.distance, second.condition_values, model.observables.scales())
    beta = model.beta_scale
    assert scored.work is not None
    disagreements = [
        abs(second.entropy_production - (scored.entropy_production or 0)),
        beta * abs(second.work - scored.work),
        np.abs(np.linalg.eigvalsh(second.states - states)).sum(axis=-1).max(),
        apart,
        further,
        *(
            beta * abs(heat - scored.trajectory[name][-1])
            for name, heat in zip(scored.heats, second.heats, strict=False)
        ),
    ]
    return replace(
        scored,
        replay_error=float(np.max(disagreements)),
        doubts=_few_digits(scored.entropy_production or 0, float(disagreements[0])),
    )


def _few_digits(produced: float, error: float) -> tuple[str, ...]:
    if error <= max(1e-3 * produced, 1e-12) or error > REPLAY_TOLERANCE:
        return ()
    return (f"Σ is so small that rounding errors matter: the replay differs from it by {error:.2g}.",)
