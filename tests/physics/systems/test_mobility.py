"""A particle whose mobility depends on its position."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, trapezoid

import shortcut_train as st

FORCE = 1.5


def driven_ring(mobility, potential="0 * u"):
    keys = {"kind": "particle", "beta": 1, "duration": 1, "steps": 2, "target": "periodic", "maximize": "velocity"}
    keys |= {"domain": [0, 1], "boundary": "periodic", "controls": {"u": {"bounds": [0, 2]}}}
    return st.Problem(potential=potential, baths=[{"rate": mobility, "force": FORCE}], **keys)


def stratonovichs_velocity(mobility, potential):
    """The steady current on a ring of length 1, by quadrature."""
    x = np.linspace(0, 1, 200_001)
    tilted = potential(x) - FORCE * x
    resistance = cumulative_trapezoid(np.exp(tilted) / mobility(x), x, initial=0)
    density = np.exp(-tilted) * (resistance[-1] / -np.expm1(-FORCE) - resistance)
    return 1 / trapezoid(density, x)


@pytest.mark.parametrize(
    ("formula", "mobility"),
    [
        ("1.1 + cos(2 * pi * x)", lambda x: 1.1 + np.cos(2 * np.pi * x)),
        ("1 + 9 * (x > 0.37)", lambda x: 1 + 9 * (x > 0.37)),
        pytest.param(
            "1 / (1 + 1e3 * exp(-((x - 0.37) / 3e-4)^2))",
            lambda x: 1 / (1 + 1e3 * np.exp(-(((x - 0.37) / 3e-4) ** 2))),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["smooth", "a jump", "a thin sticky layer"],
)
def test_the_current_round_a_ring_is_that_of_the_quadrature(formula, mobility):
    problem = driven_ring(formula, "u * sin(2 * pi * x)")
    scored = st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.ones((2, 1))))
    assert scored.disagreement is None and not scored.doubts
    assert scored.objective == pytest.approx(
        stratonovichs_velocity(mobility, lambda x: np.sin(2 * np.pi * x)), rel=1e-3
    )


def test_a_jump_in_the_potential_leaves_a_cycle_its_current():
    """Rounding in the narrow cells at the jump must not drain the periodic state."""
    problem = driven_ring("1", "u * (0.37 < x < 0.7)")
    scored = st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.ones((2, 1))))
    assert scored.disagreement is None and not scored.doubts
    assert scored.objective == pytest.approx(
        stratonovichs_velocity(np.ones_like, lambda x: (x > 0.37) & (x < 0.7)), rel=1e-3
    )


def between_walls(mobility):
    keys = {"kind": "particle", "beta": 1, "duration": 1, "steps": 2, "potential": "u * x", "domain": [0, 2]}
    controls = {"u": {"initial": 1, "final": 1, "bounds": [0, 2]}}
    return st.Problem(baths=[{"rate": mobility}], controls=controls, **keys)


def test_the_gibbs_state_stays_stationary_though_the_mobility_vanishes_at_a_wall():
    problem = between_walls("x")
    scored = st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.ones((2, 1))))
    assert scored.disagreement is None
    assert scored.distance < 1e-10 and abs(scored.entropy_production) < 1e-10


@pytest.mark.parametrize(
    ("mobility", "words"),
    [
        ("x - 1", r"rate is -"),
        ("(x - 0.77)^2", "falls to 0 at x = 0.77"),
        ("x > 1", "falls to 0"),
        ("1 - 1.001 * exp(-((x - 0.77) / 1e-5)^2)", "rate is"),
    ],
)
def test_a_mobility_that_is_not_positive_is_refused(mobility, words):
    with pytest.raises(st.InputError, match=words):
        between_walls(mobility)


def test_so_is_one_that_vanishes_where_a_ring_closes():
    with pytest.raises(st.InputError, match="falls to 0 at x = 0,"):
        driven_ring("x")
