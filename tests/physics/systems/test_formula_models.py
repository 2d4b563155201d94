"""The laws of thermodynamics, on random models with formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as draw

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import model_of, system_of
from tests import systems
from tests.systems import rows_of

SEEDS, KINDS = draw.integers(0, 2**32 - 1), draw.sampled_from(["markov", "lindblad"])


def random_model(seed, kind, *, thermal=False):
    """Each feature is there or not by chance, so that the proofs for those without it get their turn."""
    rng = np.random.default_rng(seed)
    levels = int(rng.integers(2, 4))

    def operator():
        return rng.normal(size=levels) if kind == "markov" else systems.hermitian(rng, levels)

    def maybe(*choices):
        return choices[rng.integers(len(choices))] if rng.random() < 0.4 else None

    shared, baths = maybe("1 + 0.5 * tanh(v)", "a"), []
    for _ in range(rng.integers(1, 3)):
        bath = (
            {"links": [[s, s + 1][:: rng.choice([-1, 1])] for s in range(levels - 1)]}
            if kind == "markov"
            else {"coupling": operator()}
        )
        bath |= {
            "rate": maybe("a", "1 / (1 + energy^2)", "exp(-v^2) + 0.1 * energy"),
            "spectrum": maybe("ohmic", "arrhenius"),
        }
        bath["beta"] = shared if thermal else maybe(0.5, "2 / (2 + sin(u))") or shared
        bath["force"] = maybe(-0.7, "a * v") if kind == "markov" and not thermal else None
        baths.append({key: value for key, value in bath.items() if value is not None})
    term = maybe("a * cos(v)", "u * v / 2", "a")
    return systems.problem(
        kind,
        parameters={"a": rng.uniform(0.5, 1.5)},
        controls={name: systems.control(operator(), *rng.uniform(-1, 1, 2), (-2, 2)) for name in "uv"},
        terms=[{"operator": operator(), "coefficient": term}] if term else [],
        baths=baths,
        initial_state=rng.dirichlet(np.ones(levels)) if rng.random() < 0.3 and not thermal else None,
        minimize=rng.choice(["entropy_production", "work"]).item(),
        beta=rng.uniform(0.5, 2),
        duration=rng.choice([0.3, 3.0]),
        steps=2,
    )


def within_bounds(problem, seed):
    return st.Protocol.on_equal_steps(problem, np.random.default_rng(seed).uniform(-2, 2, (rows_of(problem), 2)))


def check_the_laws(problem, protocol):
    scored, system = st.evaluate(problem, protocol), system_of(problem)
    assert np.all(np.diff(scored.trajectory["entropy_production"]) > -1e-9)
    assert scored.replay_error < 1e-7  # the replay sums its work from H and the forces, so this is the first law too
    parts = system.discretisation
    end = parts.dynamics.decode(parts.path(protocol)[-1, :-2])
    first, last = (
        model_of(problem).hamiltonian_at(ends)
        for ends in (model_of(problem).ranges.initial, model_of(problem).ranges.final)
    )
    assert scored.work + scored.heat == pytest.approx(
        np.trace(last @ end - first @ system.initial_state()).real, abs=1e-8
    )

    arrives = st.Problem(**problem.to_data() | {"target": end})
    known = st.theory(arrives)
    assert known.reachable is not False
    assert all(bound is None or bound <= scored.objective + 1e-9 for bound in (known.exact, known.lower_bound))


@settings(max_examples=60)
@given(seed=SEEDS, kind=KINDS)
def test_steps_keep_both_laws_and_contradict_no_proof(seed, kind):
    problem = random_model(seed, kind)
    check_the_laws(problem, within_bounds(problem, seed))


@pytest.mark.slow
@settings(max_examples=16)
@given(seed=SEEDS, kind=KINDS)
def test_so_do_ramps(seed, kind):
    problem = random_model(seed, kind).with_parameters(shape="linear")
    check_the_laws(problem, within_bounds(problem, seed))


@given(seed=SEEDS, kind=KINDS)
def test_the_gibbs_state_is_at_rest(seed, kind):
    problem = random_model(seed, kind, thermal=True)
    held = st.Protocol.on_equal_steps(problem, np.tile(model_of(problem).ranges.initial, (2, 1)))
    scored, beta = (
        st.evaluate(problem, held),
        float(model_of(problem).baths.contacts[0].beta(model_of(problem).ranges.initial)),
    )
    energies, basis = np.linalg.eigh(model_of(problem).hamiltonian_at(model_of(problem).ranges.initial))
    weights = np.exp(-beta * energies)
    assert scored.trajectory["p_0"] == pytest.approx(np.abs(basis[0]) ** 2 @ weights / weights.sum(), abs=1e-11)
    assert abs(scored.entropy_production) < 1e-11 and abs(scored.heat) < 1e-11


@given(seed=SEEDS, kind=KINDS)
def test_derivatives_hold_on_the_bounds_too(seed, kind):
    program = system_of(random_model(seed, kind)).program()
    corner, inwards = np.array([[2, -2], [0.5, 2.0]]), np.array([[-1, 0.5], [1, -0.3]])
    costs = program.estimate(corner + 1e-5 * np.arange(3)[:, None, None] * inwards).cost
    slope = program.derivatives(corner).gradient @ (inwards / program.landscape.units).ravel()
    assert slope == pytest.approx(costs @ [-1.5, 2, -0.5] / 1e-5, rel=1e-4, abs=1e-5)
