"""A result that hangs on the number of an oscillator's levels says so."""

import numpy as np
import pytest
import qutip

import shortcut_train as st
from tests.quantum.by_hand import problem_with, scored
from tests.references import DATA, PROBLEMS

MATTERS = "The cut-off of c matters"


def displaced(levels, **keys):
    usual = {
        "subsystems": {"c": {"type": "oscillator", "levels": levels}},
        "hamiltonian": "u * (c.a + c.adag)",
        "initial_state": {"c": 0},
        "quantities": {"n": {"final": "c.n"}},
        "maximize": "n",
        "minimize": None,
    }
    return scored(problem_with(**usual | keys), [1.5, 1.5])


def test_a_displaced_oscillator_is_doubted_until_it_has_enough_levels():
    (doubt,) = displaced(4).doubts
    assert MATTERS in doubt
    assert f"With 6 levels and the same protocol, the objective is {displaced(6).objective:.6g}" in doubt
    enough = displaced(20)
    assert enough.doubts == ()
    assert enough.objective == pytest.approx(1.5**2)


def test_the_highest_level_decides_where_a_matrix_fixes_the_size():
    (doubt,) = displaced(4, quantities={"n": {"final": qutip.num(4)}}).doubts
    assert "The cut-off of c may matter" in doubt
    assert displaced(20, quantities={"n": {"final": qutip.num(20)}}).doubts == ()


@pytest.mark.parametrize(
    ("drive", "levels"),
    [
        ("c.a^3 + c.adag^3", 4),
        ("c.a * c.a * c.a + dag(c.a^(4 - 1))", 7),
        ("c.a^4 + c.adag^4", 9),
        ("c.a^5 + c.adag^5", 3),
    ],
)
def test_a_drive_that_adds_several_quanta_gets_levels_that_it_can_reach(drive, levels):
    (doubt,) = displaced(levels, hamiltonian=f"0.2 * u * ({drive}) + 1e-6 * u * c.n").doubts
    assert MATTERS in doubt


def test_oscillators_whose_quanta_come_in_pairs_are_enlarged_together():
    def squeezed(levels):
        oscillator = {"type": "oscillator", "levels": levels}
        pairs = "0.3 * u * (c.a * d.a + c.adag * d.adag)"
        both = {"c": oscillator, "d": oscillator}
        return displaced(levels, subsystems=both, hamiltonian=pairs, initial_state={"c": 0, "d": 0})

    (doubt,) = squeezed(2).doubts
    assert "The cut-offs of c and d matter together" in doubt
    assert squeezed(9).doubts == ()
    assert squeezed(9).objective == pytest.approx(np.sinh(0.45) ** 2, rel=1e-4)


def test_a_state_that_lists_an_oscillators_populations_is_enlarged_too():
    (doubt,) = displaced(4, initial_state={"c": [0.9, 0.1]}).doubts
    assert MATTERS in doubt
    assert displaced(24, initial_state={"c": [0.9, 0.1]}).objective == pytest.approx(1.5**2 + 0.1)


@pytest.mark.parametrize(("leak", "is_doubted"), [(0, False), (1, True)])
@pytest.mark.parametrize(("gate", "subspace"), [("X", [0, 2]), ("XI", None)])
def test_a_gate_keeps_its_states_when_an_oscillator_gets_more_levels(gate, subspace, leak, is_doubted):
    problem = problem_with(
        subsystems={"q": {"type": "qubit"}, "c": {"type": "oscillator", "levels": 2}},
        hamiltonian=f"u * q.x + {leak} * (c.a + c.adag)",
        quantities={"f": {"gate": gate, "subspace": subspace}},
        minimize="1 - f",
    )
    doubts = scored(problem, [np.pi / 2] * 2).doubts
    assert [MATTERS in doubt for doubt in doubts] == [True] * is_doubted


@pytest.mark.slow
@pytest.mark.parametrize(("fock", "is_doubted"), [(33, True), (65, False)])
def test_the_dicke_battery_needs_more_than_33_fock_levels(fock, is_doubted):
    problem = st.load_problem(PROBLEMS / "dicke_battery.toml", fock=fock)
    found = st.evaluate(problem, DATA / "reference" / "dicke_battery_protocol.csv")
    assert found.disagreement is None
    assert found.objective > 0.9
    assert ["The cut-off of cavity matters" in doubt for doubt in found.doubts] == [True] * is_doubted
