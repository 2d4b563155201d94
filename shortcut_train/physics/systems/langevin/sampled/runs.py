"""The episodes of a scoring. Each runs with a time step and with its half, on the same random numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import SCORING_STREAM, SampleRequest, Samples
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.langevin.sampled.environment import LangevinEnvironment, Record
from shortcut_train.physics.systems.langevin.sampled.paths import REJECTED, BlowUp
from shortcut_train.physics.systems.langevin.sampled.start import Pool
from shortcut_train.physics.systems.langevin.sampled.time_step import agree

_CALL = 2048  # each task has its own pool of starts, so their scatter holds the error of a pool
DRAWN = 12  # episodes, whose trajectories are kept
MATTERS = 0.01  # of a value's spread over the episodes
_ROUGHLY = 1e-3  # of a reading that has no spread, such as an integral of the controls


@dataclass(frozen=True)
class Scored:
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
    pooled: bool  # whether its starts came from a pool
    doubts: tuple[str, ...]


@dataclass(frozen=True)
class Task:
    controller: Protocol | Rule
    seed: int
    first: int
    episodes: int
    halvings: int

    def run(self, environment: LangevinEnvironment) -> Scored | str:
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
        return Scored(
            np.vstack([table for table, _ in tables]),
            np.vstack([table for _, table in tables]),
            [samples for _, samples in pairs],
            [{name: float(values.mean()) for name, values in member.items()} for member in _joined(records)],
            (_of_all_members(environment, rough), _of_all_members(environment, records)),
            np.array([records[0].variables.min(axis=(0, 2)), records[0].variables.max(axis=(0, 2))]),
            np.array([history.mean(axis=2), history.var(axis=2)]),
            history[:, :-1, :DRAWN],
            np.concatenate([record.work[-1] for record in records]),
            environment.time_step,
            any(member.start.pooled for member in environment.members),
            self._doubts_about_the_start(environment, pool) if self.first == 0 else (),
        )

    def _doubts_about_the_start(self, environment: LangevinEnvironment, pool: Pool) -> tuple[str, ...]:
        time_step = environment.time_step / 2 ** (self.halvings + 1)
        return tuple(doubt for member in environment.members for doubt in member.start.doubts(pool, time_step))[:1]


def _joined(records: list[Record]) -> list[dict[str, Array]]:
    """Each member's readings in all these calls."""
    return [_concatenated(member) for member in zip(*(record.readings for record in records), strict=True)]


def _concatenated(readings: Sequence[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in readings]) for name in readings[0]}


def _of_all_members(environment: LangevinEnvironment, records: list[Record]) -> dict[str, Array]:
    weights = [member.weight for member in environment.members]
    members = _joined(records)
    return {name: np.dot(weights, [member[name] for member in members]) for name in members[0]}


@dataclass(frozen=True)
class Run:
    """All episodes, with learning's time step after so many `halvings`, and with half of that."""

    tasks: list[Scored]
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

    @property
    def errors(self) -> Array:
        """The standard errors of the cost and of the residual."""
        errors = self.fine.std(axis=0, ddof=1) / np.sqrt(len(self.fine))
        if len(self.tasks) > 1 and self.tasks[0].pooled:
            means = [task.fine.mean(axis=0) for task in self.tasks]
            return np.maximum(errors, np.std(means, axis=0, ddof=1) / len(means) ** 0.5)
        return errors

    @property
    def has_converged(self) -> bool:
        """The objective and the conditions must agree to their `errors`, and all else to a share of its spread."""
        rough = _concatenated([task.readings[0] for task in self.tasks])
        names = [name for name in self.readings if name != REJECTED]
        coarse, fine = (np.column_stack([table[name] for name in names]) for table in (rough, self.readings))
        allowed = fine.std(axis=0) * max(MATTERS, len(fine) ** -0.5) + _ROUGHLY * np.abs(fine.mean(axis=0))
        return agree(self.coarse, self.fine, self.errors) and agree(coarse, fine, allowed)
