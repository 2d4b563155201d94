import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as draw

import shortcut_train as st
from shortcut_train.physics.numerics.radau import ramp_maps
from shortcut_train.physics.systems.catalogue import system_of
from tests import systems

SEEDS = draw.integers(0, 2**32 - 1)


def ramp(problem, *knots):
    return st.Protocol.on_equal_steps(problem.with_parameters(shape="linear"), np.array(knots, dtype=float))


@pytest.mark.parametrize("family", ["generic", "identical qubits", "oscillator", "markov"])
@pytest.mark.parametrize(
    "seed",
    [pytest.param(0, marks=pytest.mark.slow), *(pytest.param(seed, marks=pytest.mark.long) for seed in (1, 2))],
)
def test_the_replay_confirms_random_ramps(seed, family):
    problem = systems.random_system(seed, family).with_parameters(shape="linear", steps=2, duration=1.5)
    scored = st.evaluate(problem, systems.random_protocol(problem, seed, size=1.0))
    assert scored.replay_error < 1e-7 and scored.entropy_production > 0


@given(seed=SEEDS, family=draw.sampled_from(["generic", "identical qubits", "oscillator", "markov", "coherent"]))
def test_a_ramp_that_stays_level_is_the_exact_step(seed, family):
    problem = st.load_problem(family) if family == "coherent" else systems.random_system(seed, family)
    dynamics, held = system_of(problem).dynamics, systems.random_protocol(problem, seed, size=1.0).values[:1]
    ramped = ramp_maps(dynamics, np.hstack([held, held]), np.array([0.3]), np.array([8]))
    assert ramped == pytest.approx(dynamics.maps(held, np.array([0.3])), abs=1e-8)


def test_halving_the_pieces_gains_the_methods_order():
    dynamics = system_of(st.load_problem("coherent")).dynamics
    coarse, fine, right = ramp_maps(dynamics, np.tile([1, 2, 4, -1.0], (3, 1)), np.full(3, 2.0), np.array([4, 8, 256]))
    assert np.log2(np.abs(coarse - right).max() / np.abs(fine - right).max()) > 8


@pytest.mark.parametrize("duration", [1e3, 1e4, 1e5])
def test_one_slow_ramp_dissipates_what_linear_response_says(duration):
    problem = st.load_problem("classical", duration=duration, lambda_f=2)
    scored = st.evaluate(problem, ramp(problem, [0], [2]))
    # Σ = λ̇ ∫ ω'(λ) dλ, and the population lags by ω' λ̇.
    assert scored.entropy_production == pytest.approx(2 / duration * np.tanh(1) / 2, rel=2 / duration)
    assert scored.distance == pytest.approx(1 / duration / np.cosh(1) ** 2, rel=3 / duration)
    assert scored.replay_error < 1e-3 * scored.entropy_production and not scored.doubts


def test_a_coherence_survives_hundreds_of_turns():
    controls = {"x": systems.control("0.5 X", 1, 0), "z": systems.control("0.5 Z", 0, 8)}
    problem = systems.problem(controls=controls, baths=[{"coupling": "Y", "rate": 1e-3}], duration=300, target="free")
    scored = st.evaluate(problem, ramp(problem, [0, 5], [0, 9]))
    coherence = scored.trajectory["sigma_x"] + 1j * scored.trajectory["sigma_y"]
    assert coherence[-1] / coherence[0] == pytest.approx(np.exp(7j * 300 - 0.15), abs=1e-8)
    assert scored.replay_error < 1e-6


def test_staircases_tend_to_the_ramp():
    problem = st.load_problem("coherent")
    line = ramp(problem, [0, 1], [2, 3], [1, 0])
    right = st.evaluate(problem, line).work
    stairs = [problem.with_parameters(steps=steps) for steps in (20, 40)]
    coarse, fine = (st.evaluate(one, st.Protocol.on_equal_steps(one, line.resampled(one))).work for one in stairs)
    assert (coarse - right) / (fine - right) == pytest.approx(4, rel=0.05)


@pytest.mark.slow
def test_mesolve_runs_ramps():
    result = st.train("coherent", episodes=0, steps=2, shape="linear")
    states = qutip.mesolve(**result.to_qutip()).states
    assert [state[0, 0].real for state in states] == pytest.approx(result.trajectory["p_0"].to_pylist(), abs=1e-7)


def test_where_h_stays_diagonal_the_populations_alone_give_the_same():
    system = system_of(systems.oscillator())
    protocol = systems.random_protocol(system.problem, 0)
    quick, general = system.dynamics_for(protocol), system.general_dynamics()
    assert (quick.size, general.size) == (6, 36)
    ends = [
        d.evolve(d.encode(system.initial_state()), protocol.values[None], protocol.durations) for d in (quick, general)
    ]
    assert quick.decode(ends[0][:, :-2]) == pytest.approx(general.decode(ends[1][:, :-2]), abs=1e-12)
    assert ends[0][:, -2:] == pytest.approx(ends[1][:, -2:], abs=1e-12)


def test_a_protocol_that_makes_levels_equal_takes_the_general_step():
    problem = systems.oscillator(3, steps=2)
    assert st.evaluate(problem, st.Protocol(("w",), [0, 1, 4], [0, 1.5])).replay_error < 1e-10
