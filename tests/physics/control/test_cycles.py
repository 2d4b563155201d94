import json
import tomllib
from importlib.resources import files

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as draw
from scipy.optimize import minimize

import shortcut_train as st
from shortcut_train.gym import GymEnvironment
from shortcut_train.physics.control.program import Resolution, exact_for
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.physics.systems.markov.dynamics import MarkovDynamics
from shortcut_train.refinement.newton.dense import DenseHessian
from tests.physics.problem.test_models import changed
from tests.physics.systems.test_formula_models import KINDS, SEEDS, random_model, within_bounds
from tests.references import FIVE_SEEDS, FURTHER_SEEDS, PROBLEMS

SLOW = pytest.mark.slow
BROWNIAN = files("shortcut_train") / "examples" / "brownian_engine.toml"


def cycle(problem, values):
    return st.Protocol.on_equal_steps(problem, np.array(values, dtype=float))


def random_cycle(seed, kind, *, thermal=False, **more):
    data = random_model(seed, kind, thermal=thermal).to_data()
    for control in data["controls"].values():
        del control["initial"], control["final"]
    data.pop("initial_state", None)
    keys = {"target": "periodic", "minimize": "entropy_production", "maximize": "power - heat_0^2 * tanh(entropy_rate)"}
    return st.Problem(**data | keys | {"steps": 3} | more)


def test_the_published_refrigerator_cycle_has_its_figures():
    problem = st.load_problem(PROBLEMS / "refrigerator.toml")
    values = [0.5] * 5 + [
        0.076,
        0.074,
        0.073,
        0.073,
        0.074,
        0.083,
        0.363,
        0.007,
        0.008,
        0.008,
        0.008,
        0.007,
        0.007,
        0.006,
        0.005,
    ]
    scored = st.evaluate(problem, cycle(problem, values))
    assert (scored.heat_cold, scored.power) == pytest.approx((1.09218042e-3, -1.67296977e-2), rel=1e-8)
    assert scored.cop == pytest.approx(scored.heat_cold / -scored.power) and scored.efficiency is None
    assert scored.replay_error < 1e-10 and scored.replay_distance < 1e-10


def test_an_otto_cycle_has_ottos_efficiency_and_the_closed_forms_power():
    problem = st.load_problem(PROBLEMS / "engine.toml", duration=3)
    scored = st.evaluate(problem, cycle(problem, [[2.03274, 1], [1.43038, 0]]))
    assert scored.power == pytest.approx(0.00928843 * 4 / 3 * np.tanh(3 / 4), rel=1e-6)
    assert scored.efficiency == pytest.approx(1 - 1.43038 / 2.03274) and scored.cop is None
    assert scored.entropy_rate == pytest.approx(-scored.heat_hot - 2 * scored.heat_cold)


@pytest.mark.parametrize("seed", FIVE_SEEDS)
def test_the_engine_meets_its_reference_and_says_that_its_steps_limit_it(seed):
    result = st.train(PROBLEMS / "engine.toml", seed=seed)
    assert result.status == "reached" and result.objective == result.power == pytest.approx(0.009257596, rel=1e-6)
    assert "switches at every step" in result.message and 0 < result.rl_objective <= result.objective


@pytest.mark.parametrize("seed", [pytest.param(0, marks=SLOW), *FURTHER_SEEDS])
def test_the_engine_switches_at_every_step_of_a_finer_grid_too(seed):
    result, period = st.train(PROBLEMS / "engine.toml", steps=100, episodes=0, seed=seed), 2 * 4 / 100
    assert result.power == pytest.approx(0.00928843 * 4 / period * np.tanh(period / 4), rel=1e-5)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=SLOW), *FURTHER_SEEDS])
def test_the_refrigerator_meets_the_best_known(seed):
    result = st.train(PROBLEMS / "refrigerator.toml", seed=seed)
    assert result.status == "reached" and result.objective == result.heat_cold > 0.995 * 0.001092587


@pytest.mark.slow
def test_of_cycles_that_differ_only_in_how_often_they_repeat_the_best_is_found():
    problem = st.load_problem(PROBLEMS / "engine.toml", price=0.6)
    result, alternating = st.train(problem, episodes=0), st.train(problem, episodes=0, steps=2)
    fast = st.evaluate(problem, cycle(problem, np.tile(alternating.protocol.values, (10, 1))))
    assert result.objective >= fast.objective - 1e-12 and "switches at every step" in result.message


def test_the_resonances_are_found_from_the_model():
    (levels,) = system_of(st.load_problem(PROBLEMS / "refrigerator.toml")).program().landscape.resonances
    assert levels[-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("shape", ["constant", pytest.param("linear", marks=SLOW)])
def test_a_slew_limit_wraps_around(shape):
    problem = changed("engine", controls__contact__max_slew=1, steps=6, shape=shape)
    result = st.train(problem, episodes=0)
    contact = result.protocol["contact"]
    assert np.abs(contact - np.roll(contact, 1)).max() == pytest.approx(2 / 3) and result.power > 0
    assert st.evaluate(problem, result.protocol).violations == ()
    sawtooth = st.Protocol(("gap", "contact"), [0, 0.5, 3.5, 3.9, 4], [[1, 0], [1, 0.3], [1, 0.9], [1, 1]])
    assert "contact changes by" in st.evaluate(problem, sawtooth).violations[0]


def test_one_temperature_gives_no_engine_and_the_message_says_so():
    result = st.train(changed("engine", baths__1__beta=1, steps=4), episodes=0)
    assert abs(result.power) < 1e-9 and "standing still" in result.message and result.efficiency is None
    assert "twice the steps" not in result.message


def test_an_engine_is_found_where_nearly_every_cycle_loses():
    result = st.train(changed("engine", baths__1__beta=1.03, steps=6), episodes=0)
    assert result.power > 1e-6 and result.efficiency == pytest.approx(0.5 * (1 - 1 / 1.03), rel=0.05)


def test_a_period_with_many_fixed_points_is_reported():
    problem = changed("engine", baths__1__rate="0.5 * contact")
    with pytest.raises(st.InputError, match="no unique fixed point"):
        st.evaluate(problem, cycle(problem, [[1, 0], [2, 0]]))


def test_numbers_beyond_carnot_fail_even_if_the_replay_agreed(monkeypatch):
    sound = MarkovDynamics.rates

    def spoiled(self, *arguments, **keywords):
        energies, rates, flows = sound(self, *arguments, **keywords)
        return energies, rates, flows * [0.5, 1, 1, 1] if flows.size else flows

    monkeypatch.setattr(MarkovDynamics, "rates", spoiled)
    problem = st.load_problem(PROBLEMS / "engine.toml")
    assert "above Carnot's 0.5" in st.evaluate(problem, cycle(problem, [[2, 1], [1.4, 0]])).disagreement


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"maximize": None}, "maximize is missing"),
        ({"target": "free"}, "controls.gap.initial is missing"),
        ({"maximize": "heat_warm"}, "unknown name 'heat_warm'.*heat_"),
        ({"maximize": "power * gap"}, "has 'gap', which changes in time"),
        ({"maximize": "price"}, "has no quantity in it.*power"),
        ({"parameters__power": 1}, "parameters.power has a name with two meanings"),
        ({"controls__gap__initial": 1}, "controls.gap.initial means nothing in a cycle"),
        ({"minimize": "work"}, "minimize means nothing in a cycle"),
        ({"initial_state": [1, 0]}, "initial_state means nothing in a cycle"),
        ({"baths__1__name": "hot"}, "the name 'hot' twice"),
        ({"controls__gap__operator": [0, 1, 2]}, "no chain of links"),
    ],
)
def test_a_faulty_cycle_is_refused_by_key(changes, cause):
    with pytest.raises(st.InputError, match=cause):
        changed("engine", **changes)


@given(seed=SEEDS, kind=KINDS)
def test_a_cycle_comes_back_produces_entropy_and_does_not_mind_when_it_starts(seed, kind):
    problem = random_cycle(seed, kind)
    protocol = within_bounds(problem, seed)
    scored, shifted = (st.evaluate(problem, cycle(problem, np.roll(protocol.values, by, axis=0))) for by in (0, 1))
    assert scored.entropy_rate > 0 and scored.replay_error < 1e-8 and scored.replay_distance < 1e-9
    assert scored.disagreement is None and scored.power == pytest.approx(sum(scored.heats.values()))
    assert shifted.heats == pytest.approx(scored.heats, abs=1e-10) and shifted.objective == pytest.approx(
        scored.objective
    )


@given(seed=SEEDS, kind=KINDS)
def test_one_temperature_gives_no_power(seed, kind):
    problem = random_cycle(seed, kind, thermal=True)
    problem = st.Problem(**problem.to_data() | {"baths": [bath | {"beta": 0.8} for bath in problem.to_data()["baths"]]})
    scored = st.evaluate(problem, within_bounds(problem, seed))
    assert scored.power < 0 and scored.entropy_rate == pytest.approx(-0.8 * scored.power)


@settings(max_examples=12)
@given(seed=SEEDS, kind=KINDS, shape=draw.sampled_from(["constant", "linear"]))
def test_a_cycles_derivatives_take_in_how_its_fixed_point_moves(seed, kind, shape):
    problem = random_cycle(seed, kind, shape=shape)
    program = system_of(problem).program().at_resolution(Resolution.ROUGH)
    model = program.second_order.summands[0].model
    objective = program.parts.objective
    values, direction = (within_bounds(problem, seed + shift).values / 2 for shift in (0, 1))
    maps, step = model.step_maps(values), 1e-3 * direction * program.landscape.units
    down, here, up = (objective.cost(model.end_state(values + side * step, maps)) for side in (-1, 0, 1))
    along = model.tangents(values, maps)
    slopes, second_order = along.expand(objective.gradient(along.path[-1])[:, None])
    assert np.sum(program.space.steps.gather(slopes)[..., 0] * direction) == pytest.approx(
        (up - down) / 2e-3, rel=1e-4, abs=1e-7
    )
    hessian = DenseHessian.of(second_order(np.ones(1)), objective.hessian(along))
    curvature = np.sum(direction * hessian.times(direction[..., None])[..., 0])
    assert curvature == pytest.approx((up + down - 2 * here) / 1e-6, rel=2e-3, abs=1e-5)


def test_ramps_close_on_themselves_and_mesolve_comes_back(tmp_path):
    problem = changed("engine", steps=3, shape="linear")
    protocol = cycle(problem, [[2, 1], [1.5, 0], [1.2, 0.5]])
    assert np.array_equal(protocol.ends[-1], protocol.values[0]) and st.evaluate(problem, protocol).replay_error < 1e-8
    result = st.train(changed("engine", steps=2), episodes=0, out=tmp_path)
    stored = st.load_run(tmp_path).results[0]
    assert stored.heat_hot == result.heat_hot == json.loads((stored.path / "result.json").read_text())["heat_hot"]
    states = qutip.mesolve(**stored.to_qutip()).states
    assert (states[-1] - states[0]).norm() < 1e-8 < (states[1] - states[0]).norm()


def test_gymnasium_pays_a_cycle_at_its_end():
    problem = changed("engine", steps=2)
    environment = GymEnvironment(problem)
    environment.reset(seed=0)
    assert environment.step(np.array([0.4, 1]))[1] == 0
    _, reward, done, _, info = environment.step(np.array([-0.2, -1]))
    assert done and reward > 0 and info["objective"] == pytest.approx(st.evaluate(problem, info["protocol"]).power)


def trap_power(values, duration):
    """From the closed equation for the variance, which relaxes to T/k at the rate 2k."""
    stiffness, temperature = np.reshape(values, (-1, 2)).T
    kept = np.exp(-2 * stiffness * duration / len(stiffness))
    variances = np.linalg.solve(
        np.roll(np.eye(len(kept)), 1, axis=1) - np.diag(kept), (1 - kept) * temperature / stiffness
    )
    return stiffness @ (np.roll(variances, -1) - variances) / 2 / duration


def test_a_particles_cycle_follows_the_equation_for_its_variance():
    problem, values = st.load_problem(BROWNIAN, steps=3), np.array([[2.4, 1.5], [1.5, 1.4], [1, 0.5]])
    scored = st.evaluate(problem, cycle(problem, values))
    assert scored.power == pytest.approx(trap_power(values, 4), rel=1e-3) and scored.efficiency is None
    assert scored.grid_error == pytest.approx(abs(scored.power - trap_power(values, 4)), abs=3e-6)
    program, direction = exact_for(system_of(problem).program(), values), np.array([[-1, -1], [2, 1], [1, 3.0]])
    slope = program.derivatives(values).gradient @ (direction / program.landscape.units).ravel() * program.cost.unit
    assert slope == pytest.approx((trap_power(values + 1e-6 * direction, 4) - trap_power(values, 4)) / 1e-6, rel=5e-3)


@pytest.mark.long
def test_a_brownian_engine_is_as_good_as_the_optimum_of_its_variance():
    data = tomllib.loads(BROWNIAN.read_text())
    bounds, rng = [control["bounds"] for control in data["controls"].values()] * data["steps"], np.random.default_rng(0)
    starts = [np.tile([2, 1.5, 1, 0.5], 6), *rng.uniform(*np.transpose(bounds), size=(20, len(bounds)))]
    best = max(-minimize(lambda x: -trap_power(x, 4), start, bounds=bounds, tol=1e-12).fun for start in starts)
    result = st.train(BROWNIAN, episodes=0)
    assert result.status == "reached" and result.power == pytest.approx(best, rel=1e-3)


def two_level_engine(baths, **controls):
    keys = {"kind": "markov", "beta": 1, "duration": 4, "steps": 2, "maximize": "power"}
    controls = {"gap": {"operator": [0, 1], "bounds": [0.1, 5]}} | controls
    return st.Problem(controls=controls, baths=[bath | {"links": [[0, 1]]} for bath in baths], **keys)


@pytest.mark.parametrize(("gaps", "name", "otto"), [((2, 1.5), "efficiency", 0.25), ((4, 1), "cop", 1 / 3)])
def test_one_bath_that_alternates_between_two_temperatures_has_ottos_ratio(gaps, name, otto):
    timed = two_level_engine([{"beta": "0.5 + 0.5 * (t > duration / 2)"}])
    controlled = two_level_engine([{"beta": "coldness"}], coldness={"bounds": [0.5, 1]})
    for problem, values in ((timed, [gaps]), (controlled, [gaps, (0.5, 1)])):
        scored = st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.transpose(values)))
        assert getattr(scored, name) == pytest.approx(otto, rel=1e-10)


def test_a_temperature_that_takes_more_values_gives_no_efficiency():
    problem = two_level_engine([{"beta": "0.5 + 0.5 * t / duration"}]).with_parameters(steps=4)
    scored = st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.array([[2], [2], [1.8], [1.8]])))
    assert scored.power > 0 and scored.efficiency is None
