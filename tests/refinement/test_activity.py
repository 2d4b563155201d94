"""What a refinement tells while it runs, and going on from any of its checkpoints."""

import itertools
import re
from types import SimpleNamespace

import pytest

import shortcut_train as st
from shortcut_train.refinement.running import activity
from tests.physics.problem.test_models import changed
from tests.refinement.watched import Strangers, assert_same, counted_solves, training, with_snapshots
from tests.systems import Drift, simulated


def lines_of(problem, monkeypatch, seconds_a_reading=1, **options):
    readings = itertools.count(0, seconds_a_reading)
    monkeypatch.setattr(activity, "time", SimpleNamespace(monotonic=lambda: next(readings)))
    snapshots = []
    result = training(problem, **options).finish(tell=snapshots.append)
    return result, [snapshot.line for snapshot in snapshots if snapshot.line]


def test_a_long_refinement_tells_its_stage_its_best_objective_and_its_starts(monkeypatch):
    result, lines = lines_of(st.load_problem("classical", steps=4), monkeypatch, starts=7)
    assert list(dict.fromkeys(line.rpartition(" (")[0].rpartition(", ")[2] for line in lines)) == [
        "refining from several starts",
        "refining the best protocol at full accuracy",
        "estimating what more steps would gain",
        "scoring and checking the protocol",
    ]
    done = [int(found[1]) for line in lines if (found := re.search(r"(\d+) of 7 starts", line))]
    assert done == sorted(done) and set(done) == set(range(8))
    assert "(misses by " in lines[1]
    assert lines[-1].startswith(f"best objective {result.objective:.7g} (arrives), 7 of 7 starts")


def test_a_maximum_is_shown_with_its_sign_and_a_plan_as_the_most_that_is_tried(monkeypatch):
    result, lines = lines_of(changed("engine", steps=2), monkeypatch)
    assert lines[-1].startswith(f"best objective {result.objective:.7g} (arrives)") and result.objective > 0
    assert any(re.search(r"5 of at most \d+ starts", line) for line in lines)


def test_a_quick_refinement_says_nothing(monkeypatch):
    assert lines_of(st.load_problem("classical", steps=4), monkeypatch, 1e-4)[1] == []


@pytest.mark.parametrize("problem", [st.load_problem("classical", steps=50), changed("engine", steps=4)])
def test_the_best_so_far_is_a_protocol_file_with_the_objective_that_is_shown(problem, tmp_path):
    result, snapshots = with_snapshots(training(problem))
    written = [snapshot for snapshot in snapshots if snapshot.best_so_far]
    assert len(written) > 2 and written[-1].objective == pytest.approx(result.objective)
    for snapshot in written[:2] + written[-2:]:
        (tmp_path / "best.csv").write_bytes(snapshot.best_so_far)
        assert st.evaluate(problem, tmp_path / "best.csv").objective == pytest.approx(snapshot.objective, rel=1e-6)


HARD = {
    "kicks": (st.load_problem("quantum", lambda_i=1, lambda_f=-0.8, steps=6), {"starts": 13}),
    "learning": (changed("engine", steps=2), {"starts": 13, "episodes": 512}),
    "a condition that cannot be met": (
        changed("engine", steps=2, conditions=[{"quantity": "power", "at_least": 1}]),
        {"starts": 3},
    ),
}


@pytest.mark.parametrize(("problem", "options"), HARD.values(), ids=HARD)
def test_a_resumed_refinement_gives_the_same_numbers_and_repeats_no_solve(problem, options, monkeypatch):
    solves = counted_solves(monkeypatch)
    checkpoints = []
    under_way = training(problem, **options)
    whole = under_way.finish(tell=lambda told: checkpoints.append((told.checkpoint, len(solves))), seconds_apart=0)
    in_all = len(solves)
    checkpoints = [(checkpoint, begun) for checkpoint, begun in checkpoints if checkpoint]
    for checkpoint, begun in (checkpoints[1], checkpoints[len(checkpoints) // 2], checkpoints[-1]):
        solves.clear()
        assert_same(training(problem, checkpoint, **options).finish(), whole)
        assert len(solves) <= in_all - begun + 1


@pytest.mark.parametrize(("problem", "options"), HARD.values(), ids=HARD)
def test_the_numbers_do_not_depend_on_who_solves(problem, options):
    workers = Strangers(problem)
    assert_same(training(problem, **options).finish(workers=workers), training(problem, **options).finish())
    assert workers.solves >= options["starts"] - 1


def test_a_resumed_refinement_keeps_the_better_file_while_it_catches_up():
    problem, options = HARD["kicks"]
    _, snapshots = with_snapshots(training(problem, **options))
    left = next(snapshot for snapshot in snapshots if snapshot.checkpoint and snapshot.starts > 8)
    _, resumed = with_snapshots(training(problem, left.checkpoint, **options))
    written = [snapshot for snapshot in resumed if snapshot.best_so_far]
    assert written and all(snapshot.miss < 1e-6 and snapshot.objective <= left.objective + 1e-6 for snapshot in written)


def test_the_checkpoint_of_a_problem_that_has_been_edited_is_not_believed():
    before, after = (changed("engine", steps=4, baths__1__beta=beta) for beta in (2, 3))
    _, snapshots = with_snapshots(training(before))
    stale = [snapshot.checkpoint for snapshot in snapshots if snapshot.checkpoint][-1]
    assert_same(training(after, stale).finish(), training(after).finish())


@pytest.mark.slow
def test_a_result_is_saved_before_advice_is_sought(monkeypatch, tmp_path):
    def interrupted(*_):
        raise KeyboardInterrupt

    problem = changed("engine", steps=2, conditions=[{"quantity": "power", "at_least": 1}])
    advised = st.train(problem, episodes=0, starts=3, out=tmp_path / "whole")
    assert "had not ended" not in advised.message
    monkeypatch.setattr("shortcut_train.trial.training.find_remedies", interrupted)
    with pytest.raises(KeyboardInterrupt):
        st.train(problem, episodes=0, starts=3, out=tmp_path / "run")
    (saved,) = st.load_run(tmp_path / "run").results
    assert (saved.status, saved.objective, saved.protocol) == ("not_reached", advised.objective, advised.protocol)
    assert "had not ended when this result was saved" in saved.message
    assert not (saved.path / "best_so_far.csv").exists()


@pytest.mark.parametrize("problem", [st.load_problem("classical"), simulated(Drift())], ids=["known", "simulated"])
def test_the_policy_is_the_best_so_far_while_it_learns(problem, tmp_path):
    under_way = training(problem, episodes=25_600, refine=False)
    (tmp_path / "best.csv").write_bytes(under_way.snapshot().best_so_far)
    delivered = under_way.finish().objective
    assert st.evaluate(problem, tmp_path / "best.csv").objective == pytest.approx(delivered, rel=0.05)
