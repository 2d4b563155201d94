"""Learning on noisy simulators: beside pycma at equal episodes, and beside the simulator's own time."""

import statistics
import time
from collections.abc import Iterator

import numpy as np

import shortcut_train as st
from benchmarks import pycma
from benchmarks.measure import Row, duration
from benchmarks.scaling import two_actors
from benchmarks.tasks import TASKS, Score, Task


def against_pycma(seeds: int) -> Iterator[Row]:
    for name, task in TASKS.items():
        problem = task.problem()
        ours = [task.score(st.train(problem, episodes=task.episodes, seed=seed).protocol) for seed in range(seeds)]
        theirs = [task.score(pycma.find(problem, task.episodes, seed, *task.evolution)) for seed in range(seeds)]
        yield Row(
            f"{name} after {task.episodes:,} episodes, against pycma",
            "; ".join(map(str, ours)),
            "; ".join(map(str, theirs)),
            _standing(task, ours, theirs),
            f"≤ {task.at_most:.5g}",
            all(score.cost <= task.at_most and task.arrives(score) for score in ours),
        )


def _standing(task: Task, ours: list[Score], theirs: list[Score]) -> str:
    """Arriving comes first, and then the mean cost, unless the scoring's error covers the difference."""
    lead = sum(map(task.arrives, ours)) - sum(map(task.arrives, theirs))
    if not lead:
        lead = statistics.mean(other.cost - own.cost for own, other in zip(ours, theirs, strict=True))
        if abs(lead) <= 2 * np.hypot(ours[0].error, theirs[0].error) / np.sqrt(len(ours)):
            return "level"
    return "ahead" if lead > 0 else "behind"


def overhead() -> list[Row]:
    task = TASKS["inertial_trap"]
    problem = task.problem()
    st.train(problem, episodes=1024)  # loads the libraries
    times = []
    for _ in range(5):  # in turns, so that a busy spell of the machine slows both
        began = time.process_time()
        protocol = st.train(problem, episodes=task.episodes).protocol
        trained = time.process_time()
        _simulate(problem, protocol, task.episodes)
        times.append((trained - began, time.process_time() - trained))
    ours, alone = np.median(times, axis=0)
    what = "A trial of inertial_trap with 10⁶ episodes, against the simulator alone in calls of 1,024"
    return [Row(what, duration(ours), duration(alone), f"{ours / alone:.2f} × as long", "≤ 1.5", ours <= 1.5 * alone)]


def _simulate(problem: st.SimulatorProblem, protocol: st.Protocol, episodes: int, call: int = 1024) -> None:
    simulator, rng, dt = problem.instance, np.random.default_rng(0), problem.duration / problem.steps
    rows = np.vstack([problem.control_ends[0], protocol.values, problem.control_ends[1]])
    initial, *steps, final = np.repeat(rows[:, None], call, axis=1)
    for _ in range(episodes // call):
        state = simulator.reset(initial, rng)
        for step, controls in enumerate(steps):
            state, _ = simulator.step(state, controls, step * dt, dt, rng)
        simulator.finish(state, final, rng)


def ising_actors() -> list[Row]:
    return [two_actors("ising_reversal", TASKS["ising_reversal"].file, 51_200, 1.8)]
