"""One trial's starts on real actors, watched, disturbed and resumed."""

import signal
from pathlib import Path

import psutil
import pytest
from safetensors.numpy import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import shortcut_train as st
from tests import commands
from tests.commands import wait_for
from tests.distributed.running import Running
from tests.refinement.watched import assert_same

WELLS = Path(__file__).with_name("gated_wells.py")
TRAIN = ["train", WELLS, "--episodes", 0, "--starts", 150]
LINE = "best objective "

pytestmark = pytest.mark.slow


@pytest.fixture
def notes(tmp_path, monkeypatch):
    monkeypatch.setenv("WATCHED_NOTES", str(tmp_path))
    (tmp_path / "slow").touch()
    return tmp_path


def undisturbed(notes):
    (notes / "slow").unlink(missing_ok=True)
    return st.train(WELLS, episodes=0, starts=150)


def solves_saved(run):
    files = run.glob("trials/*/checkpoint.safetensors")
    return sum(len(load_file(file).get("refinement.index", ())) for file in files)


def test_a_search_is_watched_and_goes_on_after_ctrl_c_and_after_being_killed(notes):
    run = notes / "run"
    with Running(*TRAIN, "--out", run) as command:
        command.until(lambda: LINE in command.stderr and solves_saved(run))
        assert " of 150 starts" in command.stderr
        with Running("monitor", run, "--port", 0) as monitor:
            monitor.until(lambda: LINE in monitor.stderr and " of 150 starts" in monitor.stderr)
        command.process.send_signal(signal.SIGINT)
        assert command.wait() == 130 and "resume" in command.stderr
    (best,) = run.glob("trials/*/best_so_far.csv")
    assert st.evaluate(WELLS, best).distance < 1e-6
    (curves,) = (EventAccumulator(str(folder)).Reload() for folder in run.glob("tune/*seed*"))
    assert curves.Scalars("refinement/best_objective")

    saved = solves_saved(run)
    with Running("resume", run) as command:
        command.until(lambda: solves_saved(run) > saved)
        command.process.kill()
    expected = undisturbed(notes)
    commands.run("resume", run)
    assert_same(st.load_run(run).results[0], expected)
    assert not best.exists()


def test_starts_run_on_the_actors_and_one_that_dies_loses_only_its_solve(notes):
    run = notes / "run"
    with Running(*TRAIN, "--actors", 2, "--local", "--out", run) as command:

        def actors_that_solve():
            return [actor for actor in command.named("ray::RolloutActor") if (notes / f"{actor.pid}.solves").exists()]

        command.until(lambda: len(actors_that_solve()) == 2 and solves_saved(run) and LINE in command.stderr)
        assert list(run.glob("trials/*/best_so_far.csv"))
        victim = actors_that_solve()[0]
        victim.kill()
        wait_for(lambda: not victim.is_running() or victim.status() == psutil.STATUS_ZOMBIE)
        (notes / "slow").unlink()
        assert command.wait() == 0
        assert "tried again" not in command.stderr
    assert_same(st.load_run(run).results[0], undisturbed(notes))
    assert not list(run.glob("trials/*/best_so_far.csv"))


def test_under_ray_a_result_gets_its_advice_after_it_is_saved(tmp_path):
    problem = st.load_problem("classical", steps=2).with_keys({("controls", "lambda", "max_slew"): 1.0})
    (row,) = st.sweep(problem, vary={}, episodes=0, actors=2, out=tmp_path, local=True, progress=False).to_pylist()
    assert row["message"] == st.train(problem, episodes=0).message and "it arrives with" in row["message"]
