"""The proof that a target which decays is out of reach."""

import numpy as np
import pytest
import qutip

import shortcut_train as st
from tests import systems

LOWER = [[0, 0], [1, 0]]


def flip(bound=3.0, **keys):
    """From the ground state of a qubit to its excited state, which decays at the rate 0.01."""
    stated = {
        "kind": "lindblad",
        "duration": 2,
        "steps": 8,
        "initial_state": [0, 1],
        "target": [1, 0],
        "minimize": "effort",
        "quantities": {"effort": {"integral": "u^2"}},
        "controls": {"u": systems.control("X/2", 0, 0, (-bound, bound))},
        "collapse": [{"operator": LOWER, "rate": 0.01}],
    }
    return st.Problem(**stated | keys)


@pytest.mark.parametrize("bound", [3, 300])
def test_the_least_distance_is_a_little_below_that_of_the_fastest_pulse(bound):
    jump = 0.1 * qutip.Qobj(LOWER)
    final = qutip.mesolve(bound * qutip.sigmax() / 2, qutip.fock_dm(2, 1), [0, np.pi / bound], [jump]).final_state
    distance = 2 * qutip.tracedist(final, qutip.fock_dm(2, 0))
    known = st.theory(flip(bound))
    assert known.reachable is False and distance / 4 < known.least_distance < distance


@pytest.mark.parametrize(
    "keys",
    [
        {"target": [0.9999, 0.0001]},
        {"target": [[0.5, 0.5], [0.5, 0.5]], "collapse": [{"operator": "Z", "rate": 0.01}]},
        {"collapse": [], "beta": 1, "baths": [{"jump": LOWER, "gap": 1, "rate": 0.01}], "target": [0, 1]},
        {"parameters": {"g": 1}, "uncertain": {"g": [0, 1]}, "collapse": [{"operator": LOWER, "rate": "0.01 * g"}]},
    ],
)
def test_nearly_pure_targets_dephasing_local_baths_and_ensembles_are_covered(keys):
    assert "The target decays" in st.theory(flip(**keys)).message


SWITCH = {"u": systems.control("X/2", 0, 0, (-3, 3)), "g": {"initial": 1, "final": 1, "bounds": (0, 1)}}
SWITCHED_OFF = {"controls": SWITCH, "collapse": [{"operator": LOWER, "rate": "0.01 * g"}]}


@pytest.mark.parametrize(
    ("keys", "duration", "controls"),
    [
        ({"initial_state": [1, 0], "target": [0, 1], "collapse": [{"operator": LOWER, "rate": 10}]}, 2, [0]),
        (SWITCHED_OFF, 2, [np.pi / 2, 0]),
        ({"collapse": [{"operator": LOWER, "rate": 1e-7}]}, 2, [np.pi / 2]),
        ({"initial_state": [1, 0], "duration_bounds": [1e-5, 2]}, 1e-5, [0]),
    ],
    ids=["a dark state", "a rate that is switched off", "a decay within the tolerance", "no time to decay"],
)
def test_a_target_that_a_protocol_reaches_is_not_ruled_out(keys, duration, controls):
    problem = flip(**keys)
    assert st.evaluate(problem, st.Protocol(list(problem.controls), [0, duration], [controls])).distance < 1e-6
    assert st.theory(problem).reachable is not False


@pytest.mark.slow
def test_no_state_that_a_random_device_reaches_is_ruled_out():
    rng = np.random.default_rng(0)
    for _ in range(40):
        levels = int(rng.integers(2, 5))
        drive = qutip.Qobj(systems.hermitian(rng, levels))
        jump = qutip.Qobj(systems.hermitian(rng, levels)) @ qutip.destroy(levels) * 10 ** rng.uniform(-2, 0)
        start = qutip.rand_ket(levels, seed=rng).proj()
        duration = 10 ** rng.uniform(-2, 0.5)
        generator = qutip.liouvillian(3 * drive, [jump])
        reached = (generator * duration).expm()(start)
        controls = {"u": systems.control(drive, 0, 0, (-3, 3))}
        keys = {"controls": controls, "collapse": [jump], "initial_state": start, "duration": duration}
        assert st.theory(flip(**keys, target=reached)).reachable is not False
        pure = reached.eigenstates()[1][-1].proj()
        assert (st.theory(flip(**keys, target=pure)).least_distance or 0) < 2 * qutip.tracedist(reached, pure)


@pytest.mark.slow
def test_training_says_so_unless_the_tolerance_allows_the_miss_and_its_advice_works():
    result = st.train(flip(), episodes=0)
    assert result.status == "unreachable" and "maximize its fidelity" in result.message
    assert st.train(flip(), episodes=0, tolerance=0.02).status == "reached"
    advised = {"target": "free", "quantities": {"fidelity": {"final": [1, 0]}}, "maximize": "fidelity"}
    followed = st.train(flip(**advised, minimize="entropy_production"), episodes=0)
    assert followed.status == "reached" and followed.fidelity == pytest.approx(1 - result.distance / 2, abs=1e-4)
