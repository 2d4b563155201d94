"""What a rule achieves in the closed loop, with the checks of that. Each episode or chain is one independent sample."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.environment import LoopEnvironment
from shortcut_train.physics.control.feedback.plant import Totals
from shortcut_train.physics.control.feedback.runs import Ran, Run, Span
from shortcut_train.physics.control.feedback.settling import Settling, drift_in, settling_of
from shortcut_train.physics.control.goals.of_models import HEAT_MEASUREMENT, INFORMATION
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.coarseness import coarse_scoring, first_heavy_tail
from shortcut_train.physics.control.sampled.episodes import SCORING_STREAM, Scoring
from shortcut_train.physics.control.sampled.summary import with_goals
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW
from shortcut_train.physics.problem.uncertain import members_of

TOLERANCE = 5e-3  # the usual one
READINGS_OF_AN_EPISODE = 100  # which a scoring spends on chains, for each episode that it is given
_BURN_INS = 4  # the length of a chain after its burn-in
_FEWEST_EPISODES = 64
_RECORDED = (100, 200)  # episodes, and steps of a chain
_MOST_FEATURES = 8  # that are recorded
_REPLAY_SHARE = 0.5  # of the scoring's effort
_FINER_SHARE = 0.1
_AGREES = 3.0  # standard errors, for the objective
_ALL_AGREE = 5.0  # for any of several quantities
_ROUNDING = 1e-7  # of a quantity's unit
_WEAK = 0.5  # of the objective: a replay that resolves no more than this is remarked on
_COARSE = 0.01  # of the objective: a change with the resolution that matters
_LEAST_INFORMATION = 1e-3  # nats
_PILOT, _MAIN, _HIDDEN, _FINER = range(4)  # streams


@dataclass(frozen=True)
class InformationBound:
    """W ≥ ΔF − k_B T × information from equilibrium, and a stationary power ≤ k_B T × information."""

    beta: float
    free_energy_change: float  # 0 in a stationary state


@dataclass(frozen=True)
class LoopScoring:
    environment: LoopEnvironment
    rule: Rule
    scoring: Scoring
    reported: tuple[str, ...]  # further quantities, which are None if they are not defined
    heats: tuple[str, ...] = ()
    bound: InformationBound | None = None

    def evaluation(self) -> Evaluation:
        """One replay in 370 is three standard errors off by chance. So a second round, on new numbers, decides."""
        scored = self._round(0, 1)
        return self._round(1, 2) if scored.disagreement else scored

    def _round(self, number: int, factor: int) -> Evaluation:
        episodes = factor * self._episodes
        ran = self._ran(replace(self._run(_MAIN, number, episodes), recorded=_RECORDED, all_books=True))
        quantities = self._quantities(ran.totals)
        scored = self._summary(ran, quantities)
        scored = replace(scored, impossible=self._beaten_bound(ran.totals))
        if self.environment.loop.finer:
            scored = self._with_grid_error(scored, episodes)
        return self._replayed(scored, ran, number) if self.environment.loop.hidden else scored

    # Running

    @cached_property
    def _settling(self) -> Settling | None:
        if not self.environment.stationary:
            return None
        pilot = Run(self.rule, (self.scoring.seed, SCORING_STREAM, _PILOT), 0, Span(0, 0), self.scoring.estimator)
        return settling_of(pilot, self.environment, self.scoring.sampler)

    @cached_property
    def _span(self) -> Span:
        settling = self._settling
        if not settling:
            return Span(0, len(self.rule.offset))
        return Span(settling.burn_in, settling.burn_in * (1 if settling.finding else _BURN_INS))

    @property
    def _episodes(self) -> int:
        if not self._settling:
            return self.scoring.episodes
        return max(_FEWEST_EPISODES, self.scoring.episodes * READINGS_OF_AN_EPISODE // sum(self._span))

    @property
    def _time(self) -> float:
        return self.environment.interval * self._span.steps

    def _run(self, stream: int, number: int, episodes: int) -> Run:
        seed = (self.scoring.seed, SCORING_STREAM, stream, number)
        return Run(self.rule, seed, episodes, self._span, self.scoring.estimator)

    def _ran(self, run: Run) -> Ran:
        return run.shared_out(self.environment, self.scoring.sampler)

    def _quantities(self, totals: Totals) -> Totals:
        return self.environment.plant.quantities(totals, self._time)

    # The figures

    def _summary(self, ran: Ran, quantities: Totals) -> Evaluation:
        goals = self.environment.goals
        means = {name: float(np.mean(values)) for name, values in quantities.items()}
        costs, residual = goals.contributions(quantities)
        errors = _error(np.column_stack([costs, residual]))
        scored = Evaluation(objective=np.nan, misses=(0.0,), trajectory=self._trajectory(ran))
        (member,) = members_of({})
        scored = with_goals(scored, goals, [(member, goals, means)], errors, TOLERANCE)
        own = ("power", "entropy_rate") if self._settling else ("work", "heat", "entropy_production")
        usual = goals.goals.quantities.available
        doubts = (
            *scored.doubts,
            *self._doubts_about_the_state(ran),
            *self._coarse(goals.unit * costs, scored, has_residual=residual.size > 0),
            *first_heavy_tail(costs, residual),
        )
        return replace(
            scored,
            **{name: means.get(name) for name in own if name in usual},  # type: ignore[arg-type]
            heats={name: means[name] for name in self.heats},
            quantities=scored.quantities | {name: means.get(name) for name in self.reported},  # type: ignore[arg-type]
            doubts=doubts,
        )

    def _coarse(self, objectives: Array, scored: Evaluation, *, has_residual: bool) -> Iterator[str]:
        for note in coarse_scoring(objectives, scored.objective_error, has_residual=has_residual, what="policy"):
            yield Doubt.COARSE_SCORING.note(**note.values | {"more": 50 * self.scoring.episodes})  # type: ignore[attr-defined]

    def _doubts_about_the_state(self, ran: Ran) -> Iterator[str]:
        settling = self._settling
        if settling and (finding := settling.finding or drift_in(ran, self._span, self.environment)):
            yield Doubt.NOT_STATIONARY.note(finding=finding)
        if find_doubts := self.environment.loop.doubts:
            yield from find_doubts({name: values.mean() / self._span.steps for name, values in ran.totals.items()})
        if INFORMATION in ran.totals:
            share = settling.correlation_time / self._span.steps if settling else 1.0
            nats = share * float(ran.totals[INFORMATION].mean())
            if nats < _LEAST_INFORMATION and not ran.totals[HEAT_MEASUREMENT].any():  # which may be the fuel
                within = "in a correlation time" if settling else "in all"
                yield Doubt.TELLS_NOTHING.note(nats=max(nats, 0), within=within)

    def _trajectory(self, ran: Ran) -> dict[str, Array]:
        """At each time a list over the first episodes. The controls' last row repeats, or is the final one."""
        record = ran.record
        assert record
        episodes, steps, _ = record.controls.shape
        final = (
            record.controls[:, -1] if self._settling else np.tile(self.environment.space.limits.final, (episodes, 1))
        )
        means = np.tile(ran.controls.mean(axis=0), (steps, 1)) if self._settling else ran.controls
        quantities = self.environment.plant.quantities(record.totals, self.environment.interval)
        slopes = self.environment.goals.slopes_at(self._means_for_slopes(ran))
        unit = abs(self.environment.cost_unit) * (self.environment.interval if self._settling else 1)
        costs = np.sum([unit * slope * quantities[name] for name, slope in slopes.items()], axis=0)
        columns = {
            "t": self.environment.interval * np.arange(steps + 1),
            "mean_controls": np.vstack([means, means[-1] if self._settling else final[0]]),
            "sample_cost": np.vstack([np.zeros(episodes), np.transpose(costs).cumsum(axis=0)]),
        }
        for index, values in enumerate(record.controls.T):
            columns[f"sample_control_{index}"] = np.vstack([values, final[:, index]])
        for name, seen in (("observation", record.features), ("reading", record.readings)):
            for index, values in enumerate(seen.T[:_MOST_FEATURES]):
                columns[f"sample_{name}_{index}"] = np.vstack([values, np.full(episodes, np.nan)])
        return columns

    def _means_for_slopes(self, ran: Ran) -> dict[str, float]:
        return {name: float(np.mean(values)) for name, values in self._quantities(ran.totals).items()}

    # The checks

    def _beaten_bound(self, totals: Totals) -> str | None:
        if not (self.bound and INFORMATION in totals):
            return None
        excess = self.bound.free_energy_change - totals["work"] - totals[INFORMATION] / self.bound.beta
        allowed = _ALL_AGREE * _error(excess) + TOLERANCE * np.abs(totals["work"]).mean() + _ROUNDING / self.bound.beta
        if excess.mean() <= allowed:
            return None
        return Doubt.INFORMATION_BOUND_BEATEN.note(excess=excess.mean() / (self._time if self._settling else 1))

    def _with_grid_error(self, scored: Evaluation, episodes: int) -> Evaluation:
        """The same episodes at both resolutions."""
        finer = self.environment.loop.finer
        assert finer
        count = max(_FEWEST_EPISODES // 2, int(_FINER_SHARE * episodes))
        run = self._run(_FINER, 0, count)
        if self._settling:  # a difference needs no long chains
            run = replace(run, span=Span(run.span.burn_in // 2, run.span.burn_in))

        def costs_on(run: Run) -> Array:
            quantities = self.environment.plant.quantities(
                self._ran(run).totals, self.environment.interval * run.span.steps
            )
            return self.environment.goals.contributions(quantities)[0]

        usual, fine = costs_on(run), costs_on(replace(run, plant="finer"))
        changes = abs(self.environment.cost_unit) * (fine - usual)
        change = abs(float(changes.mean()))
        matters = change > max(_COARSE * abs(scored.objective), scored.objective_error) + _AGREES * _error(changes)
        notes = [Doubt.COARSE_UNDER_FEEDBACK.note(finer=finer.what, change=change, cure=finer.cure)] if matters else []
        return replace(scored, grid_error=change, doubts=(*scored.doubts, *notes))

    def _replayed(self, scored: Evaluation, ran: Ran, number: int) -> Evaluation:
        """Against a simulation of the hidden system, whose controller sees only readings."""
        environment = self.environment
        goals = environment.goals
        cost = 1 + environment.plant_called("hidden").effort / environment.plant.effort
        episodes = max(_FEWEST_EPISODES, int((1 + number) * _REPLAY_SHARE * len(ran.squares) / cost))
        hidden = self._ran(replace(self._run(_HIDDEN, number, episodes), plant="hidden"))
        ours, theirs = (self._quantities(_without_entropies(totals)) for totals in (ran.totals, hidden.totals))
        # An event that is too rare to have occurred leaves no scatter, so a few events are allowed for.
        few_events = _AGREES / episodes * (1 / self._span.steps if self._settling else 1) + _ROUNDING

        def tolerance(first: Array, second: Array, unit: float, errors: float) -> float:
            return float(errors * np.hypot(_error(first), _error(second)) + few_events * unit)

        slopes = goals.slopes_at(self._means_for_slopes(ran))
        first, second = (
            sum(goals.unit * slope * side[name] for name, slope in slopes.items()) for side in (ours, theirs)
        )
        allowed = tolerance(np.asarray(first), np.asarray(second), abs(goals.unit), _AGREES)
        findings = [
            Doubt.HIDDEN_SYSTEM_DIFFERS.note(name=name, replayed=theirs[name].mean(), value=ours[name].mean())
            for name in goals.goals.quantities.available
            if name in ours and name in theirs
            if abs(ours[name].mean() - theirs[name].mean())
            > tolerance(ours[name], theirs[name], goals.goals.quantities.unit(name), _ALL_AGREE)
        ]
        is_weak = allowed > _WEAK * abs(scored.objective) > _AGREES * scored.objective_error
        notes = [Doubt.WEAK_REPLAY.note(tolerance=allowed, more=10 * self.scoring.episodes)] if is_weak else []
        return replace(
            scored,
            replay_error=abs(float(np.mean(first) - np.mean(second))),
            replay_tolerance=allowed,
            impossible=scored.impossible or next(iter(findings), None),
            doubts=(*scored.doubts, *notes),
        )


def _without_entropies(totals: Totals) -> Totals:
    """A hidden trajectory has no entropy. So of Σ only the baths' part is replayed, and nothing of the information."""
    nothing = np.zeros(len(totals["work"]))
    return totals | {INFORMATION: nothing, "entropy_production": -totals.get(ENTROPY_FLOW, nothing)}


def _error(values: Array) -> Array:
    return values.std(axis=0, ddof=1) / np.sqrt(len(values))
