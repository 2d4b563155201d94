"""What cannot work under feedback is refused, with its cause."""

import pytest

import shortcut_train as st
from shortcut_train.trial.defaults import resolve_options
from tests.feedback.problems import problem

LEVEL = {"operator": [0, 1], "bounds": [-6, 6]}
FAULTS = [
    ("noisy_demon", {"measurements": [{"observable": [2, 2], "noise": "blur"}]}, "readings tell nothing"),
    ("measurement_engine", {"measurements": [{"observable": "I"}]}, "readings tell nothing"),
    ("cooled_bead", {"measurements": [{"observable": "centre"}]}, "readings tell nothing"),
    ("noisy_demon", {"measurements": []}, 'the answer is a cycle: set target = "periodic"'),
    ("demon", {"measurements": [], "feedback": "state"}, "nothing is measured"),
    ("demon", {"measurements": [{"observable": [0, 1, 2]}]}, "has 3 states"),
    ("demon", {"measurements": [{"observable": [0, 1], "noise": -1}]}, "at least 0"),
    ("demon", {"target": "steady"}, 'must be "free" or "stationary"'),
    ("demon", {"minimize": "work + work_variance"}, "only means are computed"),
    ("demon", {"shape": "linear"}, "cannot have ramps"),
    ("noisy_demon", {"target": "periodic"}, 'must be "free" or "stationary"'),
    ("noisy_demon", {"steps": 10}, "time between two readings"),
    ("noisy_demon", {"controls": {"level": LEVEL | {"initial": 0}}}, "stationary state, which has no ends"),
    ("noisy_demon", {"baths": [{"links": [[0, 1]], "rate": "1 + t"}]}, "has the time"),
    ("noisy_demon", {"uncertain": {"blur": [1, 2]}}, "uncertain"),
    ("noisy_demon", {"duration_bounds": [0.01, 1]}, "free duration"),
    ("noisy_demon", {"conditions": [{"observable": [0, 1], "equals": 0.5}]}, "never ends"),
    ("cooled_bead", {"measurements": [{"observable": "x"}], "maximize": "power - information"}, "infinitely much"),
]


@pytest.mark.parametrize(("name", "changes", "words"), FAULTS)
def test_a_fault_is_named(name, changes, words):
    with pytest.raises(st.InputError, match=words):
        problem(name, **changes)


def test_an_oscillator_cannot_be_read_exactly():
    keys = {"kind": "oscillator", "frequency": "w", "controls": {"w": {"bounds": [1, 2]}}, "baths": [{}]}
    with pytest.raises(st.InputError, match="infinite energy"):
        problem("noisy_demon", "parameters", **keys, measurements=[{"observable": "q"}])


def test_measurements_select_feedback_but_for_langevin_equations_between_two_ends():
    trap = {"target": "free", "minimize": "work", "controls": {"centre": {"initial": 0, "final": 1, "bounds": [-5, 5]}}}
    assert resolve_options(problem("demon")).recipe == resolve_options(problem("cooled_bead")).recipe == "feedback"
    assert resolve_options(problem("cooled_bead", "maximize", **trap)).recipe == "fast"
    assert resolve_options(problem("cooled_bead", "maximize", **trap, feedback="state")).recipe == "feedback"
    with pytest.raises(st.InputError, match="feedback rule"):
        st.train(problem("demon"), recipe="fast")
