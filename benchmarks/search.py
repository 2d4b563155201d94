"""Refinement's search: how often it finds the best, how it keeps a time limit, and what actors and learning change."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import shortcut_train as st
from benchmarks import landscapes
from benchmarks.gallery import entries
from benchmarks.measure import PROBLEMS, Row, duration, timed
from benchmarks.release import RELEASE, ROOT, released_code, timed_command
from shortcut_train.physics.systems.catalogue import system_of

# For each number, the least cost of a search of 200 to 500 starts and of all shorter ones, those of a2ad8c8 included.
_BEST_KNOWN = Path(__file__).with_name("landscapes_best.json")
_NEAR = 0.002
_LIMIT = 20
_MINUTE = 60


def _runs(numbers: list[str], options: dict, code: Path) -> list[dict]:
    command = [sys.executable, "-P", landscapes.__file__, *numbers, "--seeds", "0", "1", "2", "--options"]
    printed = subprocess.check_output([*command, json.dumps(options)], env=os.environ | {"PYTHONPATH": str(code)})
    return [json.loads(line) for line in printed.splitlines()]


def drawn_problems() -> Iterator[Row]:
    """In CPU time, and side by side, so that a busy spell of the machine slows both alike."""
    best = {int(number): cost for number, cost in json.loads(_BEST_KNOWN.read_text()).items()}
    with released_code() as release, ThreadPoolExecutor(2) as pool:
        both = list(pool.map(partial(_runs, list(map(str, best)), {}), (ROOT, release)))
    reached = [[run for run in runs if run["status"] == "reached"] for runs in both]
    for run in reached[0] + reached[1]:
        best[run["number"]] = min(best[run["number"]], run["cost"])
    count = len(both[0])
    ours, theirs = (
        sum(run["cost"] - best[run["number"]] <= _NEAR * abs(best[run["number"]]) for run in runs) for runs in reached
    )
    what = (
        f"Runs within 0.2 % of the best, on {len(best)} drawn problems and three seeds, against the release {RELEASE}"
    )
    yield Row(what, f"{ours} of {count}", f"{theirs} of {count}", f"{ours / count:.1%}", "≥ 95 %", ours >= 0.95 * count)
    new, old = (sum(run["seconds"] for run in runs) for runs in both)
    yield Row("Their time in all", duration(new), duration(old), f"{new / old:.2f}", "≤ 1", new <= old)


def slow_problems() -> Iterator[Row]:
    """Whole commands."""
    for name in ("slow_ensemble", "slow_motor"):
        (row,), _, seconds = timed_command(ROOT, "train", str(PROBLEMS / f"{name}.toml"), "--time-limit", str(_LIMIT))
        met = row["replay_error"] is not None and seconds <= 1.5 * _LIMIT
        yield Row(
            f"{name} with a time limit", duration(seconds), f"{_LIMIT} s", f"{seconds / _LIMIT:.2f}", "≤ 1.5", met
        )
    *_, whole = timed_command(ROOT, "train", str(PROBLEMS / "slow_ensemble.toml"))
    *_, qubit = timed_command(ROOT, "train", "coherent")
    what = "slow_ensemble without one, against `train coherent`"
    yield Row(what, duration(whole), duration(qubit), f"{whole / qubit:.1f}", "≤ 10", whole <= 10 * qubit)


def two_actors() -> Iterator[Row]:
    problem = PROBLEMS / "refrigerator.toml"
    st.train(problem, episodes=0, starts=5)
    starts = round(1.3 * 200 * _MINUTE / timed(lambda: st.train(problem, episodes=0, starts=200)))
    train = ["train", str(problem), "--episodes", "0", "--starts", str(starts), "--actors"]
    ((one,), _, one_whole), ((two,), _, two_whole) = (timed_command(ROOT, *train, actors) for actors in "12")
    if (one["objective"], one["start"]) != (two["objective"], two["start"]):
        raise SystemExit(f"The actors changed the result: {one} and {two}.")
    ratio = one["seconds"] / two["seconds"]
    yield Row(
        f"The refrigerator's trial with {starts:,} starts, on two actors against one",
        f"{duration(two['seconds'])}; the command {duration(two_whole)}",
        f"{duration(one['seconds'])}; {duration(one_whole)}",
        f"{ratio:.2f} × faster; {one_whole / two_whole:.2f}",
        "≥ 1.6",
        ratio >= 1.6,
    )


def learning_first() -> Iterator[Row]:
    """Each known model of the gallery with the defaults, against `--episodes 0`: until the results are printed."""
    loading = "import numpy, time; began = time.perf_counter(); import torch; print(time.perf_counter() - began)"
    torch = float(np.median([float(subprocess.check_output([sys.executable, "-c", loading])) for _ in range(3)]))
    with tempfile.TemporaryDirectory() as folder:
        for entry in entries():
            source, *arguments = entry.arguments
            if Path(source).suffix:
                text = subprocess.check_output([sys.executable, "-m", "shortcut_train", "example", source])
                source = str(Path(folder, source))
                Path(source).write_bytes(text)
            problem = st.load_problem(source)
            if system_of(problem).method.sampled:
                continue
            (learned,), slower, _ = timed_command(ROOT, "train", source, *arguments)
            (direct,), quicker, _ = timed_command(ROOT, "train", source, *arguments, "--episodes", "0")
            loss = (learned["objective"] - direct["objective"]) * (-1 if problem.maximised else 1)
            ratio = (slower - torch) / quicker
            what = f"{entry.name} with learning, beyond loading torch, against `--episodes 0`"
            figures = [
                f"{row['objective']:.8g} in {duration(seconds)}"
                for row, seconds in ((learned, slower - torch), (direct, quicker))
            ]
            yield Row(what, *figures, f"{ratio:.2f}", "≤ 2, and no worse", ratio <= 2 and loss <= 0)
