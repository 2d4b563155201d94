"""The tutorials, typed as they stand."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import shortcut_train as st
from benchmarks import watched_trap
from tests.policy.feedback.tasks import DEMON_OPTIMUM, demons_work, open_loop_work

DOCS = Path(__file__).parents[2] / "docs"


def follow(page, folder):
    """Returns what its Python printed."""
    text, printed = (DOCS / page).read_text(), ""
    (folder / "bin").mkdir()
    (folder / "bin" / "shortcut-train").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m shortcut_train "$@"\n')
    (folder / "bin" / "shortcut-train").chmod(0o755)
    environment = os.environ | {"PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    for lead, language, block in re.findall(r"(.*?)```(\w+)\n(.*?)```", text, re.DOTALL):
        if named := re.search(r"Save this as `(.*?)`", lead):
            (folder / named[1]).write_text(block)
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
    in_kt = f"{free.objective / 0.00411:.2f} kT"
    assert in_kt in printed and f"{free.objective:.5f}, or {in_kt}" in (DOCS / "tutorial-trap.md").read_text()


@pytest.mark.long
def test_the_feedback_page_finds_the_demons_optimum_and_its_port_is_the_policy(tmp_path):
    lines = follow("feedback.md", tmp_path).splitlines()
    assert lines[:2] == lines[3:]
    (demon,), (filtered,) = (st.load_run(tmp_path / "runs" / name).results for name in ("demon", "filtered"))
    assert demons_work(demon.policy) == pytest.approx(DEMON_OPTIMUM, rel=0.01)
    assert demon.objective == pytest.approx(demons_work(demon.policy), abs=3 * demon.objective_error)
    assert watched_trap.OPTIMUM < filtered.objective < open_loop_work() - 0.5


@pytest.mark.slow
def test_the_page_on_devices_prints_what_it_says(capsys):
    text = (DOCS / "devices.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    square, best, replayed = capsys.readouterr().out.split()
    assert best == replayed and f"gives {square}, and the optimised one {best}." in text
