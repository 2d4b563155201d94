"""Baths that leave no unique steady state are refused, with advice that keeps the physics."""

import pytest

import shortcut_train as st
from tests import systems

COMMON_BATH = {
    "controls": {"u": systems.control("0.5 ZI + 0.5 IZ", 1, 3, (0.1, 5))},
    "baths": [{"coupling": "XI + IX"}],
}
CUT_OFF_STATES = {
    "kind": "markov",
    "controls": {"u": systems.control([0, 1, 2, 3])},
    "baths": [{"links": [[0, 1], [2, 3]]}],
}
DEPHASING = {"controls": {"u": systems.control("ZI")}, "baths": [], "collapse": ["ZZ"]}
START = {"initial_state": [0.1, 0.2, 0.2, 0.5]}
FREE = {"target": "free"}


@pytest.mark.parametrize("system", [COMMON_BATH, CUT_OFF_STATES, DEPHASING])
@pytest.mark.parametrize(
    ("given", "advice", "remedy"),
    [
        (FREE, r"Give an initial_state\.", START),
        (START, r'Give a target, which may be "free"\.', FREE),
        ({}, r'Give an initial_state and a target, which may be "free"\.', START | FREE),
    ],
)
def test_the_advice_names_each_state_that_is_missing_and_the_problem_then_loads(system, given, advice, remedy):
    with pytest.raises(st.InputError, match=advice):
        systems.problem(**system, **given, minimize="work")
    assert systems.problem(**system, **given, **remedy, minimize="work").free_target


def test_a_cycle_is_not_advised_a_state_which_it_cannot_have():
    keys = COMMON_BATH | {"controls": {"u": {"operator": "ZI + IZ", "bounds": [1, 2]}}, "maximize": "power"}
    with pytest.raises(st.InputError, match=r"conserve something\. Add a bath"):
        systems.problem(**keys)
    assert systems.problem(**keys | {"baths": [{"coupling": "XI + IX"}, {"coupling": "XI"}]}).cyclic
