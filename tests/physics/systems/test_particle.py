import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as draw

import shortcut_train as st
from shortcut_train.physics.control.exact.program import ExactProgram
from shortcut_train.physics.control.program import on_steps
from shortcut_train.physics.systems.catalogue import model_of, system_of
from shortcut_train.physics.systems.particle import hopping
from shortcut_train.physics.systems.particle.dynamics import ParticleDynamics
from shortcut_train.physics.systems.particle.grid import on_grid
from shortcut_train.refinement.direct import DirectSolver
from tests.references import PROBLEMS

SLOW = pytest.mark.slow


def particle(potential, domain, initial, final, bounds=(-10, 10), **more):
    controls = {"u": {"initial": initial, "final": final, "bounds": bounds}}
    keys = {"beta": 1, "duration": 1, "minimize": "work", "target": "free"} | more
    return st.Problem(kind="particle", potential=potential, domain=domain, controls=controls, **keys)


def ring(force, **more):
    return particle("u * cos(x)", [0, 2 * np.pi], 2, 1, boundary="periodic", baths=[{"force": force}], **more)


def held(problem, *values):
    return st.Protocol.on_equal_steps(problem, np.array(values, dtype=float))


def test_a_dragged_trap_costs_what_the_closed_form_says():
    problem = particle("(x - u)^2 / 2", [-6, 11], 0, 5, shape="linear")
    scored = st.evaluate(problem, held(problem, 0, 5))
    assert scored.work == pytest.approx(25 / np.e, rel=1e-3) and not scored.doubts
    assert scored.grid_error == pytest.approx(abs(scored.work - 25 / np.e), rel=0.05)
    assert (scored.trajectory["mean"][-1], scored.trajectory["variance"][-1]) == pytest.approx((5 / np.e, 1), rel=5e-3)


def test_the_grids_error_falls_as_the_square_of_its_spacing_and_is_named_while_it_is_large():
    problems = [particle("(x - u)^2 / 2", [-6, 11], 0, 5, shape="linear", sites=sites) for sites in (40, 80)]
    coarse, fine = (st.evaluate(problem, held(problem, 0, 5)) for problem in problems)
    assert coarse.grid_error / fine.grid_error == pytest.approx(4, rel=0.1)
    assert "40 sites" in coarse.doubts[0] and coarse.disagreement is None


def test_the_time_steps_are_of_fourth_order():
    problem, ramp = ring("u"), np.array([[2.0, 0.5]])
    start = ParticleDynamics(model_of(problem), 24, 1).steady_state(ramp[0, :1])[None, None]
    coarse, fine, right = (
        ParticleDynamics(model_of(problem), 24, n).advance(start, ramp, np.ones(1)) for n in (8, 16, 256)
    )
    assert np.log2(np.abs(coarse - right).max() / np.abs(fine - right).max()) > 3.6


@pytest.mark.parametrize("arguments", [[[1.0]], [[2.0, 0.5]]], ids=["held", "ramp"])
@pytest.mark.parametrize("problem", [ring("u"), particle("x^4 - u * x", [-2, 2], 0, 1)], ids=["ring", "walls"])
def test_pulling_back_is_the_transpose_of_a_step(problem, arguments):
    dynamics, weights = ParticleDynamics(model_of(problem), 12, 2), np.random.default_rng(0).normal(size=14)
    matrix = dynamics.maps(np.array(arguments), np.ones(1))[0]
    assert dynamics.pull_back(weights, np.array(arguments), np.ones(1))[0] == pytest.approx(matrix @ weights)


def test_a_free_particle_on_a_ring_dissipates_force_times_speed():
    problem = particle(
        "u * cos(x)", [0, 2 * np.pi], 0, 0, boundary="periodic", baths=[{"force": -1.5, "rate": 2, "beta": 3}]
    )
    scored = st.evaluate(problem, held(problem, 0))
    assert (scored.work, scored.entropy_production) == pytest.approx((4.5, 13.5), rel=1e-9)


@pytest.mark.parametrize("force", [0.5, -4, 60])
def test_a_driven_ring_starts_in_its_steady_state(force):
    problem = ring(force, target="steady").with_parameters(u_f=2)
    scored = st.evaluate(problem, held(problem, 2))
    assert scored.distance < 1e-10 and scored.replay_distance < 1e-6
    assert scored.work == pytest.approx(scored.entropy_production) and scored.grid_error < 1e-3 * scored.work


@settings(max_examples=8)
@given(seed=draw.integers(0, 2**32 - 1))
def test_random_particles_keep_both_laws_and_their_bound(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(0.5, 2, 2)
    bath = {"rate": rng.choice(["0.7", "1 + u^2"]), "beta": rng.choice(["1.5", "1 + 0.3 * sin(u)"])}
    shape = rng.choice(["constant", "linear"]).item()
    problem = particle(f"{a} * x^4 - {b} * x^2 + u * sin(2 * x)", [-3, 3], 0.5, -1, (-3, 3), baths=[bath], shape=shape)
    scored = st.evaluate(problem, held(problem, *rng.uniform(-3, 3, 3)))
    assert np.all(np.diff(scored.trajectory["entropy_production"]) > 0) and not scored.doubts
    assert scored.replay_error < 2e-3 * (scored.entropy_production + abs(scored.work))
    bound = st.theory(problem).lower_bound
    assert bound is None if "u" in bath["beta"] else bound < scored.work
    resting = st.evaluate(problem, held(problem, 0.5, 0.5))
    assert resting.entropy_production < 1e-10 and abs(resting.heat) < 1e-10


def test_the_transport_bound_is_that_of_two_gaussians():
    assert st.theory(PROBLEMS / "stiffening_trap.toml").lower_bound == pytest.approx(0.8578644, rel=1e-5)
    given = {"initial_state": "exp(-(x + 1)^2 / 2)", "target": "exp(-2 * (x - 1)^2)", "minimize": "entropy_production"}
    problem = particle("u * x^2", [-9, 9], 1, 1, (0, 3), baths=[{"rate": 4, "beta": 2}], **given)
    assert st.theory(problem).lower_bound == pytest.approx((2**2 + 0.5**2) / 2, rel=1e-5)
    for other in ({"baths": [{"rate": "u + 1"}]}, {"baths": [{"beta": "u + 1"}]}):
        assert st.theory(particle("u * x^2", [-9, 9], 1, 1, (0, 3), **given | other)).lower_bound is None


def test_probability_at_a_wall_is_remarked_on():
    problem = particle("(x - u)^2 / 2", [-6, 4], 0, 3)
    (doubt,) = st.evaluate(problem, held(problem, 3)).doubts
    assert "wall at x = 4." in doubt


def test_the_replay_catches_a_spoiled_particle(monkeypatch):
    sound = ParticleDynamics.stages
    monkeypatch.setattr(
        ParticleDynamics, "stages", lambda self, controls, durations: sound(self, controls, 1.1 * durations)
    )
    problem = particle("(x - u)^2 / 2", [-6, 11], 0, 5)
    assert "replay differs" in st.evaluate(problem, held(problem, 2, 4)).disagreement


@pytest.mark.parametrize(
    ("file", "changes", "least", "within"),
    [
        ("double_well", {}, 3.99756, 1e-3),
        pytest.param("double_well", {"height": 16}, 11.3009, 1e-3, marks=SLOW),
        pytest.param("bit_reset", {}, 2.4200, 1e-3, marks=pytest.mark.long),
        pytest.param("double_well", {"shape": "linear"}, 3.9708, 1e-3, marks=SLOW),
        pytest.param("double_well", {"height": 16, "shape": "linear"}, 10.608, 3e-3, marks=pytest.mark.long),
        ("stiffening_trap", {}, 0.8578644, 1e-3),
    ],
)
def test_particles_meet_their_references(file, changes, least, within):
    result = st.train(st.load_problem(PROBLEMS / f"{file}.toml", **changes), episodes=0)
    assert result.status == "reached" and result.objective == pytest.approx(least, rel=within)
    assert result.grid_error < 1e-3 * result.objective and result.objective >= result.lower_bound
    assert st.evaluate(result.problem, result.protocol).objective == result.objective
    with pytest.raises(st.InputError, match="no levels or jump operators"):
        result.to_qutip()


@SLOW
def test_a_density_that_one_control_cannot_shape_arrives_within_the_tolerance_by_both_methods():
    problem = particle("2 * (x^2 - 1)^2 - u * x", [-2.5, 2.5], -1, 1, duration=3, steps=10, target="steady")
    result = st.train(problem, episodes=0)
    assert result.status == "reached" and st.evaluate(problem, result.protocol).replay_distance < 1e-3


@SLOW
def test_the_policy_alone_tilts_the_double_well():
    result = st.train(PROBLEMS / "double_well.toml")
    assert result.rl_objective == pytest.approx(3.99756, rel=2e-3)


def engine(**more):
    controls = {"k": {"bounds": [0.5, 2]}, "temp": {"bounds": [1, 2]}}
    keys = {"potential": "k * x^2 / 2", "domain": [-8, 8], "baths": [{"beta": "1 / temp"}], "controls": controls}
    return st.Problem(
        kind="particle", beta=1, duration=0.5, steps=3, target="periodic", maximize="power", **keys, **more
    )


@pytest.mark.parametrize("shape", ["constant", "linear"])
def test_a_cycles_gradient_is_right_on_its_bounds_and_between_them(shape):
    program = system_of(engine(shape=shape)).program()
    values, inwards = np.array([[2, 2], [1.2, 1], [0.5, 1.4]]), np.array([[-1, -0.3], [0.4, 1], [0.7, -0.5]])
    here, near, far = (program.exactly(values + n * 1e-3 * inwards * program.landscape.units).cost[0] for n in range(3))
    slope = program.derivatives(values).gradient @ inwards.ravel()
    assert slope == pytest.approx((4 * near - 3 * here - far) / 2e-3, rel=1e-5)


def test_a_cycle_of_one_step_needs_one_piece():
    keys = {"potential": "u * cos(x)", "domain": [0, 2 * np.pi], "boundary": "periodic", "baths": [{"force": 1}]}
    keys |= {"target": "periodic", "minimize": "power_variance", "controls": {"u": {"bounds": [0, 2]}}}
    problem = st.Problem(kind="particle", beta=1, duration=2, steps=1, **keys)
    fine = ExactProgram(on_grid(model_of(problem), system_of(problem).goals, 64, 32))
    rough, values = on_steps(fine, 1), np.ones((1, 1))
    assert rough.parts.dynamics.pieces == 1
    assert rough.exactly(values).cost == pytest.approx(fine.exactly(values).cost, rel=1e-7)
    rough_end, fine_end = (program.parts.boundary.path(values)[-1, :64] for program in (rough, fine))
    assert rough_end == pytest.approx(fine_end, rel=1e-7)


def test_steps_that_do_not_fit_into_memory_give_the_same_derivatives(monkeypatch):
    program, values = system_of(engine(shape="linear")).program(), np.array([[2, 2], [1.2, 1], [0.5, 1.4]])
    kept = program.derivatives(values).gradient
    monkeypatch.setattr(hopping, "_RATES_AT_ONCE", 4 * program.parts.dynamics.size)
    monkeypatch.setattr(hopping, "_RATES_KEPT", 8 * program.parts.dynamics.size)
    assert program.derivatives(values).gradient == pytest.approx(kept, rel=1e-9)


@SLOW
def test_a_first_grid_whose_own_error_misses_the_target_is_not_searched_on(monkeypatch):
    solves, solve = [], DirectSolver.compromise
    monkeypatch.setattr(DirectSolver, "compromise", lambda *given, **named: solves.append(1) or solve(*given, **named))
    result = st.train(PROBLEMS / "fast_trap.toml", episodes=0)
    assert result.status == "reached" and result.objective == pytest.approx(0.01327683, rel=1e-6)
    assert len(solves) <= 15
