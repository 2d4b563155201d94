"""A friction that depends on the position, and the walls of a domain."""

import itertools

import numpy as np
import pytest
import sympy

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.physics.systems.langevin.sampled.paths import LANES
from tests.common.sampling import assert_within_errors
from tests.langevin.problems import control, langevin, wavy
from tests.references import PROBLEMS

SLOW, LONG = pytest.mark.slow, pytest.mark.long
pytestmark = pytest.mark.xdist_group("compiled")


def at_rest(potential, coordinates, observable, episodes=50_000, **changes):
    """The score is the final mean of the `observable`, after the control has stayed at 1."""
    keys = {"controls": {"k": control(1, 1)}, "quantities": {"mean": {"final": observable}}, "minimize": "mean"}
    problem = langevin(potential, coordinates, duration=3, **keys | changes)
    return st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.ones((5, 1))), episodes=episodes)


@pytest.mark.parametrize("mass", [{}, {"mass": 0.3}], ids=["overdamped", "inertial"])
@SLOW
def test_the_gibbs_state_stays_stationary(mass):
    """Without the drift of the mobility, or with half of it, the bead would gather where the friction is high."""
    scored = at_rest("k * x^2 / 2", {"x": {"friction": "1.2 + tanh(x)"} | mass}, "x + x^2", episodes=20_000)
    assert scored.objective_error < 0.015 and not scored.doubts
    assert_within_errors(scored.objective, scored.objective_error, 1.0)


class Quadrature:
    """Stands in for the noise, with one episode for each node of Gauss and Hermite's rule."""

    def __init__(self, draws):
        nodes, weights = np.polynomial.hermite_e.hermegauss(6)
        self.nodes = np.array(list(itertools.product(nodes, repeat=draws)))
        self.weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=draws)), axis=1)

    def draws(self, part, shape, finer):
        blocks = shape[0]
        padded = np.resize(self.nodes, (blocks * LANES, self.nodes.shape[1]))
        return padded.reshape(blocks, LANES, -1).swapaxes(1, 2).reshape(shape).astype(np.float32)


X, Y, P = sympy.symbols("x y p")
POTENTIAL = X**4 / 4 + X * Y / 2 + Y**2
FRICTIONS = {"x": 2 + sympy.sin(X + Y / 2), "y": 1 + X**2 + sympy.exp(Y)}
MASS = 0.7


def generator(function, *, inertial):
    """The adjoint of the Fokker–Planck operator at β = 1. If it is `inertial`, x has the momentum p."""

    def overdamped(variable, friction):
        return (sympy.exp(-POTENTIAL) * function.diff(variable) / friction).diff(variable) * sympy.exp(POTENTIAL)

    if not inertial:
        return overdamped(X, FRICTIONS["x"]) + overdamped(Y, FRICTIONS["y"])
    streaming = P / MASS * function.diff(X) - POTENTIAL.diff(X) * function.diff(P)
    damping = FRICTIONS["x"] * (function.diff(P, 2) - P / MASS * function.diff(P))
    return streaming + damping + overdamped(Y, FRICTIONS["y"])


@SLOW
@pytest.mark.parametrize("inertial", [False, True], ids=["overdamped", "inertial"])
def test_a_move_has_weak_order_2_where_each_friction_has_both_coordinates(inertial):
    """After one move, a mean then differs from its Taylor series of that order by a multiple of h³."""
    coordinates = {name: {"friction": str(friction)} for name, friction in FRICTIONS.items()}
    coordinates["x"] |= {"mass": MASS} if inertial else {}
    problem = langevin(f"k * ({POTENTIAL})", coordinates, controls={"k": control(1, 1)})
    paths = system_of(problem).environment().members[0].paths
    variables = (X, Y, P)[: 2 + inertial]
    start = np.array([0.6, -0.4, 0.5])[: len(variables)]
    function = sympy.sin(sum(variables) + X * Y)
    once = generator(function, inertial=inertial)
    series = sympy.lambdify(variables, [function, once, generator(once, inertial=inertial) / 2])(*start)
    noise = Quadrature(draws=2 if inertial else 3)

    def error(length):
        state = paths.begin(np.repeat(start[:, None], len(noise.weights), axis=1))
        paths.hold(state, np.ones(1), 0, length, 1, noise)
        values = sympy.lambdify(variables, function)(*paths.variables(state, len(noise.weights)))
        return noise.weights @ values - np.polyval(series[::-1], length)

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(
    ("coordinate", "cause"),
    [
        ({"domain": [-1, 1]}, "at the walls of x"),
        ({"friction": "1 + abs(x)"}, "at the corners in the friction of x"),
        ({"friction": "1 + x^2"}, None),
    ],
)
def test_the_method_says_where_it_loses_that_order(coordinate, cause):
    sentence = system_of(langevin(coordinates={"x": coordinate})).method.sentence
    assert f"Its weak order falls from 2 to 1 {cause}." in sentence if cause else "order" not in sentence


@LONG
def test_the_bead_near_a_wall_does_the_work_of_the_particle_on_a_grid():
    sampled, grid = (st.load_problem(PROBLEMS / f"{name}.toml") for name in ("near_wall_sampled", "near_wall"))
    scored = st.evaluate(sampled, wavy(grid), episodes=20_000)
    assert scored.objective_error < 0.01 * scored.objective and not scored.doubts
    assert_within_errors(scored.objective, scored.objective_error, st.evaluate(grid, wavy(grid)).objective)


@pytest.mark.parametrize("mass", [pytest.param({}, marks=LONG), pytest.param({"mass": 0.3}, marks=SLOW)])
def test_a_bead_that_lies_on_a_wall_keeps_its_barometric_height(mass):
    scored = at_rest("2 * k * x", {"x": {"domain": [0, 1e6]} | mass}, "x", episodes=20_000)
    assert scored.objective_error < 0.005
    assert_within_errors(scored.objective, scored.objective_error, 0.5)


@SLOW
def test_a_mobility_that_vanishes_at_a_wall_is_no_thin_feature():
    scored = at_rest("k * x", {"x": {"friction": "1 + 1 / x", "domain": [0, 30]}}, "x < 0.1")
    assert not scored.doubts
    assert_within_errors(scored.objective, scored.objective_error, -np.expm1(-0.1))


@pytest.mark.parametrize(
    "coordinate",
    [
        pytest.param({"friction": "1 + 30 / (1 + exp((x - 0.02) / 0.0004))", "domain": [0, 30]}, marks=SLOW),
        pytest.param({"friction": "5.5 + 4.5 * tanh(x / 1e-5)"}, marks=LONG),
        pytest.param({"friction": "x", "domain": [0, 3]}, marks=LONG),
        pytest.param({"friction": "exp(2 * x)"}, marks=LONG),
        pytest.param({"friction": "1.2 + tanh(x)", "mass": 1e-7}, marks=LONG),
    ],
    ids=["a sticky layer", "a steep edge", "a pole of the mobility", "a slippery tail", "a light mass"],
)
def test_a_friction_that_no_affordable_move_resolves_is_named(coordinate):
    scored = at_rest("k * x^2 / 2", {"x": coordinate}, "x", episodes=2000)
    assert "The figures may be far off: coordinates.x.friction" in " ".join(scored.doubts)


@LONG
def test_walls_hold_a_bead_in_a_gaussian_tweezer():
    potential = "-3 * exp(-(x - k)^2)"
    with pytest.raises(st.InputError, match=r"does not confine x\. Add a confining term or a `domain`"):
        langevin(potential)
    problem = langevin(potential, {"x": {"domain": [-1, 4]}})
    keys = {key: value for key, value in problem.to_data().items() if key != "coordinates"}
    grid = st.Problem(**keys | {"kind": "particle", "domain": [-1, 4]})
    scored = st.evaluate(problem, wavy(problem), episodes=50_000)
    assert_within_errors(scored.objective, scored.objective_error, st.evaluate(grid, wavy(problem)).objective)


WALLED = {"x": {"domain": [0, 2]}}


def test_walls_cut_a_stated_start_off():
    problem = langevin(coordinates=WALLED, initial_state={"x": {"mean": 0, "spread": 0.3}})
    x = system_of(problem).model.typical_start[0]
    assert x.min() >= 0
    assert_within_errors(x.mean(), x.std() / len(x) ** 0.5, 0.3 * np.sqrt(2 / np.pi))


@pytest.mark.parametrize(
    "keys",
    [
        {"coordinates": WALLED, "initial_state": "1 / sqrt(abs(x - 0.7))"},
        {"coordinates": WALLED, "initial_state": "1"},
        {"initial_state": "1 / (1 + x^2)"},
        {"coordinates": {"x": {"friction": "x^2", "mass": 1}}},
        {"coordinates": {"x": {"friction": "1 + 1 / x", "domain": [0, 2]}}},
    ],
)
def test_those_that_just_can_be_are_accepted(keys):
    assert system_of(langevin(**keys)).method.sampled


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"coordinates": {"x": {"friction": "x"}}}, r"friction is -\S+ at x = -.* above 0"),
        ({"coordinates": {"x": {"friction": "x^2"}}}, "friction falls to 0 at x = 0\\."),
        ({"coordinates": {"x": {"friction": "(x - 0.37)^2"}}}, "friction falls to 0 at x = 0.37"),
        ({"coordinates": {"x": {"friction": "1 / abs(x - 0.37)"}}}, "friction grows without limit at x = 0.37"),
        ({"coordinates": {"x": {"friction": "1 - 2 * exp(-1e10 * (x - k / 7)^2)"}}}, "friction is -"),
        ({"coordinates": {"x": {"friction": "1 / x", "domain": [-1, 2]}}}, "friction is"),
        ({"coordinates": {"x": {"friction": "1 + (x > 0.5)"}}}, "friction jumps at x = 0.5"),
        ({"coordinates": {"x": {"friction": "1 + x_dot^2", "mass": 1}}}, "friction has the unknown name 'x_dot'"),
        ({"coordinates": {"x": {"friction": "3 + x", "period": 2}}, "potential": "k * cos(pi * x)"}, "periodic"),
        ({"coordinates": {"x": {"domain": [2, 0]}}}, "Give the left end first"),
        ({"coordinates": {"x": {"domain": [0, "k"]}}}, "domain"),
        ({"coordinates": {"x": {"domain": [0, 2], "period": 2}}}, "an angle has no walls"),
        ({"coordinates": WALLED, "initial_state": {"x": {"mean": 3, "spread": 1}}}, r"outside the domain \[0, 2\]"),
        ({"coordinates": WALLED, "initial_state": "exp(-10 * (x - 5)^2)"}, r"around x = 5, outside the domain"),
        ({"coordinates": WALLED, "initial_state": "x > 3"}, "is no density of x within the domain"),
        ({"coordinates": WALLED, "initial_state": "1 / x^2"}, "is no density of x within the domain"),
        (
            {"coordinates": WALLED, "initial_state": "1 / abs(x - 0.7)"},
            "cannot be normalised: it has a pole at x = 0.7",
        ),
        ({"initial_state": "1 / (1 + abs(x))"}, "cannot be normalised: it falls off too slowly"),
        ({"initial_state": "exp(x)"}, "its integral must be finite"),
    ],
)
def test_a_friction_a_domain_or_a_start_that_cannot_be_is_refused(keys, words):
    with pytest.raises(st.InputError, match=words):
        langevin(**keys)
