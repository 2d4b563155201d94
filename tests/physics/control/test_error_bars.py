"""Error bars cover the truth, whatever a simulator does with its random numbers."""

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.examples.trap import Trap
from shortcut_train.physics.control.sampled.coarseness import heavy_tail
from shortcut_train.physics.numerics.error_bars import error_bars
from tests.references import DATA
from tests.systems import Drift, simulated

SIMULATORS, TRUE_WORK = DATA / "simulators", 3.0008
SHARED = st.load_problem(SIMULATORS / "shared_noise.py")
SOUND = st.SimulatorProblem(**dict(SHARED) | {"simulator": Trap()})
PROTOCOL = st.Protocol.on_equal_steps(SHARED, np.linspace(1.05, 1.95, 10)[:, None])


@pytest.mark.parametrize("episodes", [2000, pytest.param(20_000, marks=pytest.mark.long)])
@pytest.mark.parametrize("problem", [SOUND, SHARED], ids=["sound", "shared"])
def test_two_standard_errors_cover_the_exact_cost_on_most_seeds(problem, episodes):
    scores = [st.evaluate(problem, PROTOCOL, seed=seed, episodes=episodes) for seed in range(200)]
    covered = np.mean([abs(one.objective - TRUE_WORK) < 2 * one.objective_error for one in scores])
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 200))
    if problem is SOUND:
        assert sum(bool(one.doubts) for one in scores) <= 2
    else:
        assert all("not independent" in one.doubts[0] for one in scores)


@pytest.mark.parametrize("unit", [1e-21, 1e9])
@pytest.mark.parametrize(("call", "place", "own"), [(0, 0, 1), (0.2, 0, 1), (0, 0.5, 1), (0, 1, 0), (0.1, 0.5, 1)])
def test_each_kind_of_dependence_gets_its_own_share_of_the_error(call, place, own, unit):
    rng = np.random.default_rng(0)
    table = sum(size * rng.normal(size=shape) for size, shape in ((call, (200, 1)), (place, 500), (own, (200, 500))))
    bars = error_bars(list(unit * (table[..., None] + 1e3)))
    assert bars.errors / unit == pytest.approx(np.sqrt(call**2 / 200 + place**2 / 500 + own**2 / 1e5), rel=0.15)
    assert (bars.shared_within_calls, bars.repeated_between_calls) == (call > 0, place > 0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, shape: rng.normal(size=shape) ** 2,
        lambda rng, shape: rng.random(shape) < 2e-3,
        lambda rng, shape: rng.lognormal(size=shape),
    ],
)
def test_skewed_and_rare_outcomes_are_not_taken_for_dependent(draw):
    found = [error_bars(list(table.astype(float))) for table in draw(np.random.default_rng(0), (300, 20, 100, 1))]
    assert sum(bars.shared_within_calls or bars.repeated_between_calls for bars in found) <= 1


def test_a_fixed_seed_is_named_before_training_and_more_episodes_do_not_shrink_its_error():
    with pytest.warns(UserWarning, match="does not come from `rng` and repeats"):
        result = st.train(SIMULATORS / "reseeded.py", episodes=512)
    assert result.message.count("repeats in every call") == 1
    scored = st.evaluate(result.problem, PROTOCOL, episodes=100_500)
    assert scored.objective_error == pytest.approx(np.sqrt(2 * TRUE_WORK / 1000), rel=0.1)


def test_noise_from_elsewhere_runs_with_a_hint_also_if_only_the_detector_has_it():
    class Blurred(Drift):
        elsewhere = np.random.default_rng(0)

        def observe(self, state, rng):
            return state + self.elsewhere.normal(size=len(state))

    assert "rng" not in st.train(simulated(Blurred()), episodes=512).message
    with pytest.warns(UserWarning, match="learning would be faster"):
        assert st.train(simulated(Blurred()), recipe="feedback", episodes=512).status != "failed"


def test_a_mean_that_a_few_episodes_dominate_is_in_doubt():
    assert "A few episodes dominate the mean cost" in st.train(SIMULATORS / "heavy_tail.py", episodes=25_600).message
    rng = np.random.default_rng(0)
    assert all(heavy_tail(values, "cost") for values in rng.lognormal(sigma=3, size=(50, 20_000)))
    assert not any(heavy_tail(values, "cost") for values in rng.normal(size=(200, 1000)) ** 2)
    assert not heavy_tail(1.0 * (rng.random(10**6) < 1e-3), "cost")


def test_a_count_of_draws_that_follows_the_controls_needs_more_episodes_and_not_more_time():
    with pytest.warns(UserWarning, match="depends on the controls"):
        result = st.train(SIMULATORS / "gillespie.py")
    assert result.status == "not_reached" and "Try more episodes" in result.message and "longer" not in result.message


def test_a_protocol_on_which_the_simulator_fails_may_be_probed_but_need_not_be_learned():
    class Fragile(Drift):
        def step(self, state, controls, t, dt, rng):
            return state, controls[:, 0] ** 2 + 1 if np.abs(controls).max() < 4 else None

        def finish(self, state, controls, rng):
            return state, state

    assert st.train(simulated(Fragile(), steps=50), episodes=512).status == "reached"
