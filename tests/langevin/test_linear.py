"""Linear Langevin equations: the optima, the derivatives, and what is refused."""

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import model_of, system_of
from tests.langevin.problems import control, langevin, mixed, wavy
from tests.objectives.derivatives import assert_right_derivatives
from tests.references import FIVE_SEEDS, OBJECTIVE_OPTIMA, PROBLEMS

SLOW = pytest.mark.slow


@pytest.mark.parametrize("seed", FIVE_SEEDS)
@pytest.mark.parametrize(
    "name",
    [
        "gyrator",
        *(
            pytest.param(n, marks=SLOW)
            for n in ("inertial_trap", "inertial_shortcut", "memory_bath", "oscillator_shortcut")
        ),
    ],
)
def test_the_defaults_find_the_optimum(name, seed):
    result = st.train(PROBLEMS / f"{name}.toml", seed=seed)
    assert result.status == "reached" and result.replay_error < 1e-9
    assert result.objective == pytest.approx(OBJECTIVE_OPTIMA[name], rel=1e-6)
    assert result.lower_bound is None or result.lower_bound < result.objective


def test_a_harmonic_trap_is_the_same_as_a_particle():
    moments = langevin(beta=2, coordinates={"x": {"friction": 0.5}})
    keys = {key: moments.to_data()[key] for key in ("beta", "duration", "steps", "target", "minimize", "potential")}
    grid = st.Problem(kind="particle", domain=[-5, 5], baths=[{"rate": 2}], controls={"k": control(1, 3)}, **keys)
    exact, other = (st.evaluate(one, wavy(moments)) for one in (moments, grid))
    assert (exact.work, exact.entropy_production) == pytest.approx((other.work, other.entropy_production), rel=1e-3)
    assert exact.trajectory["x_spread"] ** 2 == pytest.approx(other.trajectory["variance"], rel=1e-3)
    assert st.theory(moments).lower_bound == pytest.approx(np.log(3) / 4)


def test_ramps_reach_the_least_work_in_continuous_time():
    problem = langevin(controls={"k": control(1, 5)}, shape="linear", steps=20)
    assert st.train(problem, episodes=0).objective == pytest.approx(1.0565379, rel=1e-6)  # Schmiedl and Seifert's


def test_a_dragged_trap_arrives_exactly_and_near_the_speed_limit():
    keys = {"controls": {"c": control(0, 5, -30, 30)}, "target": "steady", "minimize": None, "steps": 20}
    result = st.train(langevin("(x - c)^2 / 2", **keys), episodes=0)
    assert result.status == "reached" and result.distance < 1e-9
    assert result.lower_bound == pytest.approx(25) and result.objective == pytest.approx(25, rel=1e-3)


@SLOW
def test_the_shortest_time_is_that_of_the_stiffest_trap():
    keys = {"controls": {"k": control(1, 2, 0, 5)}, "target": "steady", "duration_bounds": [0.01, 2]}
    result = st.train(langevin(minimize="duration", **keys), episodes=0)
    assert result.status == "reached" and result.duration == pytest.approx(np.log(8 / 3) / 10, rel=1e-5)


@pytest.mark.parametrize("shape", ["constant", pytest.param("linear", marks=SLOW)])
def test_every_quantity_replays_and_has_the_right_derivatives(shape):
    total = "entropy_production + work + control_work + heat_y + kinetic + lag"
    coordinates = {"x": {"mass": 0.5, "force": "0.3 * y + c"}, "y": {"beta": "0.6 + 0.1 * c", "force": "-0.5 * x"}}
    keys = mixed().to_data() | {"potential": "k * x^2 / 2 + (x - y)^2", "coordinates": coordinates, "minimize": total}
    assert_right_derivatives(st.Problem(**keys | {"shape": shape, "steps": 3, "duration_bounds": [0.2, 3]}), 1e-8)


def in_units(length, time, energy, offset=0.0, widening=1):
    friction, stiffness = energy * time / length**2, energy / length**2
    return langevin(
        f"k * (x - {offset * length})^2 / 2 + {stiffness / 2} * (x - y)^2",
        {"x": {"mass": 0.3 * friction * time, "friction": friction}, "y": {"friction": 2 * friction}},
        controls={"k": control(stiffness, 3 * stiffness, (1 - widening) * stiffness, 10 * widening * stiffness)},
        beta=1 / energy,
        duration=time,
        conditions=[{"observable": f"(y - {offset * length})^2", "equals": 1.85 * length**2}],
    )


@SLOW
def test_units_and_wide_bounds_leave_the_answer_alone():
    plain = st.train(in_units(1, 1, 1), episodes=0)
    in_si = st.train(in_units(3e-8, 2e-4, 4e-21, offset=1000), episodes=0)
    assert plain.status == in_si.status == "reached"
    assert in_si.objective / 4e-21 == pytest.approx(plain.objective, rel=1e-6)
    wide = st.train(in_units(1, 1, 1, widening=1000))
    assert wide.status == "reached" and wide.objective <= plain.objective * (1 + 1e-6)


def test_the_distance_has_no_units():
    def distance(length):
        problem = langevin(f"k * (x / {length})^2 / 2", {"x": {"friction": length**-2}}, target="steady")
        return st.evaluate(problem, wavy(problem)).distance

    assert distance(1e-9) == pytest.approx(distance(1), rel=1e-9) and distance(1) > 0.05


@SLOW
def test_an_uncertain_friction_is_averaged_over():
    def trap(**keys):
        return langevin(coordinates={"x": {"friction": "g"}}, **keys)

    ensemble = trap(parameters={"g": 1}, uncertain={"g": [0.5, 2]})
    result = st.train(ensemble, episodes=0)
    each = [st.evaluate(trap(parameters={"g": g}), result.protocol).work for g in (0.5, 2)]
    assert result.status == "reached" and result.objective == pytest.approx(np.mean(each))


def pumped(friction):
    """Its stiffness can swing at twice its own frequency."""
    keys = {"target": "periodic", "minimize": None, "maximize": "power", "duration": np.pi, "steps": 2}
    return langevin(
        coordinates={"x": {"mass": 1, "friction": friction}}, controls={"k": {"bounds": [0.5, 1.5]}}, **keys
    )


def test_a_cycle_whose_state_grows_is_refused_and_never_found():
    swing = st.Protocol.on_equal_steps(pumped(0.05), np.array([[0.5], [1.5]]))
    with pytest.raises(st.InputError, match="grows without end"):
        st.evaluate(pumped(0.05), swing)
    assert st.evaluate(pumped(1), swing).power < 0
    # The formal fixed point of that swing has a power above 0, from a single bath.
    assert system_of(pumped(0.05)).program().estimate(swing.values[None]).cost > 1e6
    assert st.train(pumped(0.05), episodes=0).power == pytest.approx(0, abs=1e-9)


def test_a_cycle_that_grows_beyond_all_rounding_errors_is_no_candidate():
    keys = {"target": "periodic", "minimize": None, "maximize": "power", "duration": 4, "steps": 8}
    problem = langevin(coordinates={"x": {"mass": 1, "friction": 0.1}}, controls={"k": {"bounds": [-90, 90]}}, **keys)
    protocols = np.random.default_rng(0).uniform(-90, 0, (500, 8, 1))
    assert system_of(problem).program().estimate(protocols).cost.min() > 1e6


@pytest.mark.long
def test_a_search_that_ends_at_a_resonance_says_so():
    keys = {"target": "periodic", "minimize": "power", "duration": np.pi, "steps": 20}
    problem = langevin(coordinates={"x": {"mass": 1, "friction": 0.1}}, controls={"k": {"bounds": [0.5, 1.5]}}, **keys)
    assert "improves without limit towards the resonance" in st.train(problem).message


@pytest.mark.parametrize(
    "goal",
    [
        {"conditions": [{"observable": "x", "at_least": 1.8}]},
        {"quantities": {"lag": {"final": "2 - x"}}, "minimize": "work + 20 * (lag - 0.2)^2"},
    ],
    ids=["inequality", "quantity"],
)
def test_what_is_read_after_a_wait_has_relaxed_for_that_long(goal):
    problem = langevin("(x - c)^2 / 2", controls={"c": control(0, 2, -10, 10)}, wait=1, **goal)
    result = st.train(problem, episodes=0)
    after = result.condition_values[0] if problem.conditions else 2 - result.quantities["lag"]
    assert result.status == "reached"
    assert 2 - after == pytest.approx((2 - result.trajectory["x_mean"][-1].as_py()) / np.e)


@pytest.mark.parametrize(
    "potential",
    [
        "x^2 + k * max(x, 0) + abs(x - 1) + (x > 1) * (x - 1)^2 + (t > 0.5) * x",
        "(x - 5 * sign(x - k))^2 / 2 + 10 * k * (x > k)",
        "(x - 1000 - k * sign(x - 1000))^2",
        "k * x^2 + x^2 + 10 * (x > 1) + 10 * (x < 1)",
    ],
)
def test_corners_of_the_potential_are_no_jumps(potential):
    assert model_of(langevin(potential)).why_sampled


def test_a_protocol_under_which_the_state_blows_up_is_refused():
    problem = langevin(controls={"k": control(1, 3, -500, 10)})
    with pytest.raises(st.InputError, match=r"blows up by t = 0\.2"):
        st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.full((5, 1), -500.0)))


RING = {"x": {"period": 1}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"potential": "k * x"}, "no steady state at the initial controls"),
        ({"potential": "(2 - k) * x^2", "target": "steady"}, "no steady state at the final controls"),
        ({"coordinates": {"x": {"force": "2 * x"}}}, "leaves the system unstable"),
        ({"potential": "k * x^2 - x^4"}, "no steady state at the initial controls"),
        ({"potential": "k * z^2"}, "unknown name 'z'"),
        ({"potential": "k * x_dot^2"}, "unknown name 'x_dot'"),
        ({"potential": "x^2 / k"}, "no finite number at k = 0"),
        ({"potential": "k * x", "coordinates": RING}, "Make it periodic"),
        ({"coordinates": {"x": {"beta": "1 + x^2"}}}, "beta has the unknown name 'x'"),
        ({"coordinates": {"x": {"friction": 0}}}, "friction is 0"),
        ({"coordinates": {"k": {}}}, "second meaning"),
        ({"potential": "k * x^4", "minimize": None}, 'needs the density.* minimize = "work"'),
        ({"potential": "k * x^4", "target": "steady"}, "samples cannot show"),
        ({"potential": "k * x^4", "target": "periodic", "controls": {"k": {"bounds": [1, 2]}}}, "many periods"),
        ({"conditions": [{"observable": "x^2 + 1", "equals": 0.5}]}, "lies between 1 and inf"),
        ({"potential": "k * x^4", "coordinates": {"x": {}, "y": {}}}, "does not confine y"),
        ({"potential": "x^2 + k * (x > 0)"}, "jumps by 10 k_B T at x = 0"),
        ({"potential": "x^2 + k * sign(x - 1)"}, "jumps by 20 k_B T at x = 1"),
        ({"potential": "k * x^2 + x^2 + 1000 * (abs(x) > 20)"}, "jumps by 1e.03 k_B T at x = -?20"),
        ({"wait": 1}, "wait changes nothing"),
        ({"baths": [{}]}, "each coordinate has its own"),
    ],
)
def test_bad_input_names_its_cause(keys, message):
    with pytest.raises(st.InputError, match=message):
        langevin(**keys)
