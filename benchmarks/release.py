"""Beside the first release, which is taken from the clone's history."""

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

RELEASE = "97c12b5"
ROOT = Path(__file__).parent.parent
# The most that a command may take of the release's time: until its results are printed, and until it ends.
_WAITS = {"train coherent": (0.5, 0.75), "train coherent --episodes 0": (0.3, None), "sweep": (None, 0.7)}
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
def released_code(commit: str = RELEASE) -> Iterator[Path]:
    """Both it and today's code are compiled first, as installed code is."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", commit, "shortcut_train"], cwd=ROOT, capture_output=True, check=True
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


def waiting() -> Iterator[Row]:
    """Medians of five, taking turns with the release. Both times are set against its whole time."""
    with released_code() as release:
        for line, targets in _WAITS.items():
            turns = [[timed_command(code, *line.split()) for code in (ROOT, release)] for _ in range(5)]
            _hold_to_release(line, turns[0][0][0], turns[0][1][0])
            (printed, ended), (_, old) = np.median([[times for _, *times in turn] for turn in turns], axis=0)
            for when, seconds, most in zip(
                ("its results are printed", "it ends"), (printed, ended), targets, strict=True
            ):
                what = f"`{line}` until {when}, against the release {RELEASE}"
                verdict = (f"≤ {most}", bool(seconds <= most * old)) if most else ()
                yield Row(what, duration(seconds), duration(old), f"{seconds / old:.2f}", *verdict)


def oscillators() -> list[Row]:
    rows = []
    with released_code() as release, tempfile.TemporaryDirectory() as folder:
        problem = Path(folder, "oscillator.py")
        for name, text in _OSCILLATORS.items():
            problem.write_text(text)
            ((new,), _, whole), ((old,), _, old_whole) = (
                timed_command(code, "train", str(problem)) for code in (ROOT, release)
            )
            _hold_to_release(name, [new], [old])
            ratio = old["seconds"] / new["seconds"]
            rows.append(
                Row(
                    f"{name}: the default trial, against the release {RELEASE}",
                    f"{duration(new['seconds'])}; the command {duration(whole)}",
                    f"{duration(old['seconds'])}; {duration(old_whole)}",
                    f"{ratio:.1f} × faster; {old_whole / whole:.1f}",
                    "≥ 5",
                    ratio >= 5,
                )
            )
    return rows
