"""The friction tensor and the thermodynamic length, beside closed forms and sums in exact arithmetic."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.special import expit

import shortcut_train as st
from shortcut_train.physics.numerics import resistance
from shortcut_train.physics.numerics.resistance import Circuit
from tests.common.cells import for_each_kind
from tests.common.kinds import KINDS
from tests.common.units import OTHER_UNITS, PLAIN, WIDE_BOUNDS
from tests.geometry.problems import base, control, level, quantum_level, three_states, trap, turning_qubit
from tests.references import PROBLEMS

pytestmark = pytest.mark.filterwarnings("ignore:parameters.* is used by no formula")

in_any_units = pytest.mark.parametrize("units", [pytest.param(PLAIN, id="plain"), *OTHER_UNITS])


def length_of(keys):
    return st.theory(st.Problem(**keys), geodesic=True).thermodynamic_length


@in_any_units
@pytest.mark.parametrize("keys", [level, quantum_level])
def test_a_level(keys, units):
    energies = np.array([-1.0, 0.3, 40])
    frictions = st.friction(st.Problem(**keys(units)), energies * units.control)[:, 0, 0]
    unit = units.energy * units.time
    assert frictions * units.control**2 / unit == pytest.approx(expit(energies) * expit(-energies) / 3, rel=1e-9, abs=0)
    first, last = np.arcsin(np.sqrt(expit([1, -4])))
    assert length_of(keys(units)) / unit**0.5 == pytest.approx(2 * (first - last) / 3**0.5, rel=1e-8)


@in_any_units
@pytest.mark.parametrize(
    ("kind", "error"), [("langevin", 1e-7), pytest.param("particle", 1e-5, marks=pytest.mark.slow)]
)
def test_a_trap(kind, error, units):
    """In the centre and k^(−1/2) the friction is flat, so the geodesic is a straight line in those."""
    problem = st.Problem(**trap(kind, units))
    unit = units.energy * units.time
    friction = st.friction(problem, {"k": 5 * units.control, "c": 0.3 * units.control}) * units.control**2 / unit
    assert friction == pytest.approx(np.diag([2, 2 / (4 * 5**3)]), rel=error, abs=1e-9)
    known = st.theory(problem, geodesic=True)
    assert known.thermodynamic_length / unit**0.5 == pytest.approx(np.sqrt(2 * (2**2 + (1 - 1 / 3) ** 2)), rel=error)
    shares = (np.arange(20) + 0.5) / 20
    assert known.geodesic["c"] / units.control == pytest.approx(2 * shares, abs=2e-3)
    assert known.geodesic["k"] / units.control == pytest.approx((1 - 2 / 3 * shares) ** -2, rel=5e-3)


def test_the_magnet():
    friction = st.friction(PROBLEMS / "ising_block.toml", [0, 0, 0, 0])
    assert friction.diagonal() == pytest.approx([2803.086, 747.056, 747.056, 210.129], abs=6e-4)


@pytest.mark.long
def test_the_magnets_geodesic():
    known = st.theory(PROBLEMS / "ising_block.toml", geodesic=True)
    assert 119 < known.thermodynamic_length**2 <= 120.9
    assert st.evaluate(PROBLEMS / "ising_block.toml", known.geodesic).work == pytest.approx(6.0, abs=0.06)


def exact_power(sources, first, second, conductances):
    """In rational numbers, with the last node as the ground."""
    count = len(sources) - 1
    rows = [[Fraction(0)] * (count + 1) for _ in range(count + 1)]
    for one, other, conductance in zip(first, second, map(Fraction, conductances), strict=True):
        for row, column, sign in ((one, one, 1), (other, other, 1), (one, other, -1), (other, one, -1)):
            rows[row][column] += sign * conductance
    sources = list(sources)
    power = 0
    for node in range(count):
        power += sources[node] ** 2 / rows[node][node]
        for later in range(node + 1, count):
            share = rows[later][node] / rows[node][node]
            sources[later] -= share * sources[node]
            rows[later] = [own - share * pivot for own, pivot in zip(rows[later], rows[node], strict=True)]
    return float(power)


@pytest.mark.parametrize(
    ("shape", "barrier", "most_operations"),
    [("chain", 150, 1e9), ("ladder", 150, 1e9), ("ring", 150, 1e9), ("ladder", 15, 0)],
)
def test_wells_behind_a_barrier_lose_no_digit(shape, barrier, most_operations, monkeypatch):
    monkeypatch.setattr(resistance, "_MOST_OPERATIONS", most_operations)
    x = np.linspace(-1.5, 1.5, 15)
    weights = np.exp(-barrier * (x**2 - 1) ** 2 + x)
    weights /= weights.sum()
    first = np.arange(15 if shape == "ring" else 14)
    second = (first + 1) % 15
    if shape == "ladder":
        first, second = np.append(first, first[:-1]), np.append(second, first[:-1] + 2)
    conductances = np.sqrt(weights[first] * weights[second])
    exact_weights = list(map(Fraction, weights))
    mean = sum(weight * Fraction(place) for weight, place in zip(exact_weights, x, strict=True)) / sum(exact_weights)
    sources = [weight * (Fraction(place) - mean) for weight, place in zip(exact_weights, x, strict=True)]
    wanted = exact_power(sources, first, second, conductances)
    given = np.array(sources, dtype=float)[None, None], conductances[None]
    assert Circuit(15, first, second).power(*given, weights[None]) == pytest.approx(wanted, rel=1e-9)
    if shape == "ring":
        assert resistance.along_a_chain(*given) == pytest.approx(wanted, rel=1e-9)


def test_a_qubit_whose_field_turns():
    """Across the field, the lag of the Bloch vector both precesses and decays, at half the rate Γ = 1."""
    friction = st.friction(st.Problem(**turning_qubit()), [1.5, 0])
    across = np.tanh(0.75) / (2 * 1.5) * 0.5 / (0.5**2 + 1.5**2)
    assert friction == pytest.approx(np.diag([expit(1.5) * expit(-1.5), across]), abs=1e-10)


def test_a_geodesic_may_lie_along_a_bound_and_wider_bounds_never_lengthen_it():
    lengths = []
    for highest in (1.2, 6, 600):
        keys = three_states()
        keys["controls"]["a"] = control(1, 1, 0.8 if highest < 2 else -highest, highest, operator=[0, 1, 0])
        known = st.theory(st.Problem(**keys), geodesic=True)
        lengths.append(known.thermodynamic_length)
        assert (np.isclose(known.geodesic["a"], 0.8, atol=1e-3).sum() > 10) == (highest < 2)
    assert lengths[0] > 1.01 * lengths[1]
    assert lengths[2] == pytest.approx(lengths[1], rel=1e-6)


def test_of_two_ways_round_a_ridge_the_shorter_is_found():
    """A slow region lies just beside the straight line, and a wall closes the way round its nearer side."""
    slow = "1 / (1 + 400 * exp(-(a^2 + (b - 0.1)^2) / 0.3) + 400 * exp(-a^2 / 0.3) / (1 + exp(8 * (b + 1.2))))"
    keys = base("langevin") | {
        "potential": "((x - a)^2 + (y - b)^2) / 2",
        "coordinates": {name: {"friction": f"1 / ({slow})"} for name in "xy"},
        "controls": {"a": control(-3, 3, -5, 5), "b": control(0, 0, -5, 5)},
    }
    known = st.theory(st.Problem(**keys), geodesic=True)
    assert known.geodesic["b"].max() > 1.3
    assert known.thermodynamic_length < 7.5


def test_a_rate_is_held_at_its_best_value():
    keys = level()
    keys["controls"]["g"] = control(0, 0, -1, 4)
    keys["baths"][0]["rate"] = "3 * exp(-(g - 1.7)^2)"
    known = st.theory(st.Problem(**keys), geodesic=True)
    assert known.geodesic["g"] == pytest.approx(1.7, abs=1e-3)
    assert known.thermodynamic_length == pytest.approx(length_of(level()), rel=1e-7)


def test_a_narrow_peak_of_the_friction_is_not_missed():
    keys = level(final=45)
    keys["controls"]["e"] |= {"operator": [0, 60], "initial": -40}
    assert length_of(keys) == pytest.approx(np.pi / 3**0.5, rel=1e-7)


@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_a_steep_formula_changes_no_length(width):
    keys = level() | {"controls": {"e": control(-1, 4, -5, 5)}}
    keys["terms"] = [{"operator": [0, 1], "coefficient": f"2 * tanh((e - 1.2345) / {width})"}]
    first, last = np.arcsin(np.sqrt(expit([2, -2])))
    assert length_of(keys) == pytest.approx(2 * (first - last) / 3**0.5, rel=1e-6)


def test_an_ensemble_has_the_mean_friction():
    keys = level() | {"uncertain": {"tau": [1, 3]}, "duration": 1}
    assert st.friction(st.Problem(**keys), 0.0) == pytest.approx(2 * 0.25 / 3)


@for_each_kind(KINDS)
def test_each_kind_has_one_length_in_any_units_or_says_why_it_has_none(kind):
    def length(units):
        units = replace(units, time=1 / units.energy) if kind.quantum else units
        known = st.theory(kind.make(**kind.keys(units, "1")), geodesic=True)
        return known.thermodynamic_length / (units.energy * units.time) ** 0.5

    reasons = {"closed": "no thermal bath", "device": "fixed jump operators"}
    if reason := "only run" if kind.sampled or not kind.has_formulas else reasons.get(kind.name.removeprefix("large-")):
        with pytest.raises(st.InputError, match=f"friction tensor.*not defined here.*{reason}"):
            length(PLAIN)
        return
    plain = length(PLAIN)
    assert length(OTHER_UNITS[0].values[0]) == pytest.approx(plain, rel=1e-6)
    assert length(WIDE_BOUNDS) <= plain * (1 + 1e-6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"baths": [{"links": [[0, 1]], "rate": "e^2"}]}, "fails to settle somewhere"),
        ({"terms": [{"operator": [0, 1], "coefficient": "2 * (e > 1)"}]}, r"terms\[0\].coefficient has a comparison"),
        ({"uncertain": {"kT": [1, 2]}, "robust": "worst"}, "which is the worst"),
        (three_states() | {"baths": [{"links": [[0, 1]]}], "initial_state": [1, 0, 0]}, "do not connect all states"),
        (
            base("lindblad")
            | {"controls": {"e": control(1, 2, 0.5, 3, operator="ZI + IZ")}, "baths": [{"coupling": "XI + IX"}]}
            | {"initial_state": [1, 0, 0, 0]},
            "conserve something",
        ),
        ({"baths": [{"links": [[0, 1]], "force": 1}]}, "a force drives"),
        ({"baths": [{"links": [[0, 1]]}, {"links": [[0, 1]], "beta": 2}]}, "different temperatures"),
        ({"baths": [{"links": [[0, 1]], "beta": "1 + e^2"}]}, "a temperature changes"),
        ({"baths": [{"links": [[0, 1]], "rate": "1 + t"}]}, r"baths\[0\].rate depends on the time"),
        ({"baths": [{"links": [[0, 1]], "rate": "max(0, abs(e - 1) - 0.5)"}]}, "fails to settle somewhere"),
    ],
)
def test_where_there_is_no_geodesic_the_cause_is_named(change, words):
    with pytest.raises(st.InputError, match=words):
        length_of(level() | change)


@pytest.mark.parametrize(
    ("controls", "words"),
    [
        ({"a": 1}, "a value for each of a, b"),
        ([1, 2, 3], r"shape \(3,\)"),
        ([1, 7], "b is 7, outside"),
        ("x", "is 'x'"),
    ],
)
def test_bad_controls_are_refused(controls, words):
    with pytest.raises(st.InputError, match=words):
        st.friction(st.Problem(**three_states()), controls)
