"""Scoring a protocol or a rule on sampled Langevin equations."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.ensemble.members import RELEASED_WEIGHT
from shortcut_train.physics.control.exact.regimes import goals_for
from shortcut_train.physics.control.feedback.estimators import refuse_other_readings
from shortcut_train.physics.control.goals.quantities import with_exact_duration
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.coarseness import coarse_scoring, first_heavy_tail
from shortcut_train.physics.control.sampled.episodes import Sampler
from shortcut_train.physics.control.sampled.rare_events import too_rare
from shortcut_train.physics.control.sampled.rules import refuse_misfit, with_rule_columns
from shortcut_train.physics.control.sampled.summary import with_goals
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.resolution.intervals import Box, Interval, bounds_of
from shortcut_train.physics.systems.langevin.sampled.convergence import Convergence
from shortcut_train.physics.systems.langevin.sampled.environment import LangevinEnvironment, observables_of
from shortcut_train.physics.systems.langevin.sampled.rare_wells import doubts_about_rare_wells
from shortcut_train.physics.systems.langevin.sampled.runs import Run, Scored
from shortcut_train.physics.systems.langevin.sampled.tallies import doubts_about_exponentials

_BINS = 60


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
class PathScoring:
    environment: LangevinEnvironment
    seed: int
    episodes: int
    sampler: Sampler | None
    tolerance: float
    is_rough: bool = False

    def of_protocol(self, protocol: Protocol) -> Evaluation:
        run, doubts = self._converged(protocol)
        too_fast = self.environment.sampled(protocol).cuts.doubts
        scored = self._summary(run, (*too_fast, *doubts), protocol.times, "protocol")
        return replace(scored, violations=self.environment.space.violations(protocol))

    def of_rule(self, rule: Rule) -> Evaluation:
        refuse_misfit(self.environment, rule)
        refuse_other_readings(self.environment.estimator, len(self.environment.model.measured))
        run, doubts = self._converged(rule)
        parts = [part for task in run.tasks for part in task.parts]
        return with_rule_columns(self._summary(run, doubts, rule.times, "policy"), parts, self.environment.space.limits)

    def _converged(self, controller: Protocol | Rule) -> tuple[Run, tuple[str, ...]]:
        run, doubts = Convergence(self.environment, self.seed, self.episodes, self.sampler, self.is_rough).converged(
            controller
        )
        return run, (*doubts, *doubts_about_rare_wells(self.environment, controller, run))

    def _summary(self, run: Run, about_the_run: tuple[str, ...], times: Array, what: str) -> Evaluation:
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
        scored = with_goals(scored, goals, members, run.errors, self.tolerance, ("work", "heat"))
        costs = scored.objective + goals.unit * (fine[:, 0] - fine[:, 0].mean())
        doubts = (
            *scored.doubts,
            *tasks[0].doubts,
            *about_the_run,
            *doubts_about_exponentials(environment.members[0].paths.goals.quantities, run.readings),
            *too_rare(goals, run.readings, _ranges_of_readings(environment), self.tolerance),
            *coarse_scoring(costs, scored.objective_error, has_residual=fine.shape[1] > 1, what=what),
            *first_heavy_tail(fine[:, 0], fine[:, 1:]),
        )
        table = scored.members
        if table and RELEASED_WEIGHT not in table:
            table = table | {RELEASED_WEIGHT: np.array([paths.weight for paths in environment.members])}
        return replace(scored, work=scored.readings["work"], heat=scored.readings["heat"], doubts=doubts, members=table)

    def _trajectory(self, tasks: list[Scored], times: Array) -> dict[str, Array]:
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
