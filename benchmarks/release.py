"""Beside the first release, which is taken from the clone's history."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import Row, duration

RELEASE = "97c12b5"
_ROOT = Path(__file__).parent.parent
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


def _train(code: Path, problem: Path) -> tuple[dict, float]:
    """The row, and the whole command's time."""
    command = [sys.executable, "-P", "-m", "shortcut_train", "train", problem.name, "--json"]
    began = time.perf_counter()
    done = subprocess.run(
        command, cwd=problem.parent, env=os.environ | {"PYTHONPATH": str(code)}, capture_output=True, check=True
    )
    return json.loads(done.stdout), time.perf_counter() - began


def oscillators() -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        release, problem = Path(folder, "release"), Path(folder, "oscillator.py")
        release.mkdir()
        archive = subprocess.run(
            ["git", "archive", RELEASE, "shortcut_train"], cwd=_ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=release, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", str(release)], check=True)
        for name, text in _OSCILLATORS.items():
            problem.write_text(text)
            (new, whole), (old, old_whole) = _train(_ROOT, problem), _train(release, problem)
            if new["status"] != "reached" or new["objective"] > old["objective"] + 1e-8:
                raise SystemExit(f"The release did better on {name}: {new} and {old}.")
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
