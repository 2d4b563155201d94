"""Numba compiles for the processor at hand, and fuses multiplications with additions only where that can."""

import json

import pytest

from tests import commands

PROBLEM = """
kind = "langevin"
beta = 1
duration = 1
steps = 5
target = "free"
minimize = "work"
potential = "k * x^4 / 4"
coordinates.x = {}
controls.k = { initial = 1, final = 3, bounds = [0.5, 10] }
"""


@pytest.mark.long
def test_another_processor_changes_a_sampled_result_by_far_less_than_its_error_bar(tmp_path, monkeypatch):
    (tmp_path / "quartic.toml").write_text(PROBLEM)

    def train():
        return json.loads(commands.run("train", "quartic.toml", "--episodes", 20480, "--json", cwd=tmp_path).stdout)

    native = train()
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    generic = train()
    assert generic["objective"] == pytest.approx(native["objective"], abs=1e-3 * native["objective_error"])
