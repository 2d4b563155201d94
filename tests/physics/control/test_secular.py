import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as draw

import shortcut_train as st
from tests import systems


def ladder(anharmonicities, baths):
    levels = np.arange(len(anharmonicities))
    controls = {"w": systems.control(levels, 1, 1.5)}
    return systems.problem(controls=controls, hamiltonian=anharmonicities, baths=baths, duration=2, steps=2)


@given(seed=draw.integers(0, 2**32), two_temperatures=draw.booleans(), degenerate=draw.booleans())
def test_the_step_and_the_replay_group_chains_of_nearly_equal_gaps_alike(seed, two_temperatures, degenerate):
    rng = np.random.default_rng(seed)
    baths = [{"coupling": systems.hermitian(rng, 5), "beta": beta} for beta in (1, 2 if two_temperatures else 1)]
    problem = ladder(1.5e-9 * rng.normal(size=5), baths)
    assert st.evaluate(problem, st.Protocol(["w"], [0, 1, 2], [0 if degenerate else 2, 0.5])).replay_error < 1e-7


def test_a_truncated_oscillator_replays_and_is_in_doubt():
    a, frequency = qutip.destroy(10), np.sqrt(30)
    x, p = (a + a.dag()) / np.sqrt(2 * frequency), 1j * (a.dag() - a) * np.sqrt(frequency / 2)
    x, x2, p2 = (operator.full()[:8, :8] for operator in (x, x * x, p * p))
    controls, baths = {"k": systems.control(x2 / 2, 25, 36, (12, 54))}, [{"coupling": x, "spectrum": "ohmic"}]
    problem = systems.problem(controls=controls, baths=baths, beta=0.2, duration=4, hamiltonian=p2 / 2)
    scored = st.evaluate(problem, st.Protocol(["k"], [0, 4], [5.3125**2]))
    assert scored.replay_error < 1e-7 and "in doubt" in scored.doubts[0]


@pytest.mark.parametrize(("anharmonicity", "doubted"), [(0, False), (1e-4, True), (0.5, False)])
def test_the_row_says_when_gaps_closer_than_the_rates_were_told_apart(anharmonicity, doubted):
    problem = ladder([0, 0, anharmonicity], [{"coupling": qutip.position(3), "rate": 0.3}])
    result = st.train(st.Problem(**problem.to_data() | {"target": "free", "minimize": "work"}), episodes=0)
    assert result.status == "reached"
    assert ("two gaps differ by 0.0001" in (result.message or "")) == doubted == ("doubt" in (result.message or ""))


def held(problem, value):
    return st.evaluate(problem, st.Protocol(["w"], [0, problem.duration], [value]))


def test_each_remedy_for_a_nearly_harmonic_ladder_removes_the_doubt():
    common = [{"coupling": qutip.position(3), "rate": 0.3}]
    doubted = held(ladder([0, 0, 1e-4], common), 2)
    assert "as a local bath" in doubted.doubts[1]
    equal = held(ladder([0, 0, 0], common), 2)
    assert equal.doubts == held(ladder([0, 0, 0.2], common), 2).doubts == ()
    local = held(ladder([0, 0, 1e-4], [{"jump": qutip.destroy(3) / np.sqrt(2), "gap": "w", "rate": 0.3}]), 2)
    assert "in doubt" not in " ".join(local.doubts) and local.heat == pytest.approx(equal.heat, rel=1e-3)


def test_no_local_bath_is_advised_for_a_qubit_with_a_reaction_coordinate():
    mode = qutip.tensor(qutip.qeye(2), qutip.destroy(5))
    flip, splitting = (qutip.tensor(operator, qutip.qeye(5)) for operator in (qutip.sigmax(), qutip.sigmaz() / 2))
    problem = systems.problem(
        controls={"w": systems.control(splitting)},
        hamiltonian=3 * mode.dag() * mode + flip * (mode + mode.dag()),
        baths=[{"coupling": mode + mode.dag(), "spectrum": "ohmic", "rate": 0.3}],
    )
    (doubt,) = held(problem, 1).doubts
    assert "in doubt" in doubt and "local bath" not in doubt
