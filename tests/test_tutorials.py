"""The tutorials, typed as they stand."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import shortcut_train as st

DOCS = Path(__file__).parent.parent / "docs"


def follow(page, folder):
    """Returns what its Python printed."""
    text, printed = (DOCS / page).read_text(), ""
    (folder / "bin").mkdir()
    (folder / "bin" / "shortcut-train").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m shortcut_train "$@"\n')
    (folder / "bin" / "shortcut-train").chmod(0o755)
    environment = os.environ | {"PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "toml":
            (folder / re.search(r"Save this as `(.*?)`", text)[1]).write_text(block)
            continue
        command = ["sh", "-ec", block] if language == "sh" else [sys.executable, "-c", block]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr
        printed += done.stdout if language == "python" else ""
    return printed


@pytest.mark.slow
def test_the_optical_trap_arrives_near_its_bound(tmp_path):
    printed = follow("tutorial-trap.md", tmp_path)
    (free,), (limited,) = (st.load_run(tmp_path / "runs" / name).results for name in ("trap", "trap-gentle"))
    assert free.status == limited.status == "reached" and free.message is None
    assert free.objective == pytest.approx(free.lower_bound, rel=1e-3) and free.objective < limited.objective
    spread = (0.00411**0.5 * (0.5**-0.5 - 1)) ** 2  # the distance between the two Gaussians, squared
    assert free.entropy_production == pytest.approx(spread / (0.00411 * 0.119 * 2), rel=2e-3)
    assert f"{free.objective / 0.00411:.2f} kT" in printed and "0.70 kT" in (DOCS / "tutorial-trap.md").read_text()
