"""What the kinds of system share whose equations are solved exactly, and not sampled."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.exact.environment import ExactEnvironment
from shortcut_train.physics.control.exact.fast_path import follow
from shortcut_train.physics.control.exact.program import ExactProgram
from shortcut_train.physics.control.exact.regimes import columns_for, goals_for, most_steps_for, space_for, theory_for
from shortcut_train.physics.control.exact.relaxation import relaxed, what_carries_over
from shortcut_train.physics.control.geometry.response import (
    Friction,
    LinearResponse,
    check_equilibrium,
    refuse_friction,
)
from shortcut_train.physics.control.goals.least import finest_share
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.method import Method, refuse_feedback
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.cuts import cuts_along
from shortcut_train.physics.control.program import Discontinuities
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler, Scoring
from shortcut_train.physics.control.scoring.conditions import with_conditions
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.laws import LeastWork, held_to_the_laws
from shortcut_train.physics.control.scoring.score import Score
from shortcut_train.physics.control.spaces.manifolds import Manifolds
from shortcut_train.physics.control.theory import FindLimit, Theory
from shortcut_train.physics.problem.base import MAX_STEPS
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.uncertain import Member

_MOST_NUMBERS = 200_000_000  # in the maps of all steps and their slopes, which refinement holds at once


class ExactSystem(ABC):
    """A `System` from a kind's own discretisation, replay and theory."""

    tolerance = 1e-6  # the usual one, with refinement
    sentence = ""  # on how it is solved, where the problem's kind does not settle that

    def __init__(self, model: Model, goals: ModelGoals | None = None) -> None:
        self.model = model
        self.problem = model.problem
        self.goals = goals or goals_for(model)
        # Those that only another model can raise, such as one with more levels. The kind sets this.
        self.further_doubts: Callable[[Protocol, Evaluation, Scoring], Iterable[str]] = lambda *_: ()

    @property
    def method(self) -> Method:
        return Method(
            sampled=False,
            refinable=True,
            tolerance=self.tolerance,
            sentence=self.sentence,
            cuts_in_time=partial(cuts_along, self.model) if self.model.points.timed else None,
            follows_fixed_times=lambda: bool(len(self.discretisation.integrator.fixed_times)),
            most_steps_refined=self._most_steps_refined,
            episode_effort=self._episode_effort,
            find_discontinuities=self._discontinuities,
            free_energy_change=self._free_energy_between_the_ends,
            linear_response=self._linear_response,
        )

    @property
    def columns(self) -> Columns:
        return columns_for(self.goals, "entropy_production" if self.model.produces_entropy else None)

    @abstractmethod
    def check(self) -> None: ...

    @abstractmethod
    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, Any]: ...

    def probe(self, sampler: Sampler | None, *, observed: bool) -> None:
        return None

    def deliverable(self, values: Array) -> Array:
        return values

    # Learning and refinement

    @abstractmethod
    def _discretise(self) -> Discretisation:
        """On the problem's own steps."""

    @cached_property
    def discretisation(self) -> Discretisation:
        parts = self._discretise()
        return parts.cut_for(parts.space.straight)

    def environment(self) -> ExactEnvironment:
        return ExactEnvironment(self.discretisation)

    def program(self) -> ExactProgram:
        return ExactProgram(self.discretisation)

    def manifolds_shared_with(self, others: Sequence[Self]) -> Manifolds | None:
        """The controls at which the generator is discontinuous, as are those of the `others`."""
        return None

    def program_on_manifolds(self) -> ExactProgram:
        """One that is exact on those too."""
        return self.program()

    def _discontinuities(self) -> Discontinuities | None:
        manifolds = self.manifolds_shared_with([])
        return Discontinuities(self.program_on_manifolds(), manifolds) if manifolds else None

    def _episode_effort(self) -> int:
        program = self.program()
        size = program.landscape.effort
        of_a_step = max(size, size**2 // 4)  # a qubit's is in closed form, and larger states need matrices
        return program.space.steps.intervals * of_a_step * self.discretisation.boundary.effort

    def _most_steps_refined(self) -> int:
        return most_steps_for(self.problem, MAX_STEPS)

    def _most_steps_with_maps(self, size: int) -> int:
        """Each step has a map of a state of that `size`, and a slope of that map by each of its arguments."""
        space = space_for(self.model)
        slopes = space.steps.knots * len(space.limits.low)
        return _MOST_NUMBERS // ((1 + slopes) * size**2)

    # Theory

    def theory(self, find_limit: FindLimit = "never") -> Theory:
        return theory_for(self.problem, lambda: self._theory_between_two_ends(find_limit))

    def _theory_between_two_ends(self, find_limit: FindLimit) -> Theory:
        plain = relaxed(self.problem)
        if plain is self.problem:
            return self._theory(find_limit)
        system = type(self)(plain.cached(type(self.model)))
        return what_carries_over(self.problem, system._theory(find_limit))

    @abstractmethod
    def _theory(self, find_limit: FindLimit) -> Theory:
        """For the least Σ or work between two ends, in a fixed time and with no side conditions."""

    def _free_energy_between_the_ends(self) -> float | None:
        beta = self.model.baths.shared_beta
        return self._gibbs_change(beta) if beta else None

    def _gibbs_change(self, beta: float) -> float | None:
        """ΔF, if there are Gibbs states at both ends. A kind whose model knows that only roughly has its own way."""
        return self.model.free_energy_change(beta)

    def _linear_response(self, along: Array) -> LinearResponse:
        check_equilibrium(self.model)
        units = self.discretisation.units[: len(self.problem.controls)]
        return LinearResponse(((1.0, self.model, self._friction(along)),), units)

    def _friction(self, along: Array) -> Friction:
        """For controls near those `along` (points, c). It is asked only of a system that has a Gibbs state."""
        refuse_friction("this kind of system does not settle in a Gibbs state")

    # Scoring

    def score(self, controller: Protocol | Rule, scoring: Scoring) -> Score:
        if isinstance(controller, Rule):
            refuse_feedback()
        protocol = controller.fitted_to(self.problem)
        times, doubts = cuts_along(self.model, protocol)
        scored = self._on_the_steps_of(protocol, self.evaluate(protocol.cut_at(times)))
        scored = held_to_the_laws(scored, self._least_work(), 1 / self.model.beta_scale)
        scored = replace(scored, doubts=(*scored.doubts, *self.further_doubts(protocol, scored, scoring)))
        return Score(scored, self.dissipation).with_doubts(before=doubts)

    def _on_the_steps_of(self, protocol: Protocol, scored: Evaluation) -> Evaluation:
        """What was `scored` for a protocol that was cut into parts, as it is said of the `protocol` itself."""
        own_rows = np.isin(scored.trajectory["t"], protocol.times)
        if own_rows.all():
            return scored
        trajectory = {name: column[own_rows] for name, column in scored.trajectory.items()}
        return replace(scored, trajectory=trajectory, violations=space_for(self.model, protocol).violations(protocol))

    def _least_work(self) -> LeastWork | None:
        """The work that no protocol beats, if the kind knows it as exactly as a replay's tolerance."""
        return None

    @abstractmethod
    def evaluate(self, protocol: Protocol) -> Evaluation:
        """What the fast path says, confirmed by the kind's replay. All formulas are smooth along each step."""

    @abstractmethod
    def _discretised_like(self, protocol: Protocol, scored: Evaluation) -> Discretisation:
        """On the steps of `protocol`, and about as exact as that which gave `scored`."""

    def estimate(
        self, protocol: Protocol, like: Evaluation, scoring: Scoring, members: Sequence[Member] | None = None
    ) -> Evaluation:
        smooth = protocol.cut_at(cuts_along(self.model, protocol).times)
        fast = self._on_the_steps_of(protocol, follow(self._discretised_like(smooth, like), smooth)[0])
        fast = replace(fast, misses=2 * fast.misses, replayed_conditions=tuple(fast.condition_values or ()))
        return with_conditions(fast, self.goals, fast.readings, self.tolerance)

    @abstractmethod
    def reversible_objective(self) -> float | None:
        """What is left of the objective when nothing is dissipated, if that is known."""

    def dissipation(self, scored: Evaluation) -> float:
        if not self.model.produces_entropy:  # an objective near 0 may be the ideal, so its unit stands beside it
            return abs(scored.objective) + 1e-4 * scored.cost_unit * finest_share(self.goals)
        if not self.problem.plain_objective:
            return abs(scored.objective)
        reversible = self.reversible_objective()
        if reversible is None:
            return (scored.entropy_production or 0) * scored.cost_unit
        return scored.objective - reversible
