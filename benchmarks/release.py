"""Beside the latest release, which is taken from the clone's history."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import Row, duration

RELEASE = "a2ad8c8"
ROOT = Path(__file__).parent.parent
_COMMANDS = ("train coherent", "train coherent --episodes 0", "sweep")
_MOST_RATIO = 1.15  # of today's time to the release's; the margin is for the scatter between runs
_OSCILLATOR = """
import qutip
import shortcut_train as st

a = qutip.destroy({levels})
problem = st.Problem(
    kind="lindblad", beta=1, duration=4, {more},
    controls={{"w": st.Control(operator=a.dag() * a, initial=1, final=1.5, bounds=(0.2, 5))}},
    baths=[st.Bath(coupling=a + a.dag(), spectrum="ohmic", rate=0.5)],
)
"""
_OSCILLATORS = {
    "A six-level oscillator": _OSCILLATOR.format(levels=6, more="steps=8"),
    "A 16-level oscillator with a free end": _OSCILLATOR.format(levels=16, more="target='free', minimize='work'"),
}


@contextlib.contextmanager
def released_code() -> Iterator[Path]:
    """Both it and today's code are compiled first, as installed code is."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "shortcut_train"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder, ROOT / "shortcut_train"], check=True)
        yield Path(folder)


def timed_command(code: Path, *arguments: str) -> tuple[list[dict], float, float]:
    """The rows, the time until they were printed, and that until the command ended."""
    command = [sys.executable, "-u", "-P", "-m", "shortcut_train", *arguments, "--local", "--json"]
    with tempfile.TemporaryDirectory() as folder:
        began, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(code)}
        with subprocess.Popen(
            command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as process:
            first, printed = process.stdout.readline(), time.perf_counter() - began
            output = first + process.stdout.read()
        ended = time.perf_counter() - began
    if process.returncode:
        raise SystemExit(f"{' '.join(arguments)} ended with status {process.returncode}.")
    rows = json.loads(output)
    return rows if isinstance(rows, list) else [rows], printed, ended


def _hold_to_release(name: str, new: list[dict], old: list[dict]) -> None:
    for ours, theirs in zip(new, old, strict=True):
        if ours["status"] == theirs["status"] == "unreachable":
            continue
        if ours["status"] != "reached" or ours["objective"] > theirs["objective"] + 1e-8:
            raise SystemExit(f"The release did better on {name}: {ours} and {theirs}.")


def _row(what: str, seconds: float, old_seconds: float) -> Row:
    ratio = float(seconds / old_seconds)
    times = duration(seconds), duration(old_seconds)
    return Row(
        f"{what}, against the release {RELEASE}", *times, f"{ratio:.2f}", f"≤ {_MOST_RATIO}", ratio <= _MOST_RATIO
    )


def _in_turns(name: str, release: Path, arguments: list[str], turns: int) -> np.ndarray:
    """The median times until the results are printed and until the command ends: today's, and then the release's."""
    runs = [[timed_command(code, *arguments) for code in (ROOT, release)] for _ in range(turns)]
    (new_rows, *_), (old_rows, *_) = runs[0]
    _hold_to_release(name, new_rows, old_rows)
    return np.median([[times for _, *times in turn] for turn in runs], axis=0)


def waiting() -> Iterator[Row]:
    with released_code() as release:
        for line in _COMMANDS:
            (printed, ended), (old_printed, old_ended) = _in_turns(line, release, line.split(), turns=5)
            yield _row(f"`{line}` until its results are printed", printed, old_printed)
            yield _row(f"`{line}` until it ends", ended, old_ended)


def oscillators() -> Iterator[Row]:
    with released_code() as release, tempfile.TemporaryDirectory() as folder:
        problem = Path(folder, "oscillator.py")
        for name, text in _OSCILLATORS.items():
            problem.write_text(text)
            (_, ended), (_, old_ended) = _in_turns(name, release, ["train", str(problem)], turns=3)
            yield _row(f"{name}: `train` until it ends", ended, old_ended)
