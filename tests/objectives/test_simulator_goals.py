"""A free duration, conditions and uncertain parameters on a simulator, against the algebra of a dragged trap."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import shortcut_train as st

STEPS = 6
TRAVEL = 3.0


class Dragged:
    """A bead in a trap of stiffness 1 at k_B T = `noise`². The cost is the work, with the variance 2 k_B T ⟨W⟩."""

    def __init__(self, friction=1.0, noise=1.0, unit=1.0):
        self.friction = friction
        self.noise = noise
        self.unit = unit

    def reset(self, controls, rng):
        return controls[:, 0] + self.noise * rng.standard_normal(len(controls)), controls[:, 0]

    def step(self, state, controls, t, dt, rng):
        x, centre = state[0], controls[:, 0]
        decay = math.exp(-dt / self.friction)  # which takes only a single number
        kicks = self.noise * math.sqrt(1 - decay**2) * rng.standard_normal(len(x))
        return (centre + (x - centre) * decay + kicks, centre), self._work(state, centre)

    def finish(self, state, controls, rng):
        return self._work(state, controls[:, 0]), None

    def _work(self, state, centre):
        x, before = state
        return self.unit * ((x - centre) ** 2 - (x - before) ** 2) / 2


def dragged(parameters=None, **keys):
    controls = {"centre": st.Control(initial=0, final=TRAVEL, bounds=(-2, 6))}
    parameters = {"noise": 0.0 if keys.get("deterministic") else 1.0, **(parameters or {})}
    keys = {"duration": 2, "steps": STEPS, **keys}
    return st.SimulatorProblem(simulator=Dragged, parameters=parameters, controls=controls, **keys)


def work_form(duration, friction):
    """The mean work is half this quadratic form of the trap's jumps, of which each fades with the relaxation."""
    times = np.arange(STEPS + 1) * duration / STEPS
    return np.exp(-np.abs(times[:, None] - times) / friction)


def least_work(duration, frictions=(1.0,)):
    form = np.mean([work_form(duration, friction) for friction in frictions], axis=0)
    return TRAVEL**2 / (2 * np.linalg.inv(form).sum())


def mean_work(protocol, friction=1.0):
    jumps = np.diff([0, *protocol["centre"], TRAVEL])
    return jumps @ work_form(protocol.duration, friction) @ jumps / 2


def priced_optimum(price):
    return minimize_scalar(lambda time: least_work(time) + price * time, bounds=(0.1, 50), options={"xatol": 1e-9})


@pytest.mark.parametrize("unit", [1.0, 4e-21])
def test_refinement_finds_the_duration_that_a_price_on_time_makes_best(unit):
    keys = {"minimize": "cost + price * duration", "duration_bounds": (0.2, 30), "deterministic": True}
    result = st.train(dragged({"price": 0.25 * unit, "unit": unit}, **keys), episodes=0)
    best = priced_optimum(0.25)
    assert result.status == "reached"
    assert result.objective / unit == pytest.approx(best.fun, rel=1e-7)
    assert result.duration == pytest.approx(best.x, rel=1e-3)


@pytest.mark.parametrize("unit", [1.0, 4e-21])
def test_refinement_finds_the_shortest_duration_within_a_budget(unit):
    budget = [st.Condition(quantity="cost", at_most="budget")]
    keys = {"minimize": "duration", "duration_bounds": (0.2, 30), "conditions": budget, "deterministic": True}
    result = st.train(dragged({"budget": 1.5 * unit, "unit": unit}, **keys), episodes=0)
    assert (result.status, result.condition_binds) == ("reached", [True])
    assert result.objective == pytest.approx(brentq(lambda time: least_work(time) - 1.5, 0.2, 30), rel=1e-5)


def test_a_budget_that_no_protocol_keeps_is_not_reached_and_the_least_cost_is_named():
    budget = [st.Condition(quantity="cost", at_most=0.5)]
    keys = {"minimize": "duration", "duration_bounds": (0.2, 3), "conditions": budget, "deterministic": True}
    result = st.train(dragged(**keys), episodes=0)
    assert result.status == "not_reached" and "conditions[0] is not met" in result.message
    assert result.cost == pytest.approx(least_work(3), rel=1e-6)


def test_refinement_serves_all_members_with_one_protocol():
    frictions = [0.2, 5.0]
    result = st.train(dragged({"friction": 1.0}, uncertain={"friction": frictions}, deterministic=True), episodes=0)
    assert result.objective == pytest.approx(least_work(2, frictions), rel=1e-7)
    each = [mean_work(result.protocol, friction) for friction in frictions]
    assert result.members.to_pydict() == {
        "friction": frictions,
        "member_weight": [0.5, 0.5],
        "objective": pytest.approx(each),
    }
    assert result.objective_worst == pytest.approx(max(each))


def test_each_member_has_a_variance_of_its_own():
    problem = dragged({"friction": 1.0}, uncertain={"friction": [0.2, 5.0]}, minimize="cost + sqrt(cost_variance)")
    ramp = st.Protocol(["centre"], np.linspace(0, 2, STEPS + 1), np.linspace(0.5, 2.5, STEPS))
    works = np.array([mean_work(ramp, friction) for friction in (0.2, 5.0)])
    scored = st.evaluate(problem, ramp)
    assert scored.objective == pytest.approx(np.mean(works + np.sqrt(2 * works)), abs=4 * scored.objective_error)
    assert scored.objective_error < 0.02


def test_too_few_points_of_a_distribution_draw_a_doubt():
    ramp = st.Protocol(["centre"], np.linspace(0, 2, STEPS + 1), np.linspace(0.5, 2.5, STEPS))

    def doubts(points):
        spread = {"noise": {"mean": 0.0, "sd": 1.0, "points": points}}
        return st.evaluate(dragged(uncertain=spread, minimize="cost_variance"), ramp, episodes=4000).doubts

    assert "too few for this protocol" in doubts(1)[0]
    assert not doubts(3)  # which are exact for a variance that grows as the square of the noise


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 5))])
@pytest.mark.slow
def test_learning_finds_the_duration_that_a_price_on_time_makes_best(seed):
    result = st.train(
        dragged({"price": 0.25}, minimize="cost + price * duration", duration_bounds=(0.2, 30)), seed=seed
    )
    assert result.status == "reached"
    assert mean_work(result.protocol) + 0.25 * result.duration == pytest.approx(priced_optimum(0.25).fun, rel=3e-3)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 5))])
@pytest.mark.parametrize(
    ("quantity", "bound", "scatter"), [("cost", 1.5, 3**0.5 / 1.5), ("cost_variance", 3.0, 2**0.5)]
)
@pytest.mark.slow
def test_learning_finds_the_shortest_duration_within_a_bound(quantity, bound, scatter, seed):
    """`scatter` is that of one episode's part in the quantity, as a share of the bound."""
    keys = {"minimize": "duration", "duration_bounds": (0.2, 30)}
    result = st.train(dragged(conditions=[st.Condition(quantity=quantity, at_most=bound)], **keys), seed=seed)
    assert (result.status, result.condition_binds) == ("reached", [True])
    independent = result.episodes / 10  # on which the duration is settled
    assert mean_work(result.protocol) == pytest.approx(1.5, rel=3 * scatter / independent**0.5)
    assert "too coarse to confirm" in result.message
    assert mean_work(result.protocol) == pytest.approx(least_work(result.duration), rel=0.01)


class Held(Dragged):
    """The bead's mean must also end at 2."""

    def finish(self, state, controls, rng):
        return super().finish(state, controls, rng)[0], state[0] - 2


def test_a_duration_that_is_learned_beside_a_residual_and_a_condition_is_said_to_be_unchecked():
    keys = {"minimize": "duration", "duration_bounds": (0.2, 30), "conditions": [{"quantity": "cost", "at_most": 3}]}
    controls = {"centre": st.Control(initial=0, final=TRAVEL, bounds=(-2, 6))}
    result = st.train(
        st.SimulatorProblem(simulator=Held(), controls=controls, duration=2, steps=3, **keys), episodes=4096
    )
    assert "nothing else checks it" in result.message
    assert result.residual[1] == pytest.approx(result.cost - 3) and result.distance == abs(result.residual[0])


def test_refinement_keeps_a_budget_that_is_far_below_the_cost_of_the_first_guess():
    keys = {"minimize": "duration", "duration_bounds": (0.2, 1e4), "deterministic": True}
    problem = dragged({"friction": 1.0}, conditions=[st.Condition(quantity="cost", at_most=0.65)], **keys)
    result = st.train(problem, episodes=0)
    assert result.objective == pytest.approx(brentq(lambda time: least_work(time) - 0.65, 0.2, 100), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("guess", "widening"), [(1e-3, 1), (3e3, 1), (2, 1e4)])
def test_learning_does_as_well_from_a_poor_first_guess_and_in_wide_bounds(guess, widening):
    problem = dragged(minimize="cost + duration / 4", duration=guess, duration_bounds=(1e-4, 1e4))
    result = st.train(problem.with_keys({("controls", "centre", "bounds"): [-2 * widening, 6 * widening]}))
    assert mean_work(result.protocol) + result.duration / 4 == pytest.approx(priced_optimum(0.25).fun, rel=5e-3)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"conditions": [{"observable": "x", "equals": 1}]}, "observable means nothing to a simulator"),
        ({"conditions": [{"quantity": "work", "at_most": 1}]}, "unknown name 'work'"),
        ({"conditions": [{"quantity": "cost_variance", "at_most": 1}], "deterministic": True}, "Without noise"),
        ({"conditions": [{"quantity": "cost", "at_most": 1, "at_least": 2}]}, "Give a lower value"),
        (
            {"conditions": [{"quantity": "cost", "at_most": "noise"}], "uncertain": {"noise": [1, 2]}},
            "different bounds",
        ),
        ({"uncertain": {"mass": [1, 2]}}, "not among the .parameters"),
        ({"minimize": "duration"}, "no quantity in it"),
    ],
)
def test_goals_that_make_no_sense_are_refused_with_the_cause(keys, cause):
    with pytest.raises(st.InputError, match=cause):
        dragged(**keys)


@pytest.mark.parametrize("keys", [{"duration_bounds": (1, 3)}, {"uncertain": {"noise": [1, 2]}}])
def test_a_feedback_rule_needs_one_system_and_fixed_steps(keys, monkeypatch):
    monkeypatch.setattr(Dragged, "observe", lambda self, state, rng: state[0], raising=False)
    with pytest.raises(st.InputError, match="fixed steps of one system"):
        st.train(dragged(**keys), recipe="feedback")
