"""Sweeps, actors and sizes: what Ray adds, and how time and memory grow."""

import json
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import shortcut_train as st
from benchmarks.measure import Row, duration, timed
from shortcut_train.distributed.cpus import available_cpus
from shortcut_train.options import Trial
from shortcut_train.policy.rollouts import Request
from shortcut_train.results.trial_files import pack_result
from shortcut_train.trial.defaults import resolve_options
from shortcut_train.trial.training import Training


def _watched_command(*arguments: str) -> tuple[list[dict], list[float], float, float]:
    """Rows, the times at which trials ended, the wall time, and the peak memory of all processes in MB."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as output:
        began, peak = time.perf_counter(), 0
        command = [sys.executable, "-m", "shortcut_train", *arguments, "--local", "--json", "--out", folder]
        process = psutil.Popen(command, stdout=output, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            if not (Path(folder) / "results.parquet").exists():  # drawing the report is not training
                peak = max(peak, sum(map(_memory, [process, *process.children(recursive=True)])))
            time.sleep(0.5)
        seconds = time.perf_counter() - began
        if process.returncode:
            raise SystemExit(f"{' '.join(arguments)} ended with status {process.returncode}.")
        output.seek(0)
        rows = json.load(output)
        ends = sorted(path.stat().st_mtime for path in Path(folder).glob("trials/*/result.json"))
        return rows if isinstance(rows, list) else [rows], ends, seconds, peak / 1e6


def _memory(process: psutil.Process) -> int:
    try:
        return process.memory_info().rss
    except psutil.Error:
        return 0


def sweeps() -> list[Row]:
    cores, problem = available_cpus(), st.load_problem("coherent")
    alone = timed(lambda: [st.train(problem, seed=seed) for seed in range(20)], 2) / 20
    arguments = ("sweep", "coherent", "--lambda-f", "1", "--seeds")
    _, _, few, few_memory = _watched_command(*arguments, str(5 * cores))
    _, with_actor, many, many_memory = _watched_command(*arguments, str(50 * cores))
    _, without, _, _ = _watched_command(*arguments, str(50 * cores), "--actors", "0")
    rows = []
    for how, ends, most in (("an actor", with_actor, 1.5), ("`--actors 0`", without, 1.4)):
        further = (ends[-1] - ends[2 * cores - 1]) / (len(ends) - 2 * cores)
        what = f"Each further trial of a sweep with {how}, against the in-process time ÷ {cores} cores"
        ratio = further * cores / alone
        rows.append(Row(what, duration(further), duration(alone / cores), f"{ratio:.2f}", f"≤ {most}", ratio <= most))
    return [*rows, _growth(f"{50 * cores} trials against {5 * cores}", (many, many_memory), (few, few_memory))]


def _growth(what: str, large: tuple[float, float], small: tuple[float, float], flat: bool = True) -> Row:
    ours, other = (f"{duration(seconds)}, {memory:.0f} MB" for seconds, memory in (large, small))
    time_ratio, memory_ratio = large[0] / small[0], large[1] / small[1]
    met = time_ratio <= 12 and (memory_ratio <= 1.1 or not flat)
    return Row(what, ours, other, f"{time_ratio:.1f}; memory {memory_ratio:.2f}", "≤ 12; flat" if flat else "≤ 12", met)


def sizes() -> list[Row]:
    def train(episodes: int, steps: int) -> tuple[float, float]:
        rows, _, _, memory = _watched_command(
            "train", "coherent", "--no-refine", "--episodes", str(episodes), "--steps", str(steps)
        )
        return rows[0]["seconds"], memory

    base = train(300_000, 20)
    return [
        _growth("3 × 10⁶ episodes against 3 × 10⁵", train(3_000_000, 20), base),
        _growth("200 steps against 20", train(300_000, 200), base, flat=False),
    ]


def actors() -> list[Row]:
    return [two_actors("an expensive simulator", Path(__file__).with_name("costly_simulator.py"), 51_200, 1.7)]


def two_actors(name: str, file: Path, episodes: int, target: float) -> Row:
    one, two = (
        _watched_command("train", str(file), "--episodes", str(episodes), "--actors", n)[0][0]["seconds"] for n in "12"
    )
    what = f"One trial of {name}, 2 actors against 1"
    return Row(what, duration(two), duration(one), f"{one / two:.2f} × faster", f"≥ {target}", one >= target * two)


def messages() -> list[Row]:
    """The sizes behind the model of a large cluster."""
    problem, rows = st.load_problem("coherent"), []
    for recipe, episodes in (("fast", None), ("paper", 3200)):
        training = Training(problem, resolve_options(problem, recipe=recipe, episodes=episodes), Trial("bench", 0, {}))
        request = Request(0, 0, training.learning.curve.batch, 0.1, training.learning.learner.policy.snapshot())
        reply = training.learning.rollouts.collect(request)
        while not training.learned:
            training.learn()
            snapshot = training.snapshot()
        files = sum(map(len, pack_result(training.finish()).values()))
        sizes = [len(pickle.dumps(message, 5)) for message in (request, reply, snapshot)] + [files]
        what = f"`{recipe}` messages: request, reply, report with checkpoint, a trial's files"
        rows.append(Row(what, ", ".join(f"{size / 1000:.1f}" for size in sizes) + " kB", "–", "–"))
    return rows
