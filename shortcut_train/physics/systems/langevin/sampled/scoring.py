"""Scoring a protocol or a rule on sampled Langevin equations. Each episode runs with a time step and with its half."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.ensemble.members import RELEASED_WEIGHT
from shortcut_train.physics.control.goals.quantities import with_exact_duration
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.coarseness import coarse_scoring, first_heavy_tail
from shortcut_train.physics.control.sampled.episodes import SCORING_STREAM, Sampler, SampleRequest, Samples, run_tasks
from shortcut_train.physics.control.sampled.rules import refuse_misfit, with_rule_columns
from shortcut_train.physics.control.sampled.summary import with_goals
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.langevin.sampled.environment import LangevinEnvironment, Record
from shortcut_train.physics.systems.langevin.sampled.paths import BlowUp
from shortcut_train.physics.systems.langevin.sampled.start import Pool
from shortcut_train.physics.systems.langevin.sampled.time_step import agree

_TASKS = 20
_CALL = 2048  # each task has its own pool of starts, so their scatter holds the error of a pool
_MOST_HALVINGS = 4
_DRAWN = 12
_BINS = 60
_MATTERS = 0.01  # of a value's spread over the episodes


@dataclass(frozen=True)
class _Scored:
    """One task's episodes. The cost and the residual are side by side, (episodes, 1 + k)."""

    coarse: Array
    fine: Array
    parts: list[Samples]
    means: list[dict[str, float]]  # of each member's quantities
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
        records = list[Record]()
        coarse = environment.sampled(protocol, halvings=self.halvings, finer_noise=2, retries=0, pool=pool)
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
            _averaged([record.means for record in records], [len(call) for call in calls]),
            np.array([history.mean(axis=2), history.var(axis=2)]),
            history[:, :-1, :_DRAWN],
            np.concatenate([record.work[-1] for record in records]),
            environment.time_step,
            tuple(doubt for member in environment.members for doubt in member.start.doubts)[:1],
        )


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

    def of_protocol(self, protocol: Protocol) -> Evaluation:
        scored = self._summary(*self._converged(protocol), protocol.times, "protocol")
        return replace(scored, violations=self.environment.space.violations(protocol))

    def of_rule(self, rule: Rule) -> Evaluation:
        refuse_misfit(self.environment, rule)
        if (count := len(self.environment.model.measured)) != len(rule.scale):
            raise InputError(f"The policy takes {len(rule.scale)} measurements, and the problem has {count}.")
        tasks, halvings, first = self._converged(rule)
        parts = [part for task in tasks for part in task.parts]
        return with_rule_columns(
            self._summary(tasks, halvings, first, rule.times, "policy"), parts, self.environment.space.limits
        )

    def _converged(self, controller: Protocol | Rule) -> tuple[list[_Scored], int, Array | None]:
        """The time step is halved until that changes no mean by over its standard error.

        Returns the last run, its halvings, and the episodes with learning's time step unless those blew up.
        """
        size = max(2, -(-self.episodes // _TASKS))
        first = None
        for halvings in range(_MOST_HALVINGS + 1):
            tasks = [
                _Task(controller, self.seed, at, min(size, self.episodes - at), halvings)
                for at in range(0, self.episodes, size)
            ]
            found = run_tasks(tasks, self.environment, self.sampler)
            if len(good := [outcome for outcome in found if isinstance(outcome, _Scored)]) < len(found):
                if halvings == _MOST_HALVINGS:
                    raise BlowUp(next(outcome for outcome in found if isinstance(outcome, str)))
                continue
            coarse = np.vstack([task.coarse for task in good])
            fine = np.vstack([task.fine for task in good])
            first = first if halvings else coarse
            if agree(coarse, fine, self._errors(good)):
                break
        return good, halvings, first

    def _errors(self, tasks: list[_Scored]) -> Array:
        values = np.vstack([task.fine for task in tasks])
        errors = values.std(axis=0, ddof=1) / np.sqrt(len(values))
        if len(tasks) > 1 and any(member.start.pooled for member in self.environment.members):
            return np.maximum(
                errors, np.std([task.fine.mean(axis=0) for task in tasks], axis=0, ddof=1) / len(tasks) ** 0.5
            )
        return errors

    def _summary(self, tasks: list[_Scored], halvings: int, first: Array | None, times: Array, what: str) -> Evaluation:
        environment = self.environment
        goals = self.environment.goals
        sizes = [len(task.fine) for task in tasks]
        each = _averaged([task.means for task in tasks], sizes)
        each = [with_exact_duration(means, float(times[-1] - times[0])) for means in each]
        coarse = np.vstack([task.coarse for task in tasks])
        fine = np.vstack([task.fine for task in tasks])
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
            *self._doubts_about_the_time_step(tasks, halvings, first),
            *coarse_scoring(costs, scored.objective_error, has_residual=fine.shape[1] > 1, what=what),
            *first_heavy_tail(fine[:, 0], fine[:, 1:]),
        )
        table = scored.members
        if table and RELEASED_WEIGHT not in table:
            table = table | {RELEASED_WEIGHT: np.array([paths.weight for paths in environment.members])}
        return replace(scored, work=scored.readings["work"], heat=scored.readings["heat"], doubts=doubts, members=table)

    def _doubts_about_the_time_step(self, tasks: list[_Scored], halvings: int, first: Array | None) -> Iterator[str]:
        coarse = np.vstack([task.coarse for task in tasks])
        fine = np.vstack([task.fine for task in tasks])
        learning = tasks[0].time_step
        used = tasks[0].time_step / 2 ** (halvings + 1)
        if not agree(coarse, fine, self._errors(tasks)):
            yield Doubt.TIME_STEP_UNCONVERGED.note(used=used)
        elif first is None or not agree(first, fine, _MATTERS * fine.std(axis=0)):
            yield Doubt.LEARNING_STEP_TOO_LONG.note(learning=learning, used=used, advised=2 * used)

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
