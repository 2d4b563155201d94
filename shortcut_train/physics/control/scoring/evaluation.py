"""What a protocol costs, and where it ends."""

from dataclasses import dataclass, field, fields

from shortcut_train.notebook import fields_html
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt

REPLAY_TOLERANCE = 1e-6
SCORING_EPISODES = 20_000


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
        shown = {declared.name: getattr(self, declared.name) for declared in fields(self) if declared.repr}
        return fields_html("Evaluation", shown | self.heats | self.quantities | {"warning": self.disagreement})

    @property
    def disagreement(self) -> str | None:
        """A warning if the replay does not confirm these numbers."""
        if self.impossible:
            return Doubt.LAW_BROKEN.note(finding=self.impossible)
        if self.replay_error is None or self.replay_error <= self.replay_tolerance:
            return None
        return Doubt.REPLAY_DISAGREES.note(error=self.replay_error, tolerance=self.replay_tolerance)
