"""The quantity `exp_work`, against identities and against solvers that share nothing with the package."""

import itertools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import shortcut_train as st
from shortcut_train.physics.notes import is_decisive
from tests.common.sampling import assert_within_errors
from tests.fluctuations.problems import (
    BETA,
    ENDS,
    FORCED,
    MODELS,
    ON_A_GRID,
    UNFORCED,
    exp_work,
    held,
    problem_of,
    random_protocol,
    stiffened,
    trap,
)

SLOW = pytest.mark.slow
SHAPES = ["constant", pytest.param("linear", marks=SLOW)]


def partition_function(name, u):
    keys = UNFORCED[name]
    if keys["kind"] == "langevin":
        return np.exp(-BETA * u) / np.sqrt(u)
    if name == "particle":
        return quad(lambda x: np.exp(-BETA * (x**4 / 4 + u * x**2 / 2 - u * x)), -4, 4)[0]
    if name == "ring":
        return np.i0(BETA * u)
    if name == "qubit":
        return np.cosh(BETA * np.hypot(0.3, 0.5 * u))
    energy = np.add(keys["hamiltonian"], u * np.array(keys["controls"]["u"]["operator"]))
    return np.exp(-BETA * (np.linalg.eigvalsh(energy) if energy.ndim == 2 else energy)).sum()


def jarzynskis_mean(name):
    return partition_function(name, ENDS["final"]) / partition_function(name, ENDS["initial"])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", UNFORCED)
def test_the_first_order_gives_the_free_energy_for_random_protocols(name, shape):
    problem = problem_of(UNFORCED[name], shape=shape, quantities=exp_work(first=1))
    for seed in range(1 if name in ON_A_GRID else 2):
        scored = st.evaluate(problem, random_protocol(problem, seed))
        assert scored.disagreement is None
        assert scored.quantities["first"] == pytest.approx(
            jarzynskis_mean(name), rel=1e-5 if name in ON_A_GRID else 1e-8
        )


@SLOW
@pytest.mark.xdist_group("compiled")
def test_so_it_does_in_samples():
    problem = problem_of(trap(mass=0.3), sampled=True, quantities=exp_work(first=1), minimize="first")
    scored = st.evaluate(problem, random_protocol(problem), episodes=50_000)
    assert scored.objective_error < 0.005 * scored.objective and not scored.doubts
    assert_within_errors(scored.objective, scored.objective_error, jarzynskis_mean("inertial"))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", [pytest.param(name, marks=[SLOW] * (name in ON_A_GRID)) for name in MODELS])
def test_small_orders_give_the_mean_and_the_variance(name, shape):
    order = 0.01
    quantities = exp_work(above=order, below=-order)
    problem = problem_of(MODELS[name], shape=shape, quantities=quantities, minimize="work + work_variance")
    scored = st.evaluate(problem, random_protocol(problem))
    assert scored.disagreement is None
    above, below = (np.log(scored.quantities[name]) for name in quantities)
    # The cumulants of the orders 3 and 4 are below 1, and add to these in proportion to the order's square.
    assert (below - above) / (2 * order) == pytest.approx(BETA * scored.work, abs=order**2)
    assert (below + above) / order**2 == pytest.approx(BETA**2 * scored.quantities["work_variance"], abs=order**2)


def test_a_driven_network_has_the_mean_of_its_tilted_rates():
    """Here the controls' work is added jump by jump, and only the force's work tilts the rates."""
    order = 2.5
    problem = problem_of(FORCED["driven network"], initial_state=[0.2, 0.5, 0.3], quantities=exp_work(mean=order))
    protocol = random_protocol(problem)
    weights = np.array([0.2, 0.5, 0.3])
    slopes = np.array([0, 1, 0.3])
    before = ENDS["initial"]
    for u, time in zip(protocol["u"], protocol.durations, strict=True):
        energies = np.array([0, 0.4, -0.7]) + u * slopes
        generator = np.zeros((3, 3))
        for first, second, force in ((0, 1, 0), (1, 2, 0), (2, 0, 0.5 * u)):
            for source, to, push in ((first, second, force), (second, first, -force)):
                rate = 1 / (1 + np.exp(BETA * (energies[to] - energies[source] - push)))
                generator[to, source] += rate * np.exp(-order * BETA * push)
                generator[source, source] -= rate
        weights = expm(time * generator) @ (weights * np.exp(-order * BETA * (u - before) * slopes))
        before = u
    expected = weights @ np.exp(-order * BETA * (ENDS["final"] - before) * slopes)
    assert st.evaluate(problem, protocol).quantities["mean"] == pytest.approx(expected, rel=1e-10)


def mean_in_a_stiffened_trap(order, stiffnesses, time):
    """The weighted density stays a Gaussian. The `stiffnesses` include those at both ends."""
    variance, mean = 1 / stiffnesses[0], 1.0
    for before, after in itertools.pairwise(stiffnesses):
        narrowing = 1 + order * (after - before) * variance
        mean /= np.sqrt(narrowing)
        variance = 1 / after + (variance / narrowing - 1 / after) * np.exp(-2 * after * time)
    return mean


@pytest.mark.parametrize(("kind", "tolerance"), [("langevin", 1e-10), ("particle", 1e-3)])
@pytest.mark.parametrize("order", [-0.3, 4])
def test_a_stiffened_trap_has_the_mean_of_the_gaussian_recursion(kind, order, tolerance):
    problem = stiffened(kind, order)
    scored = st.evaluate(problem, held(problem, 1.4, 2.5, 2.4))
    assert scored.disagreement is None and not scored.doubts
    expected = mean_in_a_stiffened_trap(order, [1, 1.4, 2.5, 2.4, 3], problem.duration / 3)
    assert scored.objective == pytest.approx(expected, rel=tolerance)


def test_a_mean_that_diverges_is_refused_where_it_is_solved_exactly():
    problem = stiffened("langevin", -1)
    with pytest.raises(st.InputError, match=r"quantities\.mean diverges for this protocol"):
        st.evaluate(problem, held(problem, 3, 3, 3))


def test_a_mean_that_only_a_particles_walls_keep_finite_is_said_to_diverge():
    problem = stiffened("particle", -1)
    assert "`mean` diverges as the domain is widened" in " ".join(st.evaluate(problem, held(problem, 3, 3, 3)).doubts)


@SLOW
@pytest.mark.xdist_group("compiled")
@pytest.mark.parametrize(
    ("order", "words"), [(-0.1, None), (-0.33, "A few episodes carry the mean `mean`"), (-1, "the mean diverges")]
)
def test_samples_say_when_a_few_episodes_carry_the_mean(order, words):
    """The variance of exp(−sW) is infinite below s = −1/4, and its mean below −1/2."""
    problem = stiffened("langevin", order, sampled=True)
    doubts = " ".join(st.evaluate(problem, held(problem, 3, 3, 3)).doubts)
    assert words in doubts if words else not doubts


def test_a_large_change_of_the_free_energy_costs_no_digits():
    problem = problem_of(trap() | {"potential": "u * x^2 / 2 + 300 * u"}, quantities=exp_work(first=1))
    expected = np.exp(-300 * BETA * 0.7) / np.sqrt(1.7)
    assert st.evaluate(problem, random_protocol(problem)).quantities["first"] == pytest.approx(
        expected, rel=1e-8, abs=0
    )


def test_a_mean_beyond_the_range_of_numbers_is_not_said_to_diverge():
    with pytest.raises(st.InputError, match=r"exp_work is a mean of about exp\(-560\)"):
        problem_of(trap() | {"potential": "u * x^2 / 2 + 1000 * u"}, quantities=exp_work(first=1))
    dragged = problem_of(trap() | {"potential": "2000 * (x - u)^2"}, quantities=exp_work(second=2))
    with pytest.raises(st.InputError, match="second is too large to compute with"):
        st.evaluate(dragged, held(dragged, 1.7, 1.7, 1.7))


def test_a_cold_system_has_the_mean_without_coherences_and_is_refused_with_them():
    cold = problem_of(UNFORCED["populations"], beta=40, quantities=exp_work(first=1))
    assert st.evaluate(cold, random_protocol(cold)).quantities["first"] == pytest.approx(1, rel=1e-10)
    with pytest.raises(st.InputError, match="rounding swamps the mean"):
        problem_of(UNFORCED["qubit"], beta=40, quantities=exp_work(first=1))
    cool = problem_of(UNFORCED["qubit"], beta=10, quantities=exp_work(first=1))
    assert st.evaluate(cool, held(cool, 1, 2, 1)).disagreement is None
    with pytest.raises(st.InputError, match="spread of the levels reaches 40"):
        st.evaluate(cool, held(cool, 1, 4, 1))


def test_a_particles_replay_follows_the_tails_that_the_last_jump_magnifies():
    problem = stiffened("particle", -1, domain=[-12, 12], duration=1, steps=4)
    stiffnesses = [1.4528, 1.641, 1.8821, 2.2001]
    scored = st.evaluate(problem, held(problem, *stiffnesses))
    assert scored.disagreement is None and not scored.doubts
    assert scored.objective == pytest.approx(mean_in_a_stiffened_trap(-1, [1, *stiffnesses, 3], 0.25), rel=1e-3)


def test_levels_that_lie_far_apart_and_change_places_keep_jarzynskis_equality():
    controls = {"u": ENDS | {"operator": [0, 1, 0.3], "bounds": [-99, 99]}}
    problem = problem_of(UNFORCED["markov"], controls=controls, quantities=exp_work(first=1))
    scored = st.evaluate(problem, held(problem, 80, -80, 80))
    assert scored.disagreement is None
    assert scored.quantities["first"] == pytest.approx(jarzynskis_mean("markov"), rel=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_qubit_has_the_mean_near_the_widest_spread_that_is_allowed(shape):
    controls = {"u": {"operator": "Z / 2", "initial": 1, "final": 2, "bounds": [-2, 2]}}
    keys = {"kind": "lindblad", "hamiltonian": "X / 2", "baths": [{"coupling": "X"}], "controls": controls}
    problem = problem_of(keys, beta=9.8, duration=1, steps=2, shape=shape, quantities=exp_work(first=1))
    ends = np.array([[1.5], [-1.0]]) if shape == "linear" else None
    scored = st.evaluate(problem, st.Protocol(["u"], np.linspace(0, 1, 3), np.array([[2.0], [-2.0]]), ends))
    assert scored.disagreement is None
    assert scored.quantities["first"] == pytest.approx(np.cosh(4.9 * 5**0.5) / np.cosh(4.9 * 2**0.5), rel=1e-6)


def test_a_mean_that_a_force_makes_overflow_is_said_to():
    baths = [{"links": [[0, 1], [1, 2], [2, 0]], "rate": 1000, "force": 3}]
    problem = problem_of(UNFORCED["markov"], baths=baths, quantities=exp_work(mean=3), minimize="mean")
    with pytest.raises(st.InputError, match=r"quantities\.mean overflows"):
        st.evaluate(problem, held(problem, 1, 1, 1))


@SLOW
@pytest.mark.xdist_group("compiled")
@pytest.mark.parametrize("others", [{}, {"y": {"mass": 1}}])
def test_samples_say_how_much_a_rare_well_adds_to_the_mean(others):
    """The right well has the probability exp(−14) at the start, and half of it at the end."""
    potential = "20 * (x^2 - 1)^2 + u * (1 + tanh(5 * x))" + " + (y - x)^2" * bool(others)
    keys = {"kind": "langevin", "potential": potential, "coordinates": {"x": {}} | others, "beta": 1, "duration": 0.2}
    controls = {"u": {"initial": 7, "final": 0, "bounds": [-8, 8]}}
    problem = problem_of(keys, controls=controls, quantities=exp_work(first=1, mild=0.2), minimize="first")
    scored = st.evaluate(problem, held(problem, 5, 3, 1), episodes=2000)
    (doubt,) = (doubt for doubt in scored.doubts if "starts near" in doubt)
    assert "`first`" in doubt and is_decisive(doubt)
    assert scored.objective + doubt.values["part"] == pytest.approx(2.002003, rel=0.1)


CYCLE = {"target": "periodic", "minimize": "power", "controls": {"u": {"bounds": [1, 2]}}}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (trap() | CYCLE, "exp_work is for a protocol with two ends"),
        (trap(beta="1 + t"), "exp_work .* needs one `beta`"),
        (UNFORCED["qubit"] | {"collapse": [{"operator": "Z"}]}, "exp_work needs the distribution of the work"),
        (UNFORCED["qubit"] | {"initial_state": [[0.5, 0.5], [0.5, 0.5]]}, "does not commute"),
        ({"kind": "oscillator", "frequency": "u", "baths": [{}]}, "not built for the oscillator"),
        (trap() | {"quantities": exp_work(first="u")}, "exp_work"),
        (trap() | {"quantities": {"first": {"exp_work": 1, "variance": True}}}, "variance goes with `count`"),
    ],
)
def test_a_mean_that_is_not_defined_is_refused(keys, words):
    with pytest.raises(st.InputError, match=words):
        problem_of({"quantities": exp_work(first=1)} | keys)


def test_a_domain_outside_the_coordinates_is_pointed_to_its_place():
    with pytest.raises(st.InputError, match=r"coordinates\.x\.domain"):
        problem_of(trap(), domain=[-1, 1])
