"""The environment of sampled Langevin equations. The members of an ensemble run on the same random numbers."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.ensemble.members import where_possible
from shortcut_train.physics.control.ensemble.system import member_model
from shortcut_train.physics.control.environment import Environment, Exploration, Outcome
from shortcut_train.physics.control.exact.parts import Parts
from shortcut_train.physics.control.exact.regimes import goals_for, space_for
from shortcut_train.physics.control.feedback.estimators import Estimator, estimator_for_readings
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.model.cuts import cuts_for_all
from shortcut_train.physics.control.sampled.goals import SampledArrival, SampledGoals
from shortcut_train.physics.control.spaces.base import ControlSpace, detour
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.scope import shares_at_middles
from shortcut_train.physics.problem.uncertain import Member
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.langevin.sampled.limits import why_it_blows_up
from shortcut_train.physics.systems.langevin.sampled.paths import DRAWS_AT_ONCE, BlowUp, Noise, Paths, Segments
from shortcut_train.physics.systems.langevin.sampled.stability import room_to_instability
from shortcut_train.physics.systems.langevin.sampled.start import Pool, Start
from shortcut_train.physics.systems.langevin.sampled.tallies import needs_heat, readings_of_tallies
from shortcut_train.physics.systems.langevin.sampled.thinnest import Feature, thinnest_feature
from shortcut_train.physics.systems.langevin.sampled.time_step import choose_time_step

_EXPLORED = 3.0  # times the width of the search bounds, if the bounds are wider still
_STABLY_EXPLORED = 4.0  # times the room to an instability, beyond which a few episodes' costs would swamp all others
_PROBED = 1024  # episodes
_LINES = 32  # states, through which the thinnest feature is looked for before learning
_MOVES_IN_A_PART = 8  # of a ramp that is cut, at least
_LEARNING_POOL = Pool((0,), 8192)


@dataclass(frozen=True)
class Record:
    """One call's episodes in detail. In an ensemble, each episode of the first two fields is one member's."""

    variables: Array  # (rows + 1, variables, episodes), with velocities in place of momenta. `run` keeps only the end
    work: Array  # (rows + 1, episodes): so far
    readings: list[dict[str, Array]]  # of each member's quantities, each (episodes,)


@dataclass(frozen=True)
class Sampling:
    """How the episodes are run. The defaults are learning's."""

    time_step: float | None = None
    halvings: int = 0
    finer_noise: int = 1  # 2 if the noise is to be shared with a run that has one more halving
    retries: int = 3  # with a halved time step, where a trajectory blows up
    pool: Pool | None = _LEARNING_POOL  # none for a rough start
    records: list[Record] | None = None  # where to put one for each call
    starts: Array | None = None  # (variables, episodes), in place of samples of the initial state


@dataclass(frozen=True)
class MemberPaths:
    member: Member
    weight: float
    paths: Paths
    start: Start
    goals: SampledGoals


@dataclass
class _Batch:
    episodes: int
    rng: np.random.Generator
    noise: Noise
    starts: list[Array]
    states: list[Array]
    paid: Array | float = 0.0
    controls: Array | None = None  # of the step before
    history: list[Array] = field(default_factory=list)
    memory: Any = None  # the estimator's
    steps: int = 0  # that are done


class LangevinEnvironment(Environment):
    def __init__(self, model: LangevinModel, goals: ModelGoals, members: Sequence[Member]) -> None:
        self.model = model
        self.goals = SampledGoals(goals)
        self.sampling = Sampling()
        self.estimator = estimator_for_readings(model.problem, len(model.measured))
        self._learning = self
        self._stated = goals
        self.members = [self._paths_of(member) for member in members]
        self._use(None)
        self.exploration = _exploration(model, self.space)
        self.cost_unit = self.goals.unit

        self.per_episode = self.goals.slopes is not None
        fixes_a_mean = np.arange(len(self.goals.sizes)) < len(model.observables.wanted)
        self.arrival = SampledArrival(self.goals.one_sided, np.abs(np.where(fixes_a_mean, self.goals.sizes, 1)))
        self._last: list[Any] = [None]  # the key of the last batch, its noise and its starts
        self._chosen_step: float | None = model.keys.time_step

    def _paths_of(self, member: Member) -> MemberPaths:
        model = member_model(self.model, member)
        goals = goals_for(model) if member.values else self._stated
        paths = Paths(model, goals)
        start = Start(paths, lambda: self.time_step)
        return MemberPaths(member, member.weight, paths, start, SampledGoals(goals, self._stated))

    def with_members(self, members: Sequence[Member]) -> Self:
        """This environment for those of other `members` that make sense, with the same time step."""
        other = copy.copy(self)
        kept, built = where_possible(members, self._paths_of)
        other.members = [replace(paths, member=new, weight=new.weight) for new, paths in zip(kept, built, strict=True)]
        other._last = [None]
        return other

    def started_at(self, member: MemberPaths, states: Array) -> Self:
        """For that `member` alone, and for calls with one episode from each of the `states` (variables, episodes)."""
        other = self.sampled(starts=states)
        other.members = [member]
        other._last = [None]
        return other

    def seen_through(self, estimator: Estimator) -> Self:
        """For a rule that was trained on another problem, and keeps its own estimator."""
        other = copy.copy(self)
        other.estimator = estimator
        return other

    def _use(self, protocol: Protocol | None) -> None:
        self.space = space_for(self.model, protocol)
        steps = self.space.steps
        self.durations = steps.lengths
        self._segments = dict[tuple[Any, ...], Segments]()
        self._edges = np.append(0, steps.lengths.cumsum()) / steps.lengths.sum()
        self._middles = shares_at_middles(self._edges)[0]
        protocol = protocol or self.space.protocol(self.space.straight)
        self.cuts = cuts_for_all([member.paths.model for member in self.members], protocol)
        self._parts = Parts.of(steps.lengths, self.cuts.times / protocol.duration)

    def sampled(self, protocol: Protocol | None = None, **settings: Any) -> Self:
        """With other settings of `Sampling`, and on the steps of a `protocol`."""
        other = copy.copy(self)
        other.sampling = replace(self.sampling, **settings)
        if protocol:
            other._use(protocol)
        return other

    def calls_by_steps(self, calls: int) -> int:
        """How many of a protocol's scoring `calls` go step by step, and not through `run`.

        The first does, for the figures. All do for ramps, since `run` takes knots and a given protocol may jump.
        """
        return calls if self.space.steps.ramped else 1

    # The time step

    @property
    def time_step(self) -> float:
        """Learning's. It is found where episodes first run, so that a learner with actors compiles nothing."""
        learning = self._learning
        model = self.model
        problem = model.problem
        if learning._chosen_step is None:
            longest = problem.duration / problem.steps
            detours = [detour(learning.space, size * self.exploration.units) for size in (2, -2)]
            protocols = [learning.space.straight, *detours]
            if problem.measurements:  # a rule's controls jump back and forth, and then errors add up
                signs = (-1.0) ** np.arange(learning.space.steps.rows)[:, None]
                protocols.append(learning.space.project(learning.space.straight + 2 * signs * self.exploration.units))
            draws = (problem.steps + model.waiting_time / longest) * len(model.axes)
            comparisons = [partial(learning._compare, protocol) for protocol in protocols]
            learning._chosen_step = choose_time_step(comparisons, longest, draws, learning.first_feature.time_step)
        return learning._chosen_step

    @cached_property
    def first_feature(self) -> Feature:
        """The thinnest that trajectories from the start can reach, while the controls go straight to their end."""
        rng = np.random.default_rng(0)
        shares = np.linspace(0, 1, _LINES)
        found = []
        for member in self.members:
            model = member.paths.model
            ranges = model.ranges
            points = model.points.at(ranges.initial + shares[:, None] * (ranges.final - ranges.initial), shares)
            states = member.start.rough(_PROBED, rng) / model.masses_at(points[:1])
            visited = np.array([states.min(axis=1), states.max(axis=1)])
            found.append(thinnest_feature(model, states[:, :_LINES], points, visited))
        return min(found)

    def blown_up(self, cause: str) -> RunError:
        """The error for a trajectory that blows up though the time step was halved, with what would help."""
        return RunError(f"{cause} {why_it_blows_up(self.model, self.time_step, self._learning.first_feature)}")

    def _compare(self, protocol: Array, time_step: float) -> tuple[Array, Array]:
        """The cost, the residual, and the first two moments at the end and over the whole time."""
        records = list[Record]()
        found = []
        for halvings in (0, 1):
            settings: dict[str, Any] = {"halvings": halvings, "finer_noise": 2 - halvings, "retries": 0, "pool": None}
            other = self.sampled(time_step=time_step, records=records, **settings)
            end = Environment.run(other, np.tile(protocol, (_PROBED, 1, 1)), np.random.default_rng(0))
            off = records[-1].variables - records[0].variables.mean(axis=2, keepdims=True)
            found.append(np.vstack([end.cost, end.residual.T, off[-1], off[-1] ** 2, off.mean(0), (off**2).mean(0)]).T)
        return found[0], found[1]

    def _moves(self, time: float, halvings: int) -> int:
        return math.ceil(time / (self.sampling.time_step or self.time_step) * (1 - 1e-9)) * 2**halvings

    def _cut(self, first: int, last: int, offset: int, stretch: float, halvings: int) -> Segments:
        """The steps from `first` up to `last`, whose values are in the rows `offset` further on."""
        if (key := (first, last, offset, stretch, halvings, self.sampling.time_step)) not in self._segments:
            parts = []
            for step in range(first, last):
                moves = self._moves(stretch * self.durations[step], halvings)
                length = np.diff(self._edges)[step]
                if self.space.steps.ramped and moves:
                    for part, count in self._moves_in_parts(step, stretch, halvings):
                        parts.append(Segments.ramp(step + offset, self._edges[step], length, count, part))
                else:
                    parts.append(Segments.held(step + offset, self._middles[step], length, moves))
            self._segments[key] = Segments.join(parts)
        return self._segments[key]

    def _moves_in_parts(self, step: int, stretch: float, halvings: int) -> Iterator[tuple[tuple[float, float], int]]:
        """Where each part of a ramp begins and ends, and its moves. Even short parts gain from a shorter step."""
        time = stretch * self.durations[step]
        numbers = self._parts.of_step(step)
        least = math.ceil(_MOVES_IN_A_PART * math.sqrt(self._moves(time, 0))) if len(numbers) > 1 else 0
        for begin, end in zip(self._parts.begins[numbers], self._parts.ends[numbers], strict=True):
            yield (begin, end), max(self._moves(time * (end - begin), halvings), least * 2**halvings)

    def _retried(self, batch: _Batch, advance: Callable[[Paths, Array, int], None]) -> None:
        for member, state in zip(self.members, batch.states, strict=True):
            before = state.copy() if self.sampling.retries else state
            for tried in range(self.sampling.retries + 1):
                try:
                    advance(member.paths, state, self.sampling.halvings + tried)
                    break
                except BlowUp as error:
                    if not self.sampling.retries:
                        raise
                    if tried == self.sampling.retries:
                        raise self.blown_up(str(error)) from None
                    state[:] = before

    def _advance(self, batch: _Batch, values: Array, first: int, last: int, offset: int) -> None:
        values, stretch = self.space.steps.with_duration(values)
        stretch = 2.0 ** round(math.log2(stretch))  # so that episodes that are compared have as many moves

        def advance(paths: Paths, state: Array, halvings: int) -> None:
            segments = self._cut(first, last, offset, stretch, halvings)
            paths.advance(state, values, segments, batch.noise, first, self.sampling.finer_noise)

        self._retried(batch, advance)

    # Episodes

    def reset(self, episodes: int, rng: np.random.Generator) -> _Batch:
        key = int(rng.integers(2**63))
        pool = self.sampling.pool
        if self.sampling.starts is not None:
            self._last[:] = None, Noise(key), [self.sampling.starts]
        elif self._last[0] != (key, episodes, pool):
            draws = [(member.start, np.random.default_rng(key)) for member in self.members]
            starts = [
                start.sample(episodes, generator, pool) if pool else start.rough(episodes, generator)
                for start, generator in draws
            ]
            self._last[:] = (key, episodes, pool), Noise(key), starts
        _, noise, starts = self._last
        states = [member.paths.begin(start) for member, start in zip(self.members, starts, strict=True)]
        self._record(batch := _Batch(episodes, rng, noise, starts, states, memory=self.estimator.initial(episodes)))
        return batch

    def step(self, states: _Batch, controls: Array, step: int) -> tuple[_Batch, Array]:
        """A ramp's `controls` are its last knot, or both its knots."""
        knots = controls.reshape(states.episodes, -1, len(self.exploration.units))
        before = knots[:, 0] if knots.shape[1] == 2 or states.controls is None else states.controls
        self._advance(states, np.stack([before, knots[:, -1]], axis=1), step, step + 1, 1 - step)
        self._record(states)
        states.controls = knots[:, -1]
        states.memory = self.estimator.predicted(states.memory, states.controls, step)
        states.steps = step + 1
        paid = states.paid
        so_far = np.zeros(states.episodes)
        for member, state in zip(self.members, states.states, strict=True):
            if (slopes := member.goals.slopes) is not None:
                totals = member.paths.totals_of(state, states.episodes)
                so_far += sum(member.weight * slopes[name] * totals[name] for name in totals if slopes.get(name))
        states.paid = so_far
        return states, so_far - paid

    def run(self, protocols: Array, rng: np.random.Generator) -> Outcome:
        batch = self.reset(len(protocols), rng)
        draws = self._moves(self.durations[-1], 0) * len(self.model.axes) * len(protocols)
        rows = self.space.steps.rows
        stride = max(1, DRAWS_AT_ONCE // draws)
        for first in range(0, rows, stride):
            self._advance(batch, protocols, first, min(first + stride, rows), 0)
        return self.finish(batch)

    def finish(self, states: _Batch) -> Outcome:
        model = self.model
        wait = self.model.waiting_time
        finer = self.sampling.finer_noise
        self._retried(states, lambda paths, state, _: paths.hold(state, model.ranges.final, 1, 0, 0, states.noise))
        self._record(states, again=True)
        readings = [self._at_the_deadline(states, index) for index in range(len(self.members))]

        def waiting(paths: Paths, state: Array, halvings: int) -> None:
            time = paths.model.waiting_time
            paths.hold(state, model.ranges.final, 1, time, self._moves(time, halvings), states.noise, finer)

        if wait:
            self._retried(states, waiting)
        cost = np.zeros(states.episodes)
        residual = np.zeros((states.episodes, len(self.goals.numbers)))
        for member, state, read in zip(self.members, states.states, readings, strict=True):
            named = observables_of(member.paths.model, member.goals)
            read |= zip(named, self._values(member.paths, state, states.episodes, list(named.values())), strict=True)
            costs, residuals = member.goals.contributions(read)
            cost = cost + member.weight * costs
            residual = residual + member.weight * residuals
        if self.sampling.records is not None:
            history = np.array(states.history)
            self.sampling.records.append(Record(history[:, :-1], history[:, -1], readings))
        return Outcome(cost - states.paid, residual)

    def _at_the_deadline(self, batch: _Batch, index: int) -> dict[str, Array]:
        """Each episode's totals. The heat follows from the first law, and learning seldom needs it."""
        paths = self.members[index].paths
        start = batch.starts[index]
        state = batch.states[index]
        model = paths.model
        totals = paths.totals_of(state, batch.episodes)
        end = paths.variables(state, batch.episodes)
        totals["displacement"] = (end - start)[[n for n, axis in enumerate(model.axes) if axis.period]].sum(axis=0)
        heats = ["heat", *(model.baths.heat_names if len(model.axes) == 1 else ())]
        quantities = paths.goals.quantities
        is_read = self.sampling.records is not None or not set(heats).isdisjoint(self._stated.used)
        if is_read or needs_heat(quantities):
            change = model.energies(end, model.points.final) - model.energies(start, model.points.initial)
            totals |= dict.fromkeys(heats, change - totals["work"])
        totals |= readings_of_tallies(quantities, totals)
        for name, values in totals.items():
            if not np.isfinite(values.sum()):
                raise BlowUp(f"A trajectory comes to a state in which {name} is no finite number.")
        return totals

    def _values(self, paths: Paths, state: Array, episodes: int, formulas: list[Any]) -> Array:
        values = paths.model.values_of(formulas, paths.variables(state, episodes), paths.points(state, episodes))
        for formula, row in zip(formulas, values, strict=True):
            if not np.abs(row).max() < 1e100:
                cause = "is no finite number in a state that a trajectory came to"
                raise RunError(f"{formula.key} {cause}. Mend the formula.")
        return values

    def _record(self, batch: _Batch, *, again: bool = False) -> None:
        if self.sampling.records is None:
            return
        shares = (np.arange(batch.episodes) * (5**0.5 - 1) / 2 + 0.5) % 1
        owners = np.cumsum([member.weight for member in self.members[:-1]]).searchsorted(shares)
        rows = np.empty((len(self.model.variables) + 1, batch.episodes))
        for index, (paths, state) in enumerate(
            zip((member.paths for member in self.members), batch.states, strict=True)
        ):
            variables = paths.variables(state, batch.episodes) / paths.model.masses_at(
                paths.points(state, batch.episodes)
            )
            np.copyto(
                rows, np.vstack([variables, paths.totals_of(state, batch.episodes)["work"]]), where=owners == index
            )
        batch.history[len(batch.history) - again :] = [rows]

    def measure(self, states: _Batch, size: int | None = None) -> Array:
        paths = self.members[0].paths
        state = states.states[0]
        observables, noises = zip(*self.model.measured, strict=True)
        seen = self._values(paths, state, states.episodes, list(observables))
        for row, noise in zip(seen, noises, strict=True):
            row += noise(paths.points(state, states.episodes)) * states.rng.standard_normal(states.episodes)
        held = np.tile(self.model.ranges.initial, (states.episodes, 1)) if states.controls is None else states.controls
        states.memory = self.estimator.updated(states.memory, seen.T, held, states.steps)
        return self.estimator.features(states.memory, held)


def observables_of(model: LangevinModel, goals: SampledGoals) -> dict[str, Any]:
    """All whose final means the goals need, by their names as quantities."""
    names = [f"conditions[{number}]" for number in model.observables.wanted_means]
    return dict(zip(names, model.observables.conditioned, strict=True)) | dict(goals.goals.quantities.finals)


def _exploration(model: LangevinModel, space: ControlSpace) -> Exploration:
    limits = space.limits
    narrow = space.narrowed().limits
    widths = np.minimum(limits.high - limits.low, _EXPLORED * (narrow.high - narrow.low))
    stable = _STABLY_EXPLORED * room_to_instability(model)
    widths[: len(stable)] = np.minimum(widths[: len(stable)], stable)
    return Exploration(space.first_guess, widths / 20, widths, noise=_compiled_noise)


def _compiled_noise(seed: list[int], shape: tuple[int, ...]) -> Array:
    """Episodes are so cheap here that it pays to draw the exploration's numbers in a faster way."""
    from shortcut_train.physics.systems.langevin.sampled.normal import standard_normal  # which loads Numba

    return standard_normal(seed, shape)
