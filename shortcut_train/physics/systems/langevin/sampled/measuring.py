"""Sampled Langevin equations under a rule that runs for ever. They have no exact filter, so the plant is the paths."""

import contextlib
from functools import partial
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.environment import Finer, Loop, RunsAway
from shortcut_train.physics.control.feedback.estimators import estimator_for_readings
from shortcut_train.physics.control.feedback.hidden import Trajectories
from shortcut_train.physics.control.feedback.plant import Draws, HiddenPlant, ModelPlant, Totals, add
from shortcut_train.physics.control.feedback.system import MeasuredSystem
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.numerics.flows import HEAT
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.langevin.sampled.limits import check_moves
from shortcut_train.physics.systems.langevin.sampled.paths import LANES, BlowUp, Noise, Paths, Segments
from shortcut_train.physics.systems.langevin.sampled.start import Start
from shortcut_train.physics.systems.langevin.sampled.system import SampledLangevinSystem
from shortcut_train.physics.systems.langevin.sampled.thinnest import thinnest_feature
from shortcut_train.physics.systems.langevin.sampled.time_step import agree

_TRIED = (1024, 16)  # episodes and steps, by which a time step is judged
_LINES = 32  # states, through which the thinnest feature is looked for
_BIAS = 2e-3  # of the spread of a total over those steps
_MOST_MOVES = 2**10  # between two readings


def stationary_paths(system: SampledLangevinSystem) -> MeasuredSystem:
    build = partial(_loop, system.goals, system.model)
    return MeasuredSystem(system, system.goals, build, is_quantum=False, sentence=system.method.sentence)


def _loop(goals: ModelGoals, model: LangevinModel) -> Loop:
    check_moves(model)
    paths = Paths(model, goals)
    moves = _moves_of(paths)
    time_step = model.problem.duration / moves
    finer = Finer(
        lambda: ModelPlant(SampledPaths(paths, 2 * moves)),
        f"half the time step of {time_step:.3g}",
        "Give a shorter time_step",
    )
    plant = ModelPlant(SampledPaths(paths, moves, finer_noise=2))
    estimator = estimator_for_readings(model.problem, len(model.measured))
    return Loop(plant, estimator, lambda: HiddenPlant(SampledPaths(paths, 2 * moves)), finer)


def _moves_of(paths: Paths) -> int:
    """So many resolve the thinnest feature, and doubling them changes no total under controls that jump about."""
    model = paths.model
    duration = model.problem.duration
    if model.keys.time_step:
        return int(np.ceil(duration / model.keys.time_step * (1 - 1e-9)))
    episodes, steps = _TRIED
    widths = np.ptp(model.ranges.search_bounds, axis=0)
    kicks = np.random.default_rng(0).standard_normal((steps, episodes, len(widths)))
    protocols = (model.ranges.initial + kicks * widths / 16).clip(*model.ranges.bounds)

    def totals_with(moves: int, finer_noise: int) -> Array:
        sampled = SampledPaths(paths, moves, finer_noise)
        draws = Draws(np.random.default_rng(0))
        state = sampled.start(episodes, draws)
        totals: Totals = {}
        for controls in protocols:
            state, of_a_step = sampled.advanced(state, controls, 0, draws, all_books=False)
            add(totals, of_a_step)
        return np.column_stack([*totals.values(), *(state**2)])

    points = protocols[0, :_LINES]
    states = SampledPaths(paths, 1).start(episodes, Draws(np.random.default_rng(0))) / model.masses_at(points[:1])
    feature = thinnest_feature(model, states[:, :_LINES], points, np.array([states.min(axis=1), states.max(axis=1)]))
    moves = int(np.clip(np.ceil(duration / feature.time_step), 1, _MOST_MOVES))
    while moves < _MOST_MOVES:
        with contextlib.suppress(RunsAway):
            fine = totals_with(2 * moves, 1)
            if agree(totals_with(moves, 2), fine, _BIAS * fine.std(axis=0)):
                break
        moves *= 2
    return moves


class _DrawnNoise(Noise):
    """The kernel's normal numbers, taken from the `Draws` of a batch, so that its copies share them."""

    def __init__(self, draws: Draws, episodes: int) -> None:
        super().__init__(0)
        self._draws = draws
        self._episodes = episodes

    def draws(self, part: tuple[int, ...], shape: tuple[int, int, int], finer: int = 1) -> Array:
        blocks, moves, width = shape
        normal = self._draws.normal(self._episodes, moves, finer, width // LANES).sum(axis=2) / np.sqrt(finer)
        padded = normal[np.arange(blocks * LANES).clip(max=self._episodes - 1)]
        return (
            padded.reshape(blocks, LANES, moves, -1).transpose(0, 2, 3, 1).reshape(shape).astype(np.float32, order="C")
        )


class SampledPaths(Trajectories):
    """A state is (variables, episodes). With `finer_noise` 2, it shares its noise with twice the `moves`."""

    model: LangevinModel

    def __init__(self, paths: Paths, moves: int, finer_noise: int = 1) -> None:
        super().__init__(paths.goals)
        self._paths = paths
        self._segments = Segments.held(0, 0.0, 1.0, moves)
        self._finer_noise = finer_noise
        self._start = Start(paths, lambda: self.schedule.interval / moves)
        self.effort = max(1, moves * len(self.model.axes) / 16)

    def start(self, episodes: int, draws: Draws) -> Array:
        return draws.for_all_copies(self._start.rough(episodes // draws.copies, draws.rng).T).T

    def energy(self, state: Array, points: Array) -> Array:
        return self.model.energies(state, points)

    def mean(self, state: Array, observable: Any, points: Array) -> Array:
        return self.model.values_of([observable], state, points)[0]

    def advanced(self, state: Array, points: Array, step: int, draws: Draws, all_books: bool) -> tuple[Array, Totals]:
        """The heat is what the energy gains at fixed controls, less the work of any forces."""
        paths = self._paths
        episodes = len(points)
        blocks = paths.begin(state)
        try:
            paths.advance(blocks, points[:, None], self._segments, _DrawnNoise(draws, episodes), 0, self._finer_noise)
        except BlowUp as error:
            advice = "Confine it, give the controls wider bounds, or give a shorter time_step."
            raise RunsAway(f"The state runs away under this rule. {error} {advice}") from None
        after = paths.variables(blocks, episodes)
        totals = paths.totals_of(blocks, episodes)
        by_forces = totals.pop("work") - totals.pop("control_work")
        totals[HEAT] = self.energy(after, points) - self.energy(state, points) - by_forces
        angles = [index for index, axis in enumerate(self.model.axes) if axis.period]
        return after, totals | {"displacement": (after - state)[angles].sum(axis=0)}
