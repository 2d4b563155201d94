"""Counts of jumps and their variances, against the known results of full counting statistics."""

import numpy as np
import pytest
from scipy.linalg import expm

import shortcut_train as st
from tests.fluctuations.problems import FORCED, LOWER, UNFORCED, held, problem_of, random_protocol

STEADY = {"beta": 1, "duration": 1, "steps": 2, "target": "periodic", "minimize": "noise"}


def counted(**keys):
    return {"current": keys, "noise": keys | {"variance": True}}


def dot(kind, left, right, bias):
    """A level between two leads, at the middle of their chemical potentials. The count is of electrons that leave."""
    if kind == "markov":
        leads = [{"links": [[0, 1]], "force": sign * bias / 2} for sign in (1, -1)]
        quantities = counted(count=[[1, 0]], bath="drain")
    else:
        leads = [{"jump": LOWER, "gap": -sign * bias / 2} for sign in (1, -1)]
        quantities = counted(count=True, bath="drain")
    baths = [leads[0] | {"name": "source", "rate": left}, leads[1] | {"name": "drain", "rate": right}]
    controls = {"level": {"operator": [0, 1], "bounds": [-1, 1]}}
    return st.Problem(kind=kind, controls=controls, baths=baths, quantities=quantities, **STEADY)


@pytest.mark.parametrize("kind", ["markov", "lindblad"])
@pytest.mark.parametrize(("left", "right"), [(1, 1), (0.3, 2), (1e-3, 1e3)])
def test_a_dot_at_a_large_bias_has_the_fano_factor_of_its_two_barriers(kind, left, right):
    problem = dot(kind, left, right, bias=80)
    scored = st.evaluate(problem, held(problem, 0, 0))
    current, noise = scored.quantities["current"], scored.quantities["noise"]
    assert scored.disagreement is None
    assert current == pytest.approx(left * right / (left + right), rel=1e-9)
    assert noise / current == pytest.approx((left**2 + right**2) / (left + right) ** 2, rel=1e-8)


def test_a_dot_without_a_bias_has_the_noise_of_johnson_and_nyquist():
    biased, unbiased = (dot("markov", 0.3, 2, bias) for bias in (1e-4, 0))
    conductance = st.evaluate(biased, held(biased, 0.5, 0.5)).quantities["current"] / 1e-4
    assert st.evaluate(unbiased, held(unbiased, 0.5, 0.5)).objective == pytest.approx(2 * conductance, rel=1e-4)


def random_network(seed):
    """A ring with a chord. Each link has its own bath and force, and the count is along some of them."""
    rng = np.random.default_rng(seed)
    states = int(rng.integers(4, 7))
    links = [[state, (state + 1) % states] for state in range(states)] + [[0, 2]]
    strength = rng.choice([0.03, 1, 3])
    baths = [{"links": [link], "rate": rng.lognormal(), "force": strength * rng.normal()} for link in links]
    keys = STEADY | {
        "controls": {"u": {"operator": rng.normal(size=states), "bounds": [-1, 1]}},
        "quantities": counted(count=links[:: rng.integers(1, 4)]),
    }
    return st.Problem(kind="markov", baths=baths, **keys)


def cumulants_of_a_cycle(problem, protocol):
    """The first two, by differences of the leading eigenvalue of one period's tilted propagator."""
    data = problem.to_data()
    slopes = np.diag(problem.controls["u"].operator).real
    wanted = [list(link) for link in data["quantities"]["current"]["count"]]

    def scaled_cumulant_function(tilt):
        period = np.eye(len(slopes))
        for u, time in zip(protocol["u"], protocol.durations, strict=True):
            generator = np.zeros_like(period)
            for bath in data["baths"]:
                (link,) = bath["links"]
                for sign in (1, -1):
                    source, to = link[::sign]
                    rate = bath["rate"] / (1 + np.exp(u * (slopes[to] - slopes[source]) - sign * bath["force"]))
                    generator[to, source] += rate * np.exp(sign * tilt * (list(link) in wanted))
                    generator[source, source] -= rate
            period = expm(time * generator) @ period
        return np.log(np.linalg.eigvals(period).real.max()) / problem.duration

    below, above = map(scaled_cumulant_function, (-1e-3, 1e-3))
    return (above - below) / 2e-3, (above + below) / 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_a_random_steady_network_obeys_the_thermodynamic_uncertainty_relation(seed):
    problem = random_network(seed)
    scored = st.evaluate(problem, held(problem, 0.7, 0.7))
    assert scored.disagreement is None
    assert scored.quantities["noise"] * scored.entropy_rate >= 2 * scored.quantities["current"] ** 2 > 0


def test_a_weakly_driven_ring_nearly_meets_that_bound():
    ring = {"links": [[0, 1], [1, 2], [2, 0]], "force": 0.01}
    controls = {"u": {"operator": [0, 1, -2], "bounds": [-1, 1]}}
    problem = st.Problem(kind="markov", baths=[ring], controls=controls, quantities=counted(count=[[1, 2]]), **STEADY)
    scored = st.evaluate(problem, held(problem, 0.7, 0.7))
    assert 2 <= scored.quantities["noise"] * scored.entropy_rate / scored.quantities["current"] ** 2 < 2.01


@pytest.mark.parametrize("seed", range(3))
def test_the_variance_in_a_driven_cycle_is_the_curvature_of_the_leading_eigenvalue(seed):
    problem = random_network(seed)
    protocol = held(problem, -0.9, 0.8)
    found = st.evaluate(problem, protocol).quantities
    assert (found["current"], found["noise"]) == pytest.approx(cumulants_of_a_cycle(problem, protocol), abs=2e-6)


def test_an_atom_that_decays_emits_one_photon_or_none():
    keys = FORCED["local bath"] | {"initial_state": [0, 1], "baths": [{"jump": LOWER, "gap": 100, "rate": 0.8}]}
    problem = problem_of(keys, quantities=counted(count=True))
    found = st.evaluate(problem, held(problem, *[0] * 3)).quantities
    emitted = -np.expm1(-0.8 * problem.duration)
    assert (found["current"], found["noise"]) == pytest.approx((emitted, emitted * (1 - emitted)), rel=1e-10)


def test_resonance_fluorescence_has_mandels_statistics():
    rabi, decay = 0.9, 1.3
    controls = {"rabi": {"operator": "0.5 X", "bounds": [0, 2]}}
    baths = [{"jump": LOWER, "gap": 100, "rate": decay}]
    problem = st.Problem(kind="lindblad", controls=controls, baths=baths, quantities=counted(count=True), **STEADY)
    found = st.evaluate(problem, held(problem, rabi, rabi)).quantities
    mandel = -6 * rabi**2 * decay**2 / (decay**2 + 2 * rabi**2) ** 2
    assert found["noise"] / found["current"] == pytest.approx(1 + mandel, rel=1e-9)


@pytest.mark.parametrize("shape", ["constant", pytest.param("linear", marks=pytest.mark.slow)])
def test_a_local_baths_count_gives_its_heat_beside_a_bath_of_the_other_sort(shape):
    quantities = counted(count=True, bath=0)
    problem = problem_of(FORCED["both sorts of bath"], shape=shape, quantities=quantities, minimize="heat_0")
    scored = st.evaluate(problem, random_protocol(problem))
    assert scored.disagreement is None
    assert scored.objective == pytest.approx(-2 * scored.quantities["current"], rel=1e-9)


@pytest.mark.parametrize(
    ("model", "quantity", "words"),
    [
        (UNFORCED["qubit"], {"count": True}, "counts the jumps of local baths"),
        (FORCED["both sorts of bath"], {"count": True}, "Name a `bath`"),
        (FORCED["local bath"], {"count": [[0, 1]]}, "write count = true"),
        (FORCED["local bath"], {"count": True, "bath": "cold"}, "which is no bath"),
        (FORCED["local bath"], {"count": False}, "count"),
        (UNFORCED["particle"], {"count": True}, "Remove it"),
        (UNFORCED["markov"], {"count": [[0, 1]], "variance": "yes"}, "variance"),
    ],
)
def test_a_count_of_jumps_that_the_model_lacks_is_refused(model, quantity, words):
    with pytest.raises(st.InputError, match=words):
        problem_of(model, quantities={"jumps": quantity})


@pytest.mark.parametrize(("second", "words"), [([0, 1], "twice"), ([1, 0], "both ways")])
def test_a_link_that_is_counted_again_gets_a_warning(second, words):
    with pytest.warns(UserWarning, match=rf"quantities\.net\.count has the link .* {words}"):
        problem_of(UNFORCED["markov"], quantities={"net": {"count": [[0, 1], second]}})
