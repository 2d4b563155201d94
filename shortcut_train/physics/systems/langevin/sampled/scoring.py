"""Scoring a protocol or a rule on sampled Langevin equations. Each episode runs with a time step and with its half."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.ensemble.members import RELEASED_WEIGHT
from shortcut_train.physics.control.exact.regimes import goals_for
from shortcut_train.physics.control.goals.quantities import with_exact_duration
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.coarseness import coarse_scoring, first_heavy_tail
from shortcut_train.physics.control.sampled.episodes import SCORING_STREAM, Sampler, SampleRequest, Samples, run_tasks
from shortcut_train.physics.control.sampled.rare_events import too_rare
from shortcut_train.physics.control.sampled.rules import refuse_misfit, with_rule_columns
from shortcut_train.physics.control.sampled.summary import with_goals
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.resolution.intervals import Box, Interval, bounds_of
from shortcut_train.physics.systems.langevin.sampled.environment import LangevinEnvironment, Record, observables_of
from shortcut_train.physics.systems.langevin.sampled.limits import about_the_feature
from shortcut_train.physics.systems.langevin.sampled.paths import REJECTED, BlowUp
from shortcut_train.physics.systems.langevin.sampled.start import Pool
from shortcut_train.physics.systems.langevin.sampled.thinnest import Feature, thinnest_feature
from shortcut_train.physics.systems.langevin.sampled.time_step import MOST_DRAWS, agree

_TASKS = 20
_CALL = 2048  # each task has its own pool of starts, so their scatter holds the error of a pool
_MOST_HALVINGS = 4
_DRAWN = 12
_BINS = 60
_MATTERS = 0.01  # of a value's spread over the episodes
_ROUGHLY = 1e-3  # of a reading that has no spread, such as an integral of the controls
_MOST_EPISODES = 20_000  # that may each have MOST_DRAWS, with a time step that a feature asks for
_MOST_REJECTED = 1e-3  # of the time
_LINES = 96  # along which the thinnest feature is looked for


@dataclass(frozen=True)
class _Scored:
    """One task's episodes. The cost and the residual are side by side, (episodes, 1 + k)."""

    coarse: Array
    fine: Array
    parts: list[Samples]
    means: list[dict[str, float]]  # of each member's quantities
    readings: tuple[dict[str, Array], dict[str, Array]]  # each episode's, over all members: coarse, and then fine
    visited: Array  # (2, variables): the least and the greatest value of each
    moments: Array  # (2, rows + 1, variables + 1): the mean and the variance of each variable, and of the work so far
    drawn: Array  # (rows + 1, variables, a few episodes)
    work: Array  # (episodes,)
    time_step: float  # learning's
    doubts: tuple[str, ...]


@dataclass(frozen=True)
class _Task:
    controller: Protocol | Rule
    seed: int
    first: int
    episodes: int
    halvings: int

    def run(self, environment: LangevinEnvironment) -> _Scored | str:
        """Or else the message of a blow-up."""
        protocol = self.controller if isinstance(self.controller, Protocol) else None
        pool = Pool((self.seed, SCORING_STREAM, self.first), int(np.clip(self.episodes, 512, _CALL)))
        rough = list[Record]()
        records = list[Record]()
        coarse = environment.sampled(
            protocol, halvings=self.halvings, finer_noise=2, retries=0, pool=pool, records=rough
        )
        fine = coarse.sampled(halvings=self.halvings + 1, finer_noise=1, records=records)
        controller = (
            self.controller if isinstance(self.controller, Rule) else fine.space.steps.arguments_of(self.controller)
        )
        calls = np.array_split(self.first + np.arange(self.episodes), -(-self.episodes // _CALL))
        requests = [SampleRequest(controller, self.seed, int(call[0]), len(call), SCORING_STREAM) for call in calls]
        stepwise = len(requests) if protocol is None else fine.calls_by_steps(len(requests))
        try:
            pairs = [(request.run(coarse), request.run(fine)) for request in requests[:stepwise]]
            ends = [(request.outcome(coarse), request.outcome(fine)) for request in requests[stepwise:]]
        except BlowUp as error:
            return str(error)
        tables = [[np.column_stack([samples.costs, samples.residual]) for samples in pair] for pair in pairs]
        tables += [[np.column_stack([outcome.cost, outcome.residual]) for outcome in pair] for pair in ends]
        history = np.concatenate([records[0].variables, records[0].work[:, None]], axis=1)
        return _Scored(
            np.vstack([table for table, _ in tables]),
            np.vstack([table for _, table in tables]),
            [samples for _, samples in pairs],
            [{name: float(values.mean()) for name, values in member.items()} for member in _joined(records)],
            (_of_all_members(environment, rough), _of_all_members(environment, records)),
            np.array([records[0].variables.min(axis=(0, 2)), records[0].variables.max(axis=(0, 2))]),
            np.array([history.mean(axis=2), history.var(axis=2)]),
            history[:, :-1, :_DRAWN],
            np.concatenate([record.work[-1] for record in records]),
            environment.time_step,
            tuple(doubt for member in environment.members for doubt in member.start.doubts)[:1],
        )


def _joined(records: list[Record]) -> list[dict[str, Array]]:
    """Each member's readings in all these calls."""
    return [_concatenated(member) for member in zip(*(record.readings for record in records), strict=True)]


def _concatenated(readings: Sequence[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in readings]) for name in readings[0]}


def _of_all_members(environment: LangevinEnvironment, records: list[Record]) -> dict[str, Array]:
    weights = [member.weight for member in environment.members]
    members = _joined(records)
    return {name: np.dot(weights, [member[name] for member in members]) for name in members[0]}


def _averaged(means: list[list[dict[str, float]]], sizes: list[int]) -> list[dict[str, float]]:
    return [
        {name: float(np.average([values[name] for values in member], weights=sizes)) for name in member[0]}
        for member in zip(*means, strict=True)
    ]


def _pooled(moments: list[Array], sizes: list[int]) -> Array:
    means, variances = np.swapaxes(moments, 0, 1)
    mean = np.average(means, axis=0, weights=sizes)
    return np.array([mean, np.average(variances + (means - mean) ** 2, axis=0, weights=sizes)])


@dataclass(frozen=True)
class _Run:
    """All episodes, with learning's time step after so many `halvings`, and with half of that."""

    tasks: list[_Scored]
    halvings: int
    time_step: float  # the longer of the two

    @cached_property
    def coarse(self) -> Array:
        return np.vstack([task.coarse for task in self.tasks])

    @cached_property
    def fine(self) -> Array:
        return np.vstack([task.fine for task in self.tasks])

    @cached_property
    def readings(self) -> dict[str, Array]:
        return _concatenated([task.readings[1] for task in self.tasks])

    @property
    def rejected(self) -> float:
        """The share of the duration that rejected moves took."""
        return float(np.mean(self.readings.get(REJECTED, 0.0)))

    def has_converged(self, errors: Array) -> bool:
        """The objective and the conditions must agree to their `errors`, and all else to a share of its spread."""
        rough = _concatenated([task.readings[0] for task in self.tasks])
        names = [name for name in self.readings if name != REJECTED]
        coarse, fine = (np.column_stack([table[name] for name in names]) for table in (rough, self.readings))
        allowed = fine.std(axis=0) * max(_MATTERS, len(fine) ** -0.5) + _ROUGHLY * np.abs(fine.mean(axis=0))
        return agree(self.coarse, self.fine, errors) and agree(coarse, fine, allowed)


@dataclass(frozen=True)
class PathScoring:
    environment: LangevinEnvironment
    seed: int
    episodes: int
    sampler: Sampler | None
    tolerance: float

    def of_protocol(self, protocol: Protocol) -> Evaluation:
        run, doubts = self._converged(protocol)
        too_fast = self.environment.sampled(protocol).cuts.doubts
        scored = self._summary(run, (*too_fast, *doubts), protocol.times, "protocol")
        return replace(scored, violations=self.environment.space.violations(protocol))

    def of_rule(self, rule: Rule) -> Evaluation:
        refuse_misfit(self.environment, rule)
        if (count := len(self.environment.model.measured)) != len(rule.scale):
            raise InputError(f"The policy takes {len(rule.scale)} measurements, and the problem has {count}.")
        run, doubts = self._converged(rule)
        parts = [part for task in run.tasks for part in task.parts]
        return with_rule_columns(self._summary(run, doubts, rule.times, "policy"), parts, self.environment.space.limits)

    def _converged(self, controller: Protocol | Rule) -> tuple[_Run, tuple[str, ...]]:
        """The time step is made to resolve the thinnest feature, and halved until that changes no mean.

        Returns the last run, and the doubts about its time step.
        """
        first = run = self._run(controller, 0)
        feature = self._thinnest_feature(controller, run)
        most = _MOST_HALVINGS
        if feature.time_step < run.time_step:
            needed = run.halvings + math.ceil(math.log2(run.time_step / feature.time_step))
            most = run.halvings + self._affordable_halvings(run)
            if needed > most:
                return run, (Doubt.TOO_THIN_TO_SAMPLE.note(**about_the_feature(self.environment.model, feature)),)
            most = min(most, needed + _MOST_HALVINGS)
            run = self._run(controller, needed)
        while not (converged := run.has_converged(self._errors(run.tasks))) or run.rejected > _MOST_REJECTED:
            if run.halvings >= most:
                break
            run = self._run(controller, run.halvings + 1)
        used = run.time_step / 2
        if run.rejected > _MOST_REJECTED:
            return run, (Doubt.STUCK_IN_A_WALL.note(used=used, percent=100 * run.rejected),)
        if not converged:
            return run, (Doubt.TIME_STEP_UNCONVERGED.note(used=used),)
        if first.halvings or not agree(first.coarse, run.fine, _MATTERS * run.fine.std(axis=0)):
            learning = run.tasks[0].time_step
            return run, (Doubt.LEARNING_STEP_TOO_LONG.note(learning=learning, used=used, advised=2 * used),)
        return run, ()

    def _run(self, controller: Protocol | Rule, least_halvings: int) -> _Run:
        """With more halvings, if a trajectory blows up."""
        size = max(2, -(-self.episodes // _TASKS))
        for halvings in range(least_halvings, max(least_halvings, _MOST_HALVINGS) + 1):
            tasks = [
                _Task(controller, self.seed, at, min(size, self.episodes - at), halvings)
                for at in range(0, self.episodes, size)
            ]
            found = run_tasks(tasks, self.environment, self.sampler)
            good = [outcome for outcome in found if isinstance(outcome, _Scored)]
            if len(good) == len(found):
                longest = min(good[0].time_step, float(np.diff(controller.times).max()))
                return _Run(good, halvings, longest / 2**halvings)
        raise self.environment.blown_up(next(outcome for outcome in found if isinstance(outcome, str)))

    def _affordable_halvings(self, run: _Run) -> int:
        """Beyond those of this `run`."""
        model = self.environment.model
        draws = len(model.axes) * (model.problem.duration + model.waiting_time) / run.time_step
        load = max(1, len(self.environment.members) * self.episodes / _MOST_EPISODES)
        return math.floor(math.log2(MOST_DRAWS / (draws * load)))

    def _thinnest_feature(self, controller: Protocol | Rule, run: _Run) -> Feature:
        """Near the states of a few trajectories, with the controls that they have then."""
        task = run.tasks[0]
        visited = np.array([task.visited for task in run.tasks])
        visited = np.array([visited[:, 0].min(axis=0), visited[:, 1].max(axis=0)])
        if isinstance(controller, Rule):
            kept = task.parts[0].kept
            assert kept is not None
            protocols = [self.environment.space.protocol(controls) for controls in kept.controls[:_DRAWN]]
        else:
            protocols = [controller.cut_at(self.environment.sampled(controller).cuts.times)]
        lines = np.arange(_LINES)
        episodes = lines % task.drawn.shape[2]
        found = []
        for member in self.environment.members:
            model = member.paths.model
            clocked = [model.points.along(protocol) for protocol in protocols]
            steps = lines * len(clocked[0].values) // _LINES
            shares = (lines * (5**0.5 - 1) / 2 % 1)[:, None]
            firsts, lasts = (np.array([protocol.along(end) for protocol in clocked]) for end in (0, 1))
            chosen = (episodes % len(protocols), steps)
            points = (1 - shares) * firsts[chosen] + shares * lasts[chosen]
            points[-1] = model.points.final
            rows = controller.times.searchsorted(protocols[0].t_end[steps]).clip(max=len(controller.times) - 1)
            states = task.drawn[rows - len(controller.times), :, episodes].T
            found.append(thinnest_feature(model, states, points, visited))
        return min(found)

    def _errors(self, tasks: list[_Scored]) -> Array:
        values = np.vstack([task.fine for task in tasks])
        errors = values.std(axis=0, ddof=1) / np.sqrt(len(values))
        if len(tasks) > 1 and any(member.start.pooled for member in self.environment.members):
            return np.maximum(
                errors, np.std([task.fine.mean(axis=0) for task in tasks], axis=0, ddof=1) / len(tasks) ** 0.5
            )
        return errors

    def _summary(self, run: _Run, about_the_step: tuple[str, ...], times: Array, what: str) -> Evaluation:
        tasks = run.tasks
        environment = self.environment
        goals = self.environment.goals
        sizes = [len(task.fine) for task in tasks]
        each = _averaged([task.means for task in tasks], sizes)
        each = [with_exact_duration(means, float(times[-1] - times[0])) for means in each]
        coarse = run.coarse
        fine = run.fine
        scored = Evaluation(
            objective=np.nan,
            grid_error=abs(goals.unit * float(np.mean(fine[:, 0] - coarse[:, 0]))),
            misses=(0.0,),
            trajectory=self._trajectory(tasks, times),
        )
        members = [(paths.member, paths.goals, means) for paths, means in zip(environment.members, each, strict=True)]
        scored = with_goals(scored, goals, members, self._errors(tasks), self.tolerance, ("work", "heat"))
        costs = scored.objective + goals.unit * (fine[:, 0] - fine[:, 0].mean())
        doubts = (
            *scored.doubts,
            *tasks[0].doubts,
            *about_the_step,
            *too_rare(goals, run.readings, _ranges_of_readings(environment), self.tolerance),
            *coarse_scoring(costs, scored.objective_error, has_residual=fine.shape[1] > 1, what=what),
            *first_heavy_tail(fine[:, 0], fine[:, 1:]),
        )
        table = scored.members
        if table and RELEASED_WEIGHT not in table:
            table = table | {RELEASED_WEIGHT: np.array([paths.weight for paths in environment.members])}
        return replace(scored, work=scored.readings["work"], heat=scored.readings["heat"], doubts=doubts, members=table)

    def _trajectory(self, tasks: list[_Scored], times: Array) -> dict[str, Array]:
        rows = np.r_[0, 1 - len(times) : 0]  # without the first step of ramps, which takes no time
        means, variances = _pooled([task.moments for task in tasks], [len(task.fine) for task in tasks])[:, rows]
        columns = {"t": times, "work": means[:, -1]}
        for index, name in enumerate(self.environment.model.variables):
            columns[f"{name}_mean"] = means[:, index]
            columns[f"{name}_spread"] = np.sqrt(variances[:, index])
            columns[f"{name}_samples"] = tasks[0].drawn[rows, index]
        work = np.concatenate([task.work for task in tasks])
        with contextlib.suppress(ValueError):  # there is no histogram of works that differ only by rounding errors
            counts, edges = np.histogram(work, _BINS, tuple(np.quantile(work, [5e-4, 1 - 5e-4])))
            for name, last in {"work_bins": edges, "work_density": counts / (len(work) * np.diff(edges))}.items():
                columns[name] = np.vstack([np.full((len(times) - 1, len(last)), np.nan), last])
        return columns


def _ranges_of_readings(environment: LangevinEnvironment) -> dict[str, tuple[float, float]]:
    """For each reading of an observable, the values that it may take; or else some of their usual size."""
    model = environment.model
    quantities = goals_for(model).quantities
    anything = dict.fromkeys(model.variables, Interval(np.array([-np.inf]), np.array([np.inf])))
    box: Box = {**model.problem.scope.constants, **model.problem.scope.named(model.points.final), **anything}
    ranges = {}
    for name, observable in observables_of(model, environment.goals).items():
        ends = np.ravel(bounds_of(observable.formula, box)).astype(float)
        if not observable.names.isdisjoint(model.variables):
            size = float(model.scales_of([observable], np.zeros(1)).size[0])
            ranges[name] = (ends[0], ends[1]) if np.isfinite(ends).all() else (-size, size)
    for name, integral in quantities.integrals.items():
        if integral.observable is not None and not integral.observable.names.isdisjoint(model.variables):
            ranges[name] = (-quantities.unit(name), quantities.unit(name))
    return ranges
