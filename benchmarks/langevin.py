"""Langevin equations: the compiled integrator beside NumPy simulators, and the linear solver beside a qubit's trial."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import shortcut_train as st
from benchmarks.measure import PROBLEMS, Row, duration, timed, timed_in_turn
from benchmarks.tasks import GALLERY
from shortcut_train.physics.systems.catalogue import model_of, system_of
from shortcut_train.physics.systems.langevin.sampled.paths import Noise

_EPISODES = 5 * 10**6
_PAIRS = {"fast_erasure": (0.02, 4), "swimmer": (0.005, 3)}  # the Python simulator's longest move, and the target


def _trial(file: Path, episodes: int) -> float:
    """CPU time in a new process, so that it compiles. The libraries that every trial loads are not counted."""
    code = (
        "import sys, time, shortcut_train as st; st.train('classical', episodes=512); began = time.process_time(); "
        f"st.train(sys.argv[1], episodes={episodes}); print(time.process_time() - began)"
    )
    return float(subprocess.check_output([sys.executable, "-c", code, file]))


def against_simulators() -> Iterator[Row]:
    for name, (time_step, least) in _PAIRS.items():
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, f"{name}.toml")
            file.write_text(f"time_step = {time_step}\n{(GALLERY / file.name).read_text()}")
            ours, theirs = _trial(file, _EPISODES), _trial(GALLERY / f"{name}.py", _EPISODES)
            move, draws = _move_and_its_draws(st.load_problem(file))
        what = f"A trial of {name}.toml with 5 × 10⁶ episodes, against {name}.py at the same time step"
        yield Row(
            what,
            duration(ours),
            duration(theirs),
            f"{theirs / ours:.1f} × faster",
            f"≥ {least}",
            theirs >= least * ours,
        )
        what = f"One move of an episode of {name}.toml, against drawing its random numbers"
        yield Row(what, f"{1e9 * move:.1f} ns", f"{1e9 * draws:.1f} ns", f"{move / draws:.2f} × the time")


def _move_and_its_draws(problem: st.Problem, episodes: int = 1280, moves: int = 256) -> tuple[float, float]:
    environment = system_of(problem).environment()
    paths, state = environment.members[0].paths, environment.reset(episodes, np.random.default_rng(0)).states[0]

    def hold(noise: Noise) -> None:
        paths.hold(state, model_of(problem).ranges.final, 1, moves * environment.time_step, moves, noise)

    kept, fresh = timed(partial(hold, Noise(0)), 21), timed(lambda: hold(Noise(time.time_ns())), 21)
    return kept / (episodes * moves), (fresh - kept) / (episodes * moves)


def _chain(count: int) -> str:
    """Beads on anharmonic springs, pulled at one end."""
    stretches = ["x0", *(f"(x{n} - x{n - 1})" for n in range(1, count))]
    springs = " + ".join(f"{one}^2 / 2 + {one}^4 / 4" for one in stretches)
    return (
        'kind = "langevin"\nbeta = 1\nduration = 1\ntarget = "free"\nminimize = "work"\ntime_step = 0.01\n'
        f'potential = "{springs} + (x{count - 1} - c)^2 / 2"\n'
        "controls.c = { initial = 0, final = 2, bounds = [-5, 5] }\n"
    ) + "".join(f"coordinates.x{n} = {{}}\n" for n in range(count))


def chains() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for count in (40, 4):
            Path(folder, f"{count}.toml").write_text(_chain(count))
        many, few = (_trial(Path(folder, f"{count}.toml"), 102_400) for count in (40, 4))
    what = "A trial of a sampled chain of 40 coordinates, against one of 4"
    yield Row(what, duration(many), duration(few), f"{many / few:.1f} × the time", "≤ 12", many <= 12 * few)


def linear() -> Iterator[Row]:
    problems = [
        "coherent",
        PROBLEMS / "inertial_shortcut.toml",
        st.load_problem(PROBLEMS / "inertial_trap.toml", steps=20),
    ]
    for problem in problems:
        st.train(problem, episodes=512)
    qubit, *times = timed_in_turn([partial(st.train, problem) for problem in problems], 5)
    for name, seconds in zip(("inertial_shortcut", "inertial_trap"), times, strict=True):
        what = f"A trial of {name}.toml, against a `coherent` trial, both on 20 steps"
        yield Row(
            what, duration(seconds), duration(qubit), f"{seconds / qubit:.1f} × the time", "≤ 3", seconds <= 3 * qubit
        )
