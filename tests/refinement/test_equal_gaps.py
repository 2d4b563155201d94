"""Equal gaps in a common bath switch collective decay on. They are searched by themselves, and delivered exactly."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

import shortcut_train as st
from shortcut_train.physics.control.spaces.tied import TiedSpace
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.refinement.discontinuities import with_manifolds_tried
from shortcut_train.refinement.refined import Refined
from shortcut_train.refinement.refining import Settings
from tests import systems

TRIPLET = [[0, 0, 0, 0], [0, 0.5, 0.5, 0], [0, 0.5, 0.5, 0], [0, 0, 0, 0]]
SINGLET = [[0, 0, 0, 0], [0, 0.5, -0.5, 0], [0, -0.5, 0.5, 0], [0, 0, 0, 0]]


def control(operator, start, bounds, **more):
    return systems.control(operator, start, start, bounds, **more)


A = control("0.5 ZI", 5, (1, 10))
B = control("0.5 IZ", 5, (1, 12))
UNCERTAIN_RATE = {"parameters": {"g": 1}, "uncertain": {"g": [1, 2]}, "baths": [{"coupling": "XI + IX", "rate": "g"}]}


def pair(**keys):
    """Two qubits in one bath, which are to lose their excitations."""
    stated = {
        "steps": 4,
        "initial_state": TRIPLET,
        "target": "free",
        "minimize": "n",
        "quantities": {"n": {"final": [2, 1, 1, 0]}},
        "controls": {"a": A, "b": B},
        "baths": [{"coupling": "XI + IX"}],
    }
    return systems.problem(**stated | keys)


def excited_pair(**keys):
    controls = {"a": control("0.5 ZI", 2, (1, 3)), "b": control("0.5 IZ", 2, (1, 3))}
    stated = {"controls": controls, "initial_state": [1, 0, 0, 0], "baths": [{"coupling": "XI + IX", "rate": 0.1}]}
    return pair(**stated | keys, duration=10)


def left_in_dicke_ladder(qubits, excitations, gaps, time=1.0):
    """The mean excitations of symmetric states after collective decay, with each of the `gaps` for an equal time."""
    counts = np.arange(qubits + 1)
    strengths = counts[1:] * (qubits + 1 - counts[1:])
    populations = np.eye(qubits + 1)[excitations]
    for gap in gaps:
        rates = np.diag(strengths / (1 + np.exp(-gap)), 1) + np.diag(strengths / (1 + np.exp(gap)), -1)
        populations = expm((rates - np.diag(rates.sum(axis=0))) * time / len(gaps)) @ populations
    return counts @ populations


def trained(problem, **options):
    result = st.train(problem, episodes=0, **options)
    assert result.status == "reached" and not st.evaluate(problem, result.protocol).violations
    return result


def relations(problem):
    """For each manifold, where it takes the controls 2, 3, 5."""
    found = system_of(problem).method.find_discontinuities()
    controls = np.array([2.0, 3.0, 5.0])[: len(problem.controls)]
    return sorted(manifold.tied(controls).tolist() for manifold in found.manifolds.all[1:]) if found else []


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [[2, 2]]),
        ({"controls": {"a": control("0.25 ZI", 5, (1, 10)), "b": B}}, [[2, 1]]),
        ({"controls": {"a": control("0.5 ZI", 1, (-10, 10)), "b": B}}, [[0, 3], [2, -2], [2, 2]]),
        ({"controls": {"b": B}, "hamiltonian": "3.5 ZI"}, [[7]]),
        ({"controls": {"u": control("0.5 ZI", 2, (0, 4)), "a": A, "b": B}}, [[2, 3, 5]]),
        ({"hamiltonian": "0.4 XI + 0.4 IX", "baths": [{"coupling": "YI + IY"}]}, [[2, 2]]),
        ({"controls": {"a": control("0.5 ZI", 2, (1, 5)), "b": control("0.5 IZ", 6, (5, 9))}}, [[2, 2]]),
        ({"controls": {"a": control("0.5 ZI", 2, (1, 4)), "b": control("0.5 IZ", 6, (5, 9))}}, []),
        ({"baths": [{"coupling": "XI"}, {"coupling": "IX"}]}, []),
        ({"terms": [{"operator": "ZI", "coefficient": "t"}]}, []),
        ({"parameters": {"d": 0}, "uncertain": {"d": [0, 1]}, "terms": [{"operator": "ZI", "coefficient": "d"}]}, []),
        (
            UNCERTAIN_RATE,
            [[2, 2]],
        ),
    ],
)
def test_the_relations_that_make_gaps_equal_are_found_to_the_last_digit(keys, expected):
    assert relations(pair(**keys)) == expected


def test_the_search_goes_along_a_manifold_with_the_right_slopes():
    program, manifolds = system_of(pair(steps=2)).method.find_discontinuities()
    tied = program.in_space(TiedSpace(program.space, manifolds, np.array([1, 1])))
    slopes = tied.derivatives(np.array([[2.0, 2], [3, 3]])).gradient.reshape(2, 2)
    expected = (left_in_dicke_ladder(2, 1, [2.0001, 3]) - left_in_dicke_ladder(2, 1, [1.9999, 3])) / 2e-4
    assert slopes[0] * tied.cost.unit / tied.landscape.units == pytest.approx([expected, 0], rel=1e-6)


IN_OTHER_UNITS = {
    "beta": 1e-9,
    "duration": 1e-6,
    "baths": [{"coupling": "XI + IX", "rate": 1e6}],
    "controls": {"a": control("0.5 ZI", 5e9, (1e9, 1e10)), "b": control("2 IZ", 1e9, (1e8, 3e9))},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "gap", "controls"),
    [
        ({}, 10, [10, 10]),
        ({"controls": {"a": control("0.25 ZI", 10, (2, 20)), "b": B}}, 10, [20, 10]),
        (IN_OTHER_UNITS, 10, [1e10, 2.5e9]),
        ({"controls": {"b": B}, "hamiltonian": "3.5 ZI"}, 7, [7]),
    ],
)
def test_a_resonance_within_the_bounds_is_found(keys, gap, controls):
    result = trained(pair(**keys))
    assert result.objective == pytest.approx(left_in_dicke_ladder(2, 1, [gap]), abs=1e-8) and not result.message
    assert result.protocol.values == pytest.approx(np.tile(controls, (4, 1)), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"shape": "linear", "steps": 1}])
def test_equal_gaps_at_a_shared_bound_are_delivered_exactly(keys):
    result = trained(excited_pair(**keys))
    assert result.objective == pytest.approx(left_in_dicke_ladder(2, 2, [3]), abs=1e-8) and not result.message
    assert np.array_equal(result.protocol["a"], result.protocol["b"]) and result.start == "equal-gaps"


@pytest.mark.slow
def test_three_qubits_decay_together():
    operators = {"a": "0.5 ZII", "b": "0.5 IZI", "c": "0.5 IIZ"}
    problem = excited_pair(
        controls={name: control(operators[name], 2, (1, high)) for name, high in zip("abc", (4, 3, 5), strict=True)},
        baths=[{"coupling": "XII + IXI + IIX", "rate": 0.1}],
        initial_state=np.eye(8)[0].tolist(),
        steps=1,
        quantities={"n": {"final": [3, 2, 2, 1, 2, 1, 1, 0]}},
    )
    assert trained(problem).objective == pytest.approx(left_in_dicke_ladder(3, 3, [3]), abs=1e-8)


@pytest.mark.slow
def test_the_optimum_inside_the_manifold_is_that_of_the_dicke_ladder():
    quantities = {"n": {"final": [2, 1, 1, 0]}, "effort": {"integral": "b^2"}}
    result = trained(excited_pair(quantities=quantities, minimize="n + 0.002 * effort"))
    best = minimize(lambda gaps: left_in_dicke_ladder(2, 2, gaps) + 0.02 * np.mean(gaps**2), np.full(4, 2.0), tol=1e-9)
    assert result.objective == pytest.approx(best.fun, abs=1e-8) and best.x.max() < 3


@pytest.mark.slow
def test_gaps_stay_apart_where_a_dark_state_would_keep_its_excitation():
    result = trained(excited_pair(initial_state=[0.25] * 4))
    thermal = 1 / (1 + np.exp(3))
    assert result.objective == pytest.approx(2 * (thermal + (0.5 - thermal) / np.e), abs=1e-6)
    assert np.all(result.protocol["a"] != result.protocol["b"])


@pytest.mark.slow
def test_gaps_are_parted_to_turn_a_dark_state_bright_and_are_then_equal():
    result = trained(pair(initial_state=SINGLET))
    assert (result.protocol["a"] == result.protocol["b"]).tolist() == [False, True, True, True]
    assert result.objective < 0.7 / np.e  # qubits that stay apart keep 1/e, and those that stay equal keep all


@pytest.mark.slow
def test_under_slew_limits_the_gaps_meet_as_soon_as_they_can():
    controls = {"a": control("0.5 ZI", 4, (1, 10), max_slew=8), "b": control("0.5 IZ", 7, (1, 12), max_slew=8)}
    result = trained(pair(controls=controls, steps=8))
    assert (result.protocol["a"] == result.protocol["b"]).tolist() == [False, *[True] * 6, False]


@pytest.mark.slow
def test_a_condition_that_only_collective_decay_meets_is_met():
    keys = {"minimize": "work", "conditions": [{"quantity": "n", "at_most": 0.7}]}
    assert trained(excited_pair(**keys)).n <= 0.7 + 1e-6


@pytest.mark.slow
def test_with_too_many_steps_for_a_dense_solve_fewer_stand_for_them(monkeypatch):
    monkeypatch.setattr("shortcut_train.refinement.discontinuities.MOST_DENSE_VALUES", 50)
    result = trained(excited_pair(steps=48))
    assert result.objective == pytest.approx(left_in_dicke_ladder(2, 2, [3]), abs=1e-8)


@pytest.mark.slow
def test_a_target_that_only_collective_decay_leads_to_is_reached():
    rates = np.diag([2 / (1 + np.exp(-2.5))] * 2, 1) + np.diag([2 / (1 + np.exp(2.5))] * 2, -1)
    ground, middle, top = expm(rates - np.diag(rates.sum(axis=0)))[:, 2]
    target = np.diag([top, 0, 0, ground]) + middle * np.array(TRIPLET)
    discontinuities = system_of(excited_pair(target=target, minimize="work", steps=1)).method.find_discontinuities()
    apart = Refined(np.array([[1.5, 2.0]]), "ramp")
    found = with_manifolds_tried(discontinuities, apart, None, Settings(seed=0, tolerance=1e-6))
    assert found.protocol == pytest.approx(np.full((1, 2), 2.5), abs=1e-4)


@pytest.mark.slow
def test_a_steady_heat_current_is_largest_at_equal_gaps():
    problem = systems.problem(
        controls={"a": {"operator": "0.5 ZI", "bounds": [1, 6]}, "b": {"operator": "0.5 IZ", "bounds": [1, 6]}},
        baths=[
            {"coupling": "XI + IX", "beta": 0.1},
            {"coupling": "XI + IX"},
            {"coupling": "XI", "beta": 20, "rate": 0.01},
        ],
        maximize="heat_0",
        steps=2,
    )
    result = trained(problem)
    apart = 6 * (1 / (1 + np.exp(0.6)) - 1 / (1 + np.exp(6)))  # two qubits, each with half that current
    assert result.objective > 1.1 * apart and "steady state, at a = 6, b = 6" in result.message
