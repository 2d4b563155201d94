"""`resume=True` and `--resume`: start a run if it is new, finish it if not, and refuse any other."""

import json

import pytest

import shortcut_train as st
from shortcut_train.api.runs import plan
from shortcut_train.api.same_run import check_same_run
from shortcut_train.results.run_writer import create_run
from shortcut_train.trial.defaults import resolve_options
from tests.commands import numbers
from tests.systems import Drift, simulated

SIMULATOR = """
import shortcut_train as st
import stiffness
from tests.systems import Drift, simulated
problem = simulated(Drift())
"""


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("shortcut_train.api.publishing._draw", lambda run: [])


def begun(folder, problem, vary=None, **options):
    options = resolve_options(problem, **options)
    return create_run(folder, problem, options, trials := plan(problem, vary or {}, options)), options, trials


def test_one_call_starts_a_run_then_leaves_it_alone_or_finishes_it(tmp_path):
    def train():
        return st.train(episodes=0, steps=4, out=tmp_path, resume=True)

    first = train()
    assert train().seconds == first.seconds
    (first.path / "result.json").unlink()
    assert numbers(train().row()) == numbers(first.row())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"problem": "quantum"}, "its problem's"),
        ({"problem": st.load_problem("classical", beta=2)}, "`beta` is 1.0, and this command's is 2.0"),
        ({"steps": 5}, "`steps` is 20"),
        ({"seeds": 2}, "`seeds` is 1"),
        ({"tolerance": 1e-3}, "`tolerance`"),
        ({"vary": {"duration": [1, 3]}}, "other parameters or values"),
    ],
)
def test_another_problem_or_other_options_are_refused_and_nothing_is_written(tmp_path, change, named):
    begun(tmp_path, st.load_problem("classical"), {"duration": [1, 2]}, actors=1, seeds=1)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(st.InputError, match=f"holds another run: .*{named}"):
        st.sweep(**{"vary": {"duration": [1, 2]}} | change, out=tmp_path, resume=True)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize("edited", ["mine.py", "stiffness.py"])
def test_a_simulator_whose_code_has_changed_is_another_problem(tmp_path, edited):
    (tmp_path / "mine.py").write_text(SIMULATOR)
    (tmp_path / "stiffness.py").write_text("K = 1\n")
    run, options, trials = begun(tmp_path / "run", st.load_problem(tmp_path / "mine.py"))
    check_same_run(run, st.load_problem(tmp_path / "mine.py"), options, trials)
    with (tmp_path / edited).open("a") as file:
        file.write("K = 2\n")
    with pytest.raises(st.InputError, match=f"its copy of {edited} differs"):
        st.train(tmp_path / "mine.py", out=run.path, resume=True)


def test_what_could_not_be_resumed_is_refused_at_the_first_start(tmp_path):
    with pytest.raises(st.InputError, match="--out"):
        st.train(resume=True)
    with pytest.raises(st.InputError, match="no file defines"):
        st.train(simulated(Drift()), out=tmp_path / "run", resume=True)
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(st.InputError, match="already holds files"):
        st.train(out=tmp_path, resume=True)


def test_a_run_that_a_release_began_without_the_newer_options_is_the_same_run(tmp_path):
    problem = st.load_problem("classical", steps=2)
    st.train(problem, out=tmp_path)
    manifest = json.loads((tmp_path / "run.json").read_text())
    for newer in ("sized_by_cost", "start_count", "time_limit"):
        del manifest["options"][newer]
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    assert st.train(problem, out=tmp_path, resume=True).status == "reached"
    for options, cause in (({"starts": 3}, "number of starts differs"), ({"time_limit": 5}, "time_limit")):
        with pytest.raises(st.InputError, match=cause):
            st.train(problem, out=tmp_path, resume=True, **options)
