"""Wide bounds and light masses, where rounding errors could decide a result; and the laws that would show it."""

from dataclasses import replace

import mpmath  # which comes with SymPy
import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.control.exact.system import ExactSystem
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.refinement.subproblem import measure
from tests.langevin.problems import control, langevin, oscillator, wavy

ADIABATIC_WORK = 0.5 / np.tanh(0.5)
OVERDAMPED_OPTIMUM = 0.8051462


def closed(low=1e-6, high=1e6, **changes):
    keys = {"beta": 1, "duration": 1, "steps": 8, "baths": [], "target": "free", "minimize": "work"}
    return oscillator(**keys | {"controls": {"w": control(1, 2, low, high)}} | changes)


def light(mass, **changes):
    keys = {"coordinates": {"x": {"mass": mass}}, "controls": {"k": control(1, 4)}, "duration": 2, "steps": 20}
    return langevin(**keys | changes)


def there_and_back(frequency):
    """Quarter periods at a high frequency and at 1 squeeze the state, and then undo that. The true work is 0."""
    frequencies = np.array([frequency, 1, 1, frequency])
    quarters = np.array([1, 1, 3, 3])
    return st.Protocol(["w"], np.append(0, np.cumsum(quarters * np.pi / 2 / frequencies)), frequencies)


@pytest.mark.slow
@pytest.mark.parametrize(("bound", "unit"), [(5, 1), (1e6, 1), (1e12, 1), (1e6, 1e-9)])
def test_a_closed_oscillator_costs_its_adiabatic_work_in_any_bounds_and_units(bound, unit):
    controls = {"w": control(unit, 2 * unit, unit / bound, unit * bound)}
    result = st.train(closed(controls=controls, beta=1 / unit, duration=1 / unit), episodes=0)
    assert result.status == "reached" and result.message is None
    assert result.work / unit == pytest.approx(ADIABATIC_WORK, rel=1e-9)


def test_a_huge_energy_on_the_way_does_not_excuse_an_error_of_the_answer():
    def scored(frequency):
        protocol = there_and_back(frequency)
        return st.evaluate(closed(duration=protocol.duration, controls={"w": control(1, 1, 1e-6, 1e7)}), protocol)

    moderate = scored(10)
    assert moderate.work == pytest.approx(0, abs=1e-10) and not moderate.disagreement
    extreme = scored(3e3)
    assert extreme.work == pytest.approx(0, abs=1e-6) or extreme.disagreement


@pytest.mark.slow
def test_a_cost_that_has_no_digits_left_loses_against_an_honest_one():
    """A trap that is pulled far aside and back within a whole period leaves the particle as it was."""
    coordinates = {"x": {"mass": 1, "friction": 0}}
    controls = {"k": control(0, 0, -1e9, 1e9)}
    program = system_of(langevin("(x - k)^2/2", coordinates, controls=controls, duration=2 * np.pi, steps=1)).program()
    far = np.linspace(1e7, 1e8, 20)[:, None, None]
    assert min(program.exactly(values).cost[0] for values in far) < -1e-3
    assert min(measure(program, values).cost for values in far) > -1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        lambda bound: langevin(coordinates={"x": {"mass": 1}}, controls={"k": control(1, 4, -bound, bound)}),
        lambda bound: st.load_problem("classical").with_keys({("controls", "lambda", "bounds"): [-bound, bound]}),
        lambda bound: st.Problem(
            **{"kind": "lindblad", "beta": 1, "duration": 1, "steps": 5, "target": "free", "minimize": "work"},
            hamiltonian="X/2",
            controls={"u": control(1, 2, -bound, bound, operator="Z/2")},
        ),
    ],
    ids=["langevin", "markov", "closed qubit"],
)
def test_absurdly_wide_bounds_change_no_optimum(problem):
    narrow, wide = (st.train(problem(bound), episodes=0) for bound in (30, 1e15))
    assert wide.status == "reached" and wide.objective == pytest.approx(narrow.objective, rel=1e-7)


def closed_qubit():
    keys = {"kind": "lindblad", "beta": 1, "duration": 1, "steps": 2, "target": "free", "minimize": "work"}
    return st.Problem(**keys, hamiltonian="2 X", controls={"u": control(0, 1.5, -5, 5, operator="Z")})


def scored_with(problem, monkeypatch, **figures):
    """The score if both the fast path and the replay had arrived at these figures."""
    system = system_of(problem)
    honest = system.evaluate(wavy(problem))
    monkeypatch.setattr(system, "evaluate", lambda _: replace(honest, **figures))
    return ExactSystem.score(system, wavy(problem), None).evaluation


@pytest.mark.parametrize(
    ("problem", "least", "law"),
    [
        (closed, ADIABATIC_WORK, "adiabatic work"),
        (closed_qubit, -0.5 * np.tanh(2), "adiabatic work"),
        (lambda: langevin(minimize="work + heat"), np.log(3) / 2, "free energy"),
        (oscillator, np.log(np.sinh(1.2) / np.sinh(0.75)) / 1.5, "free energy"),
        (lambda: st.load_problem("classical"), -np.log(np.cosh(0.5)), "free energy"),
    ],
)
def test_a_work_below_the_least_that_the_laws_allow_is_impossible(monkeypatch, problem, least, law):
    assert not scored_with(problem(), monkeypatch, work=least).disagreement
    assert law in scored_with(problem(), monkeypatch, work=least - 1e-5).disagreement


def test_two_temperatures_may_give_work_but_never_lower_the_entropy(monkeypatch):
    problem = oscillator(baths=[{"beta": 1}, {"beta": 2}])
    assert not scored_with(problem, monkeypatch, work=-5).disagreement
    assert "below 0" in scored_with(problem, monkeypatch, entropy_production=-1e-5).disagreement


def work_in_60_digits(mass, protocol):
    """For the moments (1, ⟨x²⟩, ⟨xv⟩, ⟨v²⟩) of a trap that goes from the stiffness 1 to 4."""
    with mpmath.workdps(60):
        m = mpmath.mpf(mass)
        moments = mpmath.matrix([1, 1, 0, 1 / m])
        work = 0
        before = 1
        for (k,), length in zip(protocol.values.tolist(), protocol.durations.tolist(), strict=True):
            work += (k - before) * moments[1] / 2
            rates = [[0, 0, 0, 0], [0, 0, 2, 0], [0, -k / m, -1 / m, 1], [2 / m**2, 0, -2 * k / m, -2 / m]]
            moments = mpmath.expm(mpmath.matrix(rates) * length) * moments
            before = k
        return float(work + (4 - before) * moments[1] / 2)


@pytest.mark.parametrize("mass", [1e-4, 1e-12])
def test_a_light_mass_keeps_all_digits_of_the_work(mass):
    problem = light(mass, steps=2)
    scored = st.evaluate(problem, protocol := wavy(problem))
    assert scored.work == pytest.approx(work_in_60_digits(mass, protocol), rel=1e-12) and scored.replay_error < 1e-9


def test_a_light_mass_takes_the_heat_of_a_change_of_temperature():
    """Its kinetic energy follows at once, from k_B T/2 = 1/2.1 to 1/4, which the overdamped limit leaves out."""
    light_one, overdamped = (
        st.evaluate(
            light(None, coordinates={"x": {"mass": mass, "beta": "0.1 + 0.95 * k"}}), st.Protocol(["k"], [0, 2], [2])
        )
        for mass in (1e-12, None)
    )
    assert light_one.heat == pytest.approx(overdamped.heat + 1 / 4 - 1 / 2.1, abs=1e-10) and not light_one.disagreement


@pytest.mark.slow
@pytest.mark.parametrize("mass", [None, 1e-9, 1e-12])
def test_a_light_mass_has_the_optimum_of_the_overdamped_limit(mass):
    result = st.train(light(mass), episodes=0)
    assert result.status == "reached" and result.message is None
    assert result.work == pytest.approx(OVERDAMPED_OPTIMUM, abs=1e-7)


@pytest.mark.slow
def test_where_a_mass_is_too_light_the_advice_to_remove_it_works():
    def with_ramps(mass):
        return st.train(light(mass, shape="linear", steps=2), episodes=0)

    def driven(mass):
        return light(None, coordinates={"x": {"mass": mass, "force": "1 + x/4"}})

    refused = with_ramps(1e-12)
    assert refused.status == "failed" and "Remove coordinates.x.mass" in refused.message
    assert with_ramps(None).work == pytest.approx(with_ramps(1e-7).work, abs=1e-6)
    with pytest.raises(st.InputError, match=r"Remove coordinates\.x\.mass"):
        driven(1e-14)
    assert not st.evaluate(driven(None), wavy(driven(None))).disagreement


@pytest.mark.slow
def test_nothing_is_said_of_a_dissipation_that_vanishes():
    uncertain = {"g": {"mean": 1, "sd": 0.05, "points": 3}}
    result = st.train(closed(0.1, 5, frequency="w*g", parameters={"g": 1}, uncertain=uncertain), episodes=0)
    assert result.status == "reached" and result.message is None
