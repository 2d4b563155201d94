"""A time limit and a number of starts. The clock is the test's own, so nothing here depends on the machine."""

from types import SimpleNamespace

import numpy as np
import pytest

import shortcut_train as st
from benchmarks.landscapes import drawn
from shortcut_train.trial.hurry import Hurry
from tests.physics.problem.test_models import changed
from tests.refinement.watched import assert_same, counted_solves, tick_with_each_reading, training, with_snapshots
from tests.systems import Drift, simulated

KICKS = st.load_problem("quantum", lambda_i=1, lambda_f=-0.8, steps=6)
ENGINE = changed("engine", steps=4)


@pytest.mark.parametrize("problem", [KICKS, ENGINE], ids=["two ends", "cycle"])
@pytest.mark.parametrize("limit", [1e-3, 60, 300])
def test_a_search_that_runs_out_of_time_delivers_a_checked_protocol_and_says_so(problem, limit, monkeypatch):
    tick_with_each_reading(monkeypatch)
    result = st.train(problem, episodes=0, starts=1000, time_limit=limit)
    assert f"The time limit of {limit:g} s ended the search after" in result.message
    scored = st.evaluate(problem, result.protocol)
    assert (result.objective, result.distance) == (scored.objective, scored.distance) and result.replay_error < 1e-6
    assert result.status == ("reached" if (result.distance or 0) <= 1e-6 else "not_reached")
    assert result.seconds < limit + 100
    # An unfinished search knows none of this.
    assert not any(claim in result.message for claim in ("steady state", "standing still", "Add another control"))


@pytest.mark.parametrize("limit", [1e-3, 20, 30, 40])
def test_with_no_time_a_good_start_is_not_made_worse(limit, monkeypatch):
    best = st.train(KICKS, episodes=0, starts=5)
    tick_with_each_reading(monkeypatch)
    result = st.train(KICKS, episodes=0, start=best, time_limit=limit)
    assert result.status == "reached" and result.objective <= best.objective + 1e-9


@pytest.mark.parametrize(("problem", "options"), [(ENGINE, {}), (simulated(Drift()), {"episodes": 8192})])
def test_a_limit_that_is_not_reached_changes_nothing(problem, options):
    assert_same(st.train(problem, time_limit=1e6, **options), st.train(problem, **options))


def test_an_estimate_that_the_limit_cuts_short_is_dropped(monkeypatch):
    problem = st.load_problem("classical", steps=4)
    whole = st.train(problem, episodes=0)

    def no_time_from_now_on(stage):
        monkeypatch.setattr("shortcut_train.refinement.running.clock.seconds_left", lambda: 0)

    monkeypatch.setattr("shortcut_train.refinement.conclusion.begin_stage", no_time_from_now_on)
    result = st.train(problem, episodes=0, time_limit=1e6)
    assert result.objective == whole.objective and whole.finer_gain > 0 and result.finer_gain is None
    assert "The search had ended, but the time limit" in result.message


def test_the_limit_counts_the_time_before_an_interruption(monkeypatch):
    tick_with_each_reading(monkeypatch)
    options = {"starts": 1000, "time_limit": 600}
    _, snapshots = with_snapshots(training(ENGINE, **options))
    last = [snapshot for snapshot in snapshots if snapshot.checkpoint][-1]
    resumed = training(ENGINE, last.checkpoint, **options).finish()
    assert resumed.seconds < 700 and resumed.objective >= last.objective * (1 - 1e-9)


def test_a_search_that_is_resumed_with_no_time_left_keeps_all_that_it_had_found(monkeypatch):
    problem = drawn(53)
    _, snapshots = with_snapshots(training(problem, starts=14))
    left = [snapshot for snapshot in snapshots if snapshot.checkpoint and snapshot.starts < 14][-1]
    assert left.objective < 0.99 * training(problem, starts=1).finish().objective
    resumed = training(problem, left.checkpoint, starts=14, time_limit=1e-3).finish()
    assert resumed.objective <= left.objective + 1e-6 and "after 13 starts" in resumed.message


def test_hurried_learning_still_settles_and_says_how_far_it_got(monkeypatch):
    tick_with_each_reading(monkeypatch, 0.05)
    result = st.train(simulated(Drift()), episodes=10**8, batch=512, time_limit=10)
    assert f"allowed {result.episodes:,} of the 100,000,000 episodes" in result.message
    assert "--episodes" not in result.message and result.seconds < 10
    assert len(result.learning_curve) > 50 and result.learning_curve["episodes"][-1].as_py() == result.episodes
    assert result.status == "reached" and result.objective == pytest.approx(4, rel=0.02)


def test_hurried_learning_leaves_time_for_the_search(monkeypatch):
    problem = st.load_problem("classical", steps=4)
    best = st.train(problem, episodes=0)
    tick_with_each_reading(monkeypatch, 0.01)
    result = st.train(problem, episodes=10**7, time_limit=10)
    assert result.objective == pytest.approx(best.objective) and "shortened learning" in result.message


def test_learning_is_left_out_if_its_updates_would_take_the_time_of_the_search(monkeypatch):
    class Slow:
        """Each episode takes a hundredth of a second. The least cost is 4."""

        seconds = 0.0

        def reset(self, controls, rng):
            Slow.seconds += 0.01 * len(controls)
            return np.zeros(len(controls))

        def step(self, state, controls, t, dt, rng):
            return state + controls[:, 0] * dt, controls[:, 0] ** 2 * dt

        def finish(self, state, controls, rng):
            return np.zeros(len(state)), state - 2

    clock = SimpleNamespace(monotonic=lambda: Slow.seconds, perf_counter=lambda: Slow.seconds)
    for module in ("refinement.running.clock", "trial.timer"):
        monkeypatch.setattr(f"shortcut_train.{module}.time", clock)
    result = st.train(simulated(Slow(), deterministic=True), time_limit=30)
    assert (result.status, result.episodes, result.rl_objective) == ("reached", 0, None)
    assert result.objective == pytest.approx(4) and result.seconds < 30 and "learning to 0 episodes" in result.message


def test_nothing_is_solved_once_the_limit_is_long_past(monkeypatch):
    tick_with_each_reading(monkeypatch, 100)
    solves = counted_solves(monkeypatch)
    result = st.train(KICKS, time_limit=10)
    assert (len(solves), result.episodes, result.start, result.status) == (0, 0, "ramp", "not_reached")
    assert "ended the search after 0 starts" in result.message


@pytest.mark.parametrize(("first", "later", "skips"), [(30, 0.05, False), (0.05, 0.5, True)])
def test_updates_are_left_out_only_if_they_would_not_fit_however_slow_the_first_is(first, later, skips):
    hurry, left, seconds = Hurry(), 1000, 100.0
    for duration in [first, *[later] * 999]:
        seconds -= duration
        if (left := left - 1) == 0:
            break
        left -= hurry.skip_after_update(left, seconds)
    assert left == 0 and hurry.has_skipped == skips
    assert -later <= seconds < (2 * later if skips else 100)


@pytest.mark.parametrize("problem", [KICKS, ENGINE], ids=["two ends", "cycle"])
@pytest.mark.parametrize("starts", [1, 3, 21])
def test_as_many_starts_are_solved_as_are_asked_for(problem, starts):
    _, snapshots = with_snapshots(training(problem, starts=starts, episodes=512))
    assert snapshots[-1].starts == starts


@pytest.mark.parametrize("problem", [KICKS, changed("wide_bounds", steps=4)], ids=["two ends", "cycle"])
def test_one_start_only_polishes_the_users_own(problem, monkeypatch):
    rough = st.train(problem, episodes=512, refine=False).protocol
    solves = counted_solves(monkeypatch)
    result = st.train(problem, start=rough, starts=1)
    assert (result.start, result.episodes, result.status) == ("given", 0, "reached")
    assert all((start == rough.values).all() for start in solves if start.shape == rough.values.shape)
    assert "With --starts 1, the search ended before it had settled" in result.message


def test_starts_that_agree_leave_no_doubt():
    assert st.train(starts=5, episodes=0).message == st.train(episodes=0).message


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        ("classical", {"starts": 0}, "starts is 0"),
        ("classical", {"starts": 2.5}, "whole number"),
        ("classical", {"starts": "pulse.csv"}, "goes in `start`"),
        ("classical", {"starts": 3, "refine": False}, "refinement, which is off"),
        (simulated(Drift()), {"starts": 3}, "needs a known model"),
        ("classical", {"time_limit": 0}, "time_limit"),
        ("classical", {"time_limit": float("nan")}, "time_limit"),
        ("classical", {"time_limit": "1 h"}, "time_limit"),
    ],
)
def test_a_limit_that_cannot_be_used_is_refused(problem, options, cause, tmp_path):
    with pytest.raises(st.InputError, match=cause):
        st.train(problem, out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
