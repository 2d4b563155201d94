import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.api.publishing import Publisher
from shortcut_train.api.runs import Where, launch, resume_run
from shortcut_train.api.starts import read_starts
from shortcut_train.trial.defaults import resolve_options
from tests import systems
from tests.commands import numbers
from tests.references import PROBLEMS

STAIRS = st.Protocol(("lambda",), [0, 0.25, 1], [4, 2])
LINE = st.Protocol(("lambda",), [0, 1], [0], ends=[4])


@pytest.mark.parametrize(
    ("given", "grid", "rows"),
    [
        (STAIRS, {"steps": 4}, [4, 2, 2, 2]),
        (STAIRS, {"steps": 2}, [3, 2]),
        (STAIRS, {"steps": 2, "shape": "linear"}, [4, 2.5, 2]),
        (LINE, {"steps": 2}, [1, 3]),
        (LINE, {"steps": 4, "shape": "linear"}, [0, 1, 2, 3, 4]),
    ],
)
def test_a_start_is_resampled_to_the_problems_steps(given, grid, rows):
    (start,) = read_starts(given, st.load_problem("classical", **grid))
    assert np.ravel(start.values) == pytest.approx(rows)


def test_a_start_is_stretched_and_clipped_with_a_warning():
    with pytest.warns(UserWarning, match="lasts 1, and is stretched to the duration, 8"):
        assert read_starts(STAIRS, st.load_problem("classical", steps=2, duration=8))[0].values == [[3], [2]]
    with pytest.warns(UserWarning, match="clipped.*outside its bounds"):
        result = st.train(start=st.Protocol(("lambda",), [0, 1], [50]), episodes=0)
    assert result.status == "reached"


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (st.Protocol(("gap",), [0, 1], [1]), "has the controls gap"),
        ([1, 2, 3], "Give a Protocol"),
        ("nowhere.csv", "nowhere.csv"),
        (PROBLEMS, "not a run folder"),
        (st.Result(trial="t", seed=0, parameters={}, status="failed"), "no protocol"),
    ],
)
def test_a_start_that_cannot_be_used_is_refused(start, cause, tmp_path):
    with pytest.raises(st.InputError, match=cause):
        st.train(start=start, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_start_leads_to_a_minimum_that_the_search_alone_lacks():
    problem = st.load_problem("quantum", lambda_i=1, lambda_f=-0.8)
    best = st.train(problem, episodes=0)
    assert st.train(problem, episodes=0, starts=5).objective > 1.005 * best.objective
    again = st.train(problem, episodes=0, start=best, starts=5)
    assert again.start == "given" and again.objective <= best.objective + 1e-12


@pytest.mark.parametrize("options", [{"episodes": 0}, {"episodes": 512, "refine": False}])
def test_the_answer_is_no_worse_than_a_start_that_arrives_within_the_tolerance(options):
    short = st.train(st.load_problem("classical", lambda_f=0.99), episodes=0).protocol
    own = st.evaluate("classical", short)
    result = st.train(start=short, tolerance=5e-3, **options)
    assert own.distance < 5e-3 and result.status == "reached" and result.objective <= own.objective


def test_a_simulator_goes_on_from_its_start():
    problem = systems.simulated(systems.Drift())
    start = st.Protocol(("u",), [0, 1], [2.0])
    assert st.train(problem, episodes=1024, batch=1024, start=start).protocol["u"].mean() == pytest.approx(2, abs=0.5)
    assert st.train(problem, episodes=1024, batch=1024).protocol["u"].mean() < 1.5


@pytest.mark.slow
def test_each_trial_goes_on_from_the_nearest_of_a_run_and_resumes_without_it(tmp_path):
    problem = st.load_problem("classical", steps=4)
    first = launch(
        problem,
        {"lambda_f": [0.4, 1.2]},
        resolve_options(problem, episodes=0),
        tmp_path / "first",
        Where(),
        Publisher(),
    )
    options = resolve_options(problem, episodes=256, refine=False, starts=read_starts(first.path, problem))
    for target, result in zip((0.5, 1.0), first.results, strict=True):
        assert np.array_equal(options.start_for(problem.parameters | {"lambda_f": target}, 0), result.protocol.values)
    assert read_starts(first.results[1].path, problem)[0].values == first.results[1].protocol.values.tolist()

    second = launch(problem, {"lambda_f": [1.2]}, options, tmp_path / "second", Where(), Publisher())
    row = second.results[0].row()
    assert row["status"] == "reached" and row["objective"] <= first.results[1].objective + 1e-12
    first.path.rename(tmp_path / "gone")
    (second.results[0].path / "result.json").unlink()
    assert numbers(resume_run(second.path, None, Where(), Publisher()).results[0].row()) == numbers(row)
