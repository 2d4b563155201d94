"""The quantum oscillator: against QuTiP with many levels, the classical limit, and published cycles."""

import numpy as np
import pytest
import qutip

import shortcut_train as st
from tests.langevin.problems import control, oscillator, wavy
from tests.references import FIVE_SEEDS, OBJECTIVE_OPTIMA, PROBLEMS

ENGINE = PROBLEMS / "oscillator_engine.toml"


def test_qutip_with_the_same_jumps_agrees():
    baths, levels = [(1.5, 0.6), (3.0, 0.2)], 36
    problem = oscillator(baths=[{"beta": beta, "rate": rate} for beta, rate in baths], target="free")
    q, p, protocol = qutip.position(levels), qutip.momentum(levels), wavy(problem)

    def parts(w):
        lower, occupied = (w * q + 1j * p) / np.sqrt(2 * w), [(rate, 1 / np.expm1(beta * w)) for beta, rate in baths]
        jumps = [[(rate * (n + 1)) ** 0.5 * lower, (rate * n) ** 0.5 * lower.dag()] for rate, n in occupied]
        return (p**2 + w**2 * q**2) / 2, jumps

    energy, jumps = parts(1.0)
    state = start = qutip.steadystate(energy, [*jumps[0], *jumps[1]])
    work, flow = 0.0, 0.0
    for (w,), length in zip(protocol.values, protocol.durations, strict=True):
        before, (energy, jumps) = energy, parts(w)
        work += qutip.expect(energy - before, state)
        pairs = zip(baths, jumps, strict=True)
        current = sum(
            beta * (j.dag() * energy * j - (j.dag() * j * energy + energy * j.dag() * j) / 2)
            for (beta, _), own in pairs
            for j in own
        )
        times, options = np.linspace(0, length, 101), {"store_final_state": True, "atol": 1e-11, "rtol": 1e-9}
        found = qutip.mesolve(energy, state, times, [*jumps[0], *jumps[1]], e_ops=[current], options=options)
        state, flow = found.final_state, flow + np.trapezoid(found.expect[0].real, times)
    work += qutip.expect(parts(1.6)[0] - energy, state)
    scored = st.evaluate(problem, protocol)
    assert scored.work == pytest.approx(work, rel=1e-6)
    assert scored.entropy_production == pytest.approx(
        qutip.entropy_vn(state) - qutip.entropy_vn(start) - flow, rel=1e-4
    )
    assert scored.trajectory["q_spread"][-1] ** 2 == pytest.approx(qutip.expect(q**2, state), rel=1e-6)


@pytest.mark.parametrize(("beta", "energy"), [(1e-4, 1e4), (200, 0.5)], ids=["classical", "ground state"])
def test_the_energy_has_its_limits(beta, energy):
    problem = oscillator(beta=beta)
    scored = st.evaluate(problem, wavy(problem))
    assert scored.trajectory["q_spread"][0] ** 2 == pytest.approx(energy, rel=1e-8) and scored.replay_error < 1e-9
    assert scored.trajectory["p_spread"][0] ** 2 == pytest.approx(energy, rel=1e-8) and scored.entropy_production > 0


@pytest.mark.slow
def test_a_closed_oscillator_finds_a_shortcut_to_adiabaticity():
    result = st.train(oscillator(baths=[], target="free", minimize="work", steps=10), episodes=0)
    assert result.objective == pytest.approx(0.6 * 0.5 / np.tanh(0.75), rel=1e-7)
    assert st.theory(oscillator(baths=[], minimize="work")).reachable is False


def test_the_published_cycles_have_their_power():
    def power(lengths, values, ends=None):
        problem = st.load_problem(ENGINE, duration=sum(lengths))
        return st.evaluate(problem, st.Protocol(tuple(problem.controls), np.cumsum([0, *lengths]), values, ends)).power

    otto = [[2, 1, 0], [2, 0, 0], [1, 0, 1], [1, 0, 0]], [[2, 1, 0], [1, 0, 0], [1, 0, 1], [2, 0, 0]]
    assert power([2.9, 1.79, 3.2, 1.67], *otto) == pytest.approx(0.13088, abs=5e-6)
    strokes = [[1.99324, 1, 0], [1.45, 0, 0], [1, 0, 1], [1.45, 0, 0]]
    assert power([1.4, 0.8, 1.2, 0.6], strokes) == pytest.approx(-0.00440350, abs=5e-9)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), *FIVE_SEEDS[1:]])
def test_the_engine_reaches_the_best_known_cycle(seed):
    result = st.train(ENGINE, seed=seed)
    assert result.status == "reached" and result.power >= 0.995 * OBJECTIVE_OPTIMA["oscillator_engine"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"minimize": "work_variance"}, "not built for the oscillator"),
        ({"controls": {"w": control(1, 2, 0, 3)}}, "frequency is 0"),
        ({"baths": []}, "0 without a bath"),
        ({"quantities": {"n": {"final": "q^4"}}}, "no polynomial of degree 2"),
        ({"quantities": {"n": {"final": "x^2"}}}, "unknown name 'x'"),
        ({"target": [0.5, 0.5]}, "target is a state"),
    ],
)
def test_bad_input_names_its_cause(keys, message):
    with pytest.raises(st.InputError, match=message):
        oscillator(**keys)
