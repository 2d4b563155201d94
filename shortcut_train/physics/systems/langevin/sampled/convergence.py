"""Finding a time step at which the figures of a scoring no longer depend on it."""

import math
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler, run_tasks
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.langevin.sampled.environment import LangevinEnvironment
from shortcut_train.physics.systems.langevin.sampled.limits import about_the_feature
from shortcut_train.physics.systems.langevin.sampled.runs import DRAWN, MATTERS, Run, Scored, Task
from shortcut_train.physics.systems.langevin.sampled.thinnest import Feature, thinnest_feature
from shortcut_train.physics.systems.langevin.sampled.time_step import agree

_TASKS = 20
_FEW_TASKS = 5
_MOST_HALVINGS = 4
# With a time step that a feature asks for, so many episodes may each take so many draws. That is a minute or two.
_MOST_EPISODES = 20_000
_MOST_DRAWS = 2**15
_MOST_REJECTED = 1e-3  # of the time
_LINES = 96  # along which the thinnest feature is looked for


@dataclass(frozen=True)
class Convergence:
    environment: LangevinEnvironment
    seed: int
    episodes: int
    sampler: Sampler | None
    is_rough: bool = False

    def converged(self, controller: Protocol | Rule) -> tuple[Run, tuple[str, ...]]:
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
                return run, (feature.doubt.note(**about_the_feature(self.environment.model, feature)),)
            most = min(most, needed + _MOST_HALVINGS)
            run = self._run(controller, needed)
        while run.halvings < most and (run.rejected > _MOST_REJECTED or not run.has_converged):
            run = self._run(controller, run.halvings + 1)
        used = run.time_step / 2
        if run.rejected > _MOST_REJECTED:
            return run, (Doubt.STUCK_IN_A_WALL.note(used=used, percent=100 * run.rejected),)
        if not run.has_converged:
            return run, (Doubt.TIME_STEP_UNCONVERGED.note(used=used),)
        if first.halvings or not agree(first.coarse, run.fine, MATTERS * run.fine.std(axis=0)):
            learning = run.tasks[0].time_step
            return run, (Doubt.LEARNING_STEP_TOO_LONG.note(learning=learning, used=used, advised=2 * used),)
        return run, ()

    def _run(self, controller: Protocol | Rule, least_halvings: int) -> Run:
        """With more halvings, if a trajectory blows up."""
        size = max(2, -(-self.episodes // (_FEW_TASKS if self.is_rough else _TASKS)))
        for halvings in range(least_halvings, max(least_halvings, _MOST_HALVINGS) + 1):
            tasks = [
                Task(controller, self.seed, at, min(size, self.episodes - at), halvings)
                for at in range(0, self.episodes, size)
            ]
            found = run_tasks(tasks, self.environment, self.sampler)
            good = [outcome for outcome in found if isinstance(outcome, Scored)]
            if len(good) == len(found):
                longest = min(good[0].time_step, float(np.diff(controller.times).max()))
                return Run(good, halvings, longest / 2**halvings)
        raise self.environment.blown_up(next(outcome for outcome in found if isinstance(outcome, str)))

    def _affordable_halvings(self, run: Run) -> int:
        """Beyond those of this `run`."""
        model = self.environment.model
        draws = len(model.axes) * (model.problem.duration + model.waiting_time) / run.time_step
        load = max(1, len(self.environment.members) * self.episodes / _MOST_EPISODES)
        return math.floor(math.log2(_MOST_DRAWS / (draws * load)))

    def _thinnest_feature(self, controller: Protocol | Rule, run: Run) -> Feature:
        """Near the states of a few trajectories, with the controls that they have then."""
        task = run.tasks[0]
        visited = np.array([task.visited for task in run.tasks])
        visited = np.array([visited[:, 0].min(axis=0), visited[:, 1].max(axis=0)])
        if isinstance(controller, Rule):
            kept = task.parts[0].kept
            assert kept is not None
            protocols = [self.environment.space.protocol(controls) for controls in kept.controls[:DRAWN]]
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
            found.append(thinnest_feature(model, states, points, _with_the_wait(model, visited)))
        return min(found)


def _with_the_wait(model: LangevinModel, visited: Array) -> Array:
    """The ranges (2, variables) that are `visited` by the deadline, widened to where a wait may lead."""
    states = model.typical_states(model.points.final) if model.waiting_time else None
    if states is None:
        return visited
    both = np.vstack([visited, states.T])
    return np.array([both.min(axis=0), both.max(axis=0)])
