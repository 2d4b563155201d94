"""Langevin equations that are sampled, and the checks that they share with linear ones."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.exact.checks import check_free_duration, check_names, places_within_bounds
from shortcut_train.physics.control.exact.regimes import columns_for, goals_for
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.method import Method
from shortcut_train.physics.control.model.cuts import Cuts, cuts_for_all
from shortcut_train.physics.control.program import Program
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler, Scoring
from shortcut_train.physics.control.sampled.rules import check_rule_possible
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.score import Score
from shortcut_train.physics.control.theory import FindLimit, Theory
from shortcut_train.physics.problem.features import Feature, refusal
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.uncertain import Member, members_of
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.langevin.sampled.checks import check_continuous, check_friction
from shortcut_train.physics.systems.langevin.sampled.environment import LangevinEnvironment
from shortcut_train.physics.systems.langevin.sampled.limits import check_moves
from shortcut_train.physics.systems.langevin.sampled.scoring import PathScoring
from shortcut_train.physics.systems.phase_space.model import PhaseSpaceModel

_MOST_SCORED = 200_000  # episodes
_TOLERANCE = 5e-3  # the usual one
_TRIED = 32  # typical states, at which the formulas must be finite
_WHEN_SAMPLED = {Feature.CYCLE: "a cycle's periodic state could only be found by running many periods for each episode"}
_WITH_A_TIMED_OBSERVABLE = {
    Feature.FREE_DURATION: "has the time or the duration, and the duration is free. Move that into an `integral`."
}


def no_steady_state(model: PhaseSpaceModel, end: str) -> BadKey:
    cure = ", or give an initial_state" if end == "initial" else ', or set target = "free"'
    if not isinstance(model, LangevinModel):
        return BadKey("baths", f"are all off at the {end} controls, and differ, so there is no steady state.")
    if model.baths.has_forces or model.baths.gibbs_beta(model.points.initial) is None:
        cause = "with the forces and the friction it leaves the system unstable"
    else:
        lines = model.landscape(model.points.initial if end == "initial" else model.points.final).lines()
        loose = [name for name, line in zip(model.keys.coordinates, lines, strict=True) if line is None]
        cause = f"it does not confine {loose[0] if loose else 'every combination of the coordinates'}"
    return BadKey(
        "potential",
        f"has no steady state at the {end} controls: {cause}. Add a confining term or a `domain`, give an angle its "
        f"`period`, or change the {end} controls{cure}.",
    )


def check_langevin(model: LangevinModel, goals: ModelGoals) -> None:
    check_names(goals, [])
    places = places_within_bounds(model)
    for axis in model.axes:
        if not axis.friction_varies:
            axis.friction(places)  # computing a formula refuses values that it may not have
        axis.beta(places)
        if axis.mass:
            axis.mass(places)
    for _, noise in model.measured:
        noise(places)
    if model.keys.wait and not (model.observables.wanted_means or goals.quantities.finals):
        raise BadKey("wait", "changes nothing: only `final` quantities and conditions are read after it. Remove it.")
    for key, formula in model.observables.by_key.items():
        if formula.timed and (reason := refusal(model.problem, _WITH_A_TIMED_OBSERVABLE)):
            raise BadKey(key, reason)
    typical = model.typical_start
    if typical is None and model.why_not_linear:
        raise no_steady_state(model, "initial")
    states = np.ones((len(model.variables), 1)) if typical is None else typical[:, :_TRIED]
    formulas = [model.energy, *(axis.force for axis in model.axes)]
    for formula, values in zip(formulas, model.values_of(formulas, states[..., None], places), strict=True):
        if not (finite := np.isfinite(values).all(axis=0)).all():
            where = ", ".join(
                f"{n} = {v:.6g}" for n, v in zip(model.problem.controls, places[finite.argmin()], strict=False)
            )
            raise BadKey(formula.key, f"is no finite number at {where}. Mend the formula, or narrow the bounds.")
    for index, axis in enumerate(model.axes):
        if axis.length:
            _check_periodic(model, index, states, places)
        if axis.friction_varies:
            check_friction(model, axis, places)
    check_continuous(model, states, places)


def _check_periodic(model: LangevinModel, index: int, states: Array, places: Array) -> None:
    axis = model.axes[index]
    around = np.repeat(states[:, :1], 65, axis=1)
    around[index] = (axis.length or 0) * (0.5 - 1e-9) * np.linspace(-1, 1, 65)
    potential = model.values_of([model.energy], around[..., None], places)[0] * model.beta_scale
    if (step := np.abs(potential[-1] - potential[0]).max()) > 1e-3 * np.ptp(potential, axis=0).max() + 1e-9:
        cause = f"changes by {step:.3g} k_B T over a period of {axis.name}. Make it periodic: a tilt is a `force`."
        raise BadKey("potential", cause)


def _about_the_order(model: LangevinModel) -> str:
    """A further sentence, if the integrator has lost its weak order 2."""
    causes = [f"at the walls of {axis.name}" for axis in model.axes if axis.walls]
    for axis in model.axes:
        if axis.friction_varies and not axis.friction.formula.is_smooth_in(list(model.keys.coordinates)):
            causes.append(f"at the corners in the friction of {axis.name}")
    return f" Its weak order falls from 2 to 1 {causes[0]}." if causes else ""


class SampledLangevinSystem:
    """A `System` that is learned as a simulator is. With uncertain parameters, it holds the members itself."""

    def __init__(self, model: LangevinModel) -> None:
        self.model = model
        self.problem = model.problem
        self.goals = goals_for(model)

    @property
    def method(self) -> Method:
        sentence = f"Its trajectories are sampled by a compiled integrator, since {self.model.why_sampled}."
        return Method(
            sampled=True,
            refinable=False,
            tolerance=_TOLERANCE,
            sentence=sentence + _about_the_order(self.model),
            cuts_in_time=self._cuts_in_time if self.model.points.timed else None,
            most_scoring_episodes=_MOST_SCORED,
            check_observed=self._check_observed,
            find_estimator=lambda: self._environment.estimator,
        )

    def _cuts_in_time(self, protocol: Protocol) -> Cuts:
        return cuts_for_all([member.paths.model for member in self._environment.members], protocol)

    @classmethod
    def watching(cls, model: LangevinModel) -> Self:
        """A linear problem under feedback."""
        cls(model)._check_observed()
        return cls(model.problem.with_keys({("sampled",): True}).cached(LangevinModel))

    def check(self) -> None:
        model = self.model
        problem = model.problem
        cause = refusal(problem, _WHEN_SAMPLED)
        if not problem.free_target:
            cause = "samples cannot show that a whole distribution is met"
        if cause:
            raise BadKey(
                "target",
                f'is "{problem.target}", but this model is sampled, since {model.why_sampled}, and {cause}. Set '
                'target = "free", with [[conditions]] on final means. '
                'One overdamped coordinate can be kind = "particle".',
            )
        check_langevin(model, self.goals)
        if (typical := model.typical_start) is None:
            raise no_steady_state(model, "initial")
        check_free_duration(model, lambda point: model.energies(typical, point), lambda point: typical)

    def _check_observed(self) -> None:
        model = self.model
        if not model.problem.measurements:
            raise InputError('Feedback needs to know what is measured. Add [[measurements]], with observable = "…".')
        check_rule_possible(self.problem)

    @property
    def columns(self) -> Columns:
        return replace(columns_for(self.goals, "work"), sampled=True, variables=self.model.variables)

    @cached_property
    def _environment(self) -> LangevinEnvironment:
        check_moves(self.model)
        return LangevinEnvironment(self.model, self.goals, members_of(self.problem.uncertain))

    def environment(self) -> LangevinEnvironment:
        return self._environment

    def program(self) -> Program:
        raise NotImplementedError

    def probe(self, sampler: Sampler | None, *, observed: bool) -> None:
        return None

    def deliverable(self, values: Array) -> Array:
        return values

    def score(self, controller: Protocol | Rule, scoring: Scoring) -> Score:
        environment = self._environment.seen_through(scoring.estimator) if scoring.estimator else self._environment
        paths = PathScoring(environment, scoring.seed, scoring.episodes, scoring.sampler, _TOLERANCE)
        if isinstance(controller, Rule):
            return Score(paths.of_rule(controller))
        return Score(paths.of_protocol(controller.fitted_to(self.problem)))

    def estimate(
        self, protocol: Protocol, like: Evaluation, scoring: Scoring, members: Sequence[Member] | None = None
    ) -> Evaluation:
        environment = self._environment.with_members(members) if members else self._environment
        sampler = None if members else scoring.sampler  # whose actors hold the stated members
        return PathScoring(
            environment, scoring.seed, scoring.episodes, sampler, _TOLERANCE, scoring.is_rough
        ).of_protocol(protocol)

    def theory(self, find_limit: FindLimit = "never") -> Theory:
        return Theory(reachable=None if self.problem.conditions else True)

    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, Any]:
        raise InputError("Langevin equations are classical, and have no matrices for QuTiP.")
