"""Each quantity obeys its laws, agrees with the replay, and has the right derivatives."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as draw
from scipy.linalg import expm

import shortcut_train as st
from shortcut_train.physics.numerics.jets import Jet
from shortcut_train.physics.problem.formula import parse
from shortcut_train.physics.problem.functions import FUNCTIONS
from shortcut_train.physics.systems.catalogue import model_of, system_of
from shortcut_train.physics.systems.levels.counting import CountingLevels
from tests import systems
from tests.objectives.derivatives import assert_right_derivatives
from tests.objectives.problems import changed, fixed_time, ring

SEEDS = draw.integers(0, 10**6)
FAMILIES = draw.sampled_from(["markov", "generic", "identical qubits", "oscillator"])


def restated(problem, **changes):
    return st.Problem(**{key: value for key, value in (problem.to_data() | changes).items() if value is not None})


@settings(max_examples=12)
@given(seed=SEEDS, family=FAMILIES)
def test_the_tilted_generator_obeys_jarzynski_and_has_the_variance_as_its_curvature(seed, family):
    problem = systems.random_system(seed, family)
    baths = [bath | {"beta": None} for bath in problem.to_data()["baths"]]
    problem = restated(problem, baths=baths, minimize="work_variance", target="free", duration=1)
    protocol, model = systems.random_protocol(problem, seed, 0.7), system_of(problem).qutip_model(None)
    first, last = (model.hamiltonian(at, problem.beta).full() for at in protocol.outside(problem))

    def generating(tilt):
        """⟨exp(tilt × βW)⟩."""
        state = model.flatten(qutip.Qobj(expm(-tilt * first) @ model.start().full()))
        for values, time in zip(protocol.values, protocol.durations, strict=True):
            plain = sum(model.bath_generators(values, time)) + model.coherent_part(values, time)
            gains = [np.expm1(tilt * problem.beta * jump.released) * gain for jump, gain in model.gains(values, time)]
            state = expm(plain + sum(gains)) @ state
        return np.trace(expm(tilt * last) @ model.unflatten(state)).real

    assert generating(-1) == pytest.approx(np.trace(expm(-last)).real / np.trace(expm(-first)).real, rel=1e-7)
    scored, (down, up) = st.evaluate(problem, protocol), np.log([generating(-1e-3), generating(1e-3)])
    assert problem.beta * scored.work == pytest.approx((up - down) / 2e-3, abs=1e-4)
    assert problem.beta**2 * scored.work_variance == pytest.approx((up + down) / 1e-6, rel=1e-3, abs=1e-6)


def network(rng, *, cyclic, **changes):
    """Three states in a ring, driven by a force, with one link in a bath of its own."""
    ends = {} if cyclic else {"initial": 0, "final": 1}
    baths = [
        {"links": [[0, 1], [1, 2]], "force": rng.uniform(0.5, 2)},
        {"links": [[2, 0]], "beta": rng.uniform(0.5, 2)},
    ]
    controls = {"u": {"operator": rng.normal(size=3), "bounds": [-9, 9], **ends}}
    goal = {"maximize": "power_variance"} if cyclic else {"minimize": "work_variance + control_work", "target": "free"}
    shape = {"hamiltonian": rng.normal(size=3), "steps": 3, "duration": 3, "quantities": {"n": {"count": [[0, 1]]}}}
    return systems.problem("markov", controls=controls, baths=baths, **goal | shape | changes)


def sampled(problem, protocol, start, periods, rng, count):
    """The work, the controls' part of it, and the net jumps from 0 to 1, along trajectories by uniformisation."""
    model, states = system_of(problem).qutip_model(None), rng.choice(3, count, p=start)
    force, (before, final) = problem.baths[0].force, protocol.outside(problem)
    pushes, steps = np.array([[0, 1, 0], [-1, 0, 1], [0, -1, 0]]) * force, np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    by_controls, by_force, net = np.zeros((3, count))
    for values, time in list(zip(protocol.values, protocol.durations, strict=True)) * periods:
        by_controls += (model_of(problem).hamiltonian_at(values) - model_of(problem).hamiltonian_at(before)).diagonal()[
            states
        ]
        thresholds, attempts = (
            (np.eye(3) + sum(model.bath_generators(values, 1)).T / 2).cumsum(axis=1),
            rng.poisson(2 * time, count),
        )
        for attempt in range(attempts.max()):
            after = np.where(attempts > attempt, (rng.random((count, 1)) > thresholds[states, :2]).sum(axis=1), states)
            by_force, net, states = by_force + pushes[states, after], net + steps[states, after], after
        before = values
    by_controls += (model_of(problem).hamiltonian_at(final) - model_of(problem).hamiltonian_at(before)).diagonal()[
        states
    ] * (periods == 1)
    return by_controls + by_force, by_controls, net


def close_to_the_mean(value, samples):
    return abs(value - samples.mean()) < 4 * samples.std() / np.sqrt(len(samples))


@settings(max_examples=4)
@given(seed=SEEDS)
def test_the_variance_and_the_counts_agree_with_sampled_trajectories(seed):
    problem = network(rng := np.random.default_rng(seed), cyclic=False)
    scored = st.evaluate(problem, protocol := systems.random_protocol(problem, seed))
    start = [scored.trajectory[f"p_{state}"][0] for state in range(3)]
    work, by_controls, net = sampled(problem, protocol, start, 1, rng, 50_000)
    assert close_to_the_mean(scored.work, work) and close_to_the_mean(scored.work_variance, (work - work.mean()) ** 2)
    assert close_to_the_mean(scored.control_work, by_controls) and close_to_the_mean(scored.n, net)


@settings(max_examples=2)
@given(seed=SEEDS)
def test_a_cycles_variance_is_the_growth_of_the_sampled_one(seed):
    problem = network(rng := np.random.default_rng(seed), cyclic=True)
    scored = st.evaluate(problem, protocol := systems.random_protocol(problem, seed))
    start = [scored.trajectory[f"p_{state}"][0] for state in range(3)]
    (short, *_), (long, *_) = (sampled(problem, protocol, start, periods, rng, 20_000) for periods in (4, 12))
    assert close_to_the_mean(scored.power_variance * 8 * 3, (long - long.mean()) ** 2 - (short - short.mean()) ** 2)


@settings(max_examples=10)
@given(seed=SEEDS, value=draw.floats(-3, 3))
def test_a_constant_protocol_in_a_driven_network_keeps_the_thermodynamic_uncertainty_relation(seed, value):
    problem = network(np.random.default_rng(seed), cyclic=True)
    scored = st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.full((3, 1), value)))
    assert scored.power_variance * scored.entropy_rate >= 2 * scored.power**2 > 0
    assert scored.power == pytest.approx(-2 * problem.baths[0].force * scored.n) and scored.replay_error < 1e-9


def test_that_relation_is_tight_near_equilibrium():
    baths = [{"links": [[0, 1], [1, 2], [2, 0]], "force": 0.01}]
    problem = network(np.random.default_rng(0), cyclic=True, **{"hamiltonian": None})
    scored = st.evaluate(
        problem := restated(problem, baths=baths), st.Protocol.on_equal_steps(problem, np.zeros((3, 1)))
    )
    assert scored.power_variance * scored.entropy_rate / scored.power**2 == pytest.approx(2, rel=1e-4)


@settings(max_examples=4)
@given(seed=SEEDS, quantity=draw.sampled_from(["work_variance", "heat_0 * work", "entropy_production"]))
def test_a_condition_that_does_not_bind_changes_nothing(seed, quantity):
    problem = restated(systems.random_system(seed, "markov"), minimize="work", target="free", duration=1)
    plain = st.train(problem, episodes=0)
    value = st.evaluate(restated(problem, minimize=f"1 * {quantity}"), plain.protocol).objective
    wish = {"quantity": quantity, "at_least": value - 1 - abs(value), "at_most": value + 0.1 + abs(value) / 10}
    bounded = st.train(restated(problem, conditions=[wish]), episodes=0)
    assert bounded.objective == pytest.approx(plain.objective, abs=1e-8) and bounded.condition_binds == [False]
    assert (bounded.status, bounded.condition_values) == ("reached", [pytest.approx(value, abs=1e-3)])


def test_a_traps_variance_is_that_of_its_closed_moment_equations():
    problem = changed("work_spread", steps=4, domain=[-7, 7])
    protocol = st.Protocol.on_equal_steps(problem, np.array([[2.0], [1.5], [4.0], [3.0]]))
    # W = Σ Δk x²/2 over the jumps, and Cov(x², y²) = 2 Cov(x, y)² for Gaussians.
    kept, variances = np.exp(-protocol.values[:, 0] / 4), [1.0]
    for stiffness, factor in zip(protocol.values[:, 0], kept, strict=True):
        variances.append(1 / stiffness + (variances[-1] - 1 / stiffness) * factor**2)
    jumps = np.diff([1, *protocol.values[:, 0], 5])
    covariance = np.array(
        [[variances[min(i, j)] * kept[min(i, j) : max(i, j)].prod() for i in range(5)] for j in range(5)]
    )
    assert st.evaluate(problem, protocol).work_variance == pytest.approx(jumps @ covariance**2 @ jumps / 2, rel=2e-3)


def test_the_time_is_held_at_the_middle_of_a_step_and_runs_along_a_ramp():
    times = {"clock": {"integral": "t^2"}, "late": {"integral": "t >= duration / 2"}}
    for shape, clock in (("constant", (0.5**2 + 1.5**2)), ("linear", 8 / 3)):
        problem = fixed_time(quantities=times, duration=2, steps=2, shape=shape)
        scored = st.evaluate(problem, systems.random_protocol(problem, 0))
        assert (scored.clock, scored.late) == pytest.approx((clock, 1)) and scored.replay_error < 1e-8
    # A level that the clock moves is a level that a control moves, with the ends at 0 and the duration.
    moved = [{"operator": [0.5, -0.5], "coefficient": "t"}]
    resting = {"lambda": {"operator": [0.5, -0.5], "initial": 0, "final": 0, "bounds": [-1, 1]}}
    timed = st.evaluate(fixed_time(terms=moved, controls=resting), st.Protocol(["lambda"], [0, 0.5, 1], [0, 0]))
    plain = st.evaluate(fixed_time(), st.Protocol(["lambda"], [0, 0.5, 1], [0.25, 0.75]))
    assert (timed.work, timed.distance) == pytest.approx((plain.work, plain.distance))


FREE = {"duration_bounds": [0.01, 50]}
OBSERVED = {"up": {"final": "Z"}, "dwell": {"integral": "epsilon^2 * (1 + t)", "observable": "X"}}
ON_THE_RING = {"right": {"final": "x > 0.5"}, "seen": {"integral": "a", "observable": "cos(2 * pi * x)"}}
EVERYTHING = {
    "a qubit": lambda: changed(
        "coherent_spread", steps=3, minimize="sqrt(work_variance) * entropy_production / duration", **FREE
    ),
    "its observables": lambda: changed(
        "coherent_spread", steps=2, minimize="up * dwell + heat * work_variance", quantities=OBSERVED, **FREE
    ),
    "its ramps": lambda: changed(
        "coherent_spread", steps=2, shape="linear", minimize="up * dwell + work_variance", quantities=OBSERVED, **FREE
    ),
    "several baths": lambda: changed("two_baths", steps=2, minimize="heat_0 * work_variance", **FREE),
    "a network": lambda: network(
        np.random.default_rng(1), cyclic=False, minimize="control_work * n + work_variance", **FREE
    ),
    "its cycle": lambda: network(np.random.default_rng(1), cyclic=True, maximize="n * heat_1 / power_variance", **FREE),
    "its closed ramps": lambda: network(np.random.default_rng(1), cyclic=True, shape="linear", **FREE),
    "a coherent cycle": lambda: changed(
        "refrigerator", steps=3, duration=5, maximize="power_variance * duration", **FREE
    ),
    "a particle": lambda: ring(
        minimize="control_work * right + seen + heat_1 - displacement * work_variance",
        target="free",
        quantities=ON_THE_RING,
        **FREE,
    ),
    "a particle's cycle": lambda: ring(maximize="velocity * heat_0 - power_variance", shape="linear", **FREE),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * ("particle" in n)) for n in EVERYTHING])
def test_the_replay_confirms_every_quantity_and_the_derivatives_are_right(name):
    assert_right_derivatives(EVERYTHING[name](), replay_error=2e-3 if "particle" in name else 1e-8)


def test_the_replay_catches_a_wrong_variance(monkeypatch):
    problem, sound = changed("steady_work", steps=3), CountingLevels._energies
    monkeypatch.setattr(CountingLevels, "_energies", lambda *given: tuple(1.0001 * one for one in sound(*given)))
    assert "The replay differs" in st.evaluate(problem, systems.random_protocol(problem, 0)).disagreement


@pytest.mark.parametrize(
    "text",
    [f"{name}(x * y)" if count == "one" else f"{name}(x, y * y)" for name, (_, count) in FUNCTIONS.items()]
    + ["x^y - 2^x / y^2", "(x < y) * -x * +y"],
)
def test_every_function_has_its_first_and_second_derivatives(text):
    formula, at, shifts = parse(f"x + {text}"), np.array([0.5, 0.6]), 1e-5 * np.eye(2)

    def jet(point):
        return formula.evaluate(dict(zip("xy", Jet.variables(point), strict=True)))

    assert jet(at).gradient == pytest.approx([(jet(at + s).value - jet(at - s).value) / 2e-5 for s in shifts], abs=1e-6)
    differences = np.array([(jet(at + s).gradient - jet(at - s).gradient) / 2e-5 for s in shifts])
    assert jet(at).hessian == pytest.approx(differences, abs=1e-5)


def test_a_function_without_a_derivative_raises_and_a_step_is_flat():
    x, y = Jet.variables(np.array([0.5, 0.6]))
    for without_a_derivative in (lambda: np.cbrt(x), lambda: np.hypot(x, y)):
        with pytest.raises(NotImplementedError, match=r"derivative of (cbrt|hypot) is not known"):
            without_a_derivative()
    assert (x * np.heaviside(y, 0.5) + (x < y) + np.floor(y)).gradient.tolist() == [1, 0]


def test_a_carrier_that_the_steps_do_not_resolve_draws_a_doubt_even_where_it_aliases():
    carrier = [{"operator": "X", "coefficient": "drive * cos(2 * pi * 5 * t)"}]
    lab = {"hamiltonian": ["5 * pi", "-5 * pi"], "terms": carrier, "collapse": None, "duration": 8, "steps": 10}
    problem = changed("gentle_flip", controls={"drive": {"initial": 0, "final": 0, "bounds": [-1, 1]}}, **lab)
    held = st.evaluate(problem, st.Protocol(["drive"], np.linspace(0, 8, 11), np.full(10, np.pi / 8)))
    assert held.excited < 1e-3 and "do not resolve the formulas' dependence on t" in held.doubts[0]
    running = st.evaluate(problem, st.Protocol(["drive"], held.trajectory["t"], *np.full((2, 10), np.pi / 8)))
    assert running.excited > 0.999 and not running.doubts
    switched = fixed_time(baths=[{"links": [[0, 1]], "rate": "1 + (t < duration / 2)"}], steps=2)
    assert not st.evaluate(switched, systems.random_protocol(switched, 0)).doubts
