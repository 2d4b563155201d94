import itertools
import re

import shortcut_train as st
from shortcut_train.api.runs import plan
from shortcut_train.api.starts import read_starts
from shortcut_train.refinement import activity
from shortcut_train.trial.defaults import resolve_options
from shortcut_train.trial.training import run_trial


def lines_of_a_trial(monkeypatch, seconds_a_reading):
    clock, lines = itertools.count(0, seconds_a_reading), []
    monkeypatch.setattr(activity, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    problem = st.load_problem("classical", steps=4)
    options = resolve_options(problem, "fast", 0, None, 0, True, None, 0, read_starts(None, problem))
    assert run_trial(problem, options, plan(problem, {}, options)[0], on_activity=lines.append).status == "reached"
    return lines


def test_a_long_refinement_names_its_stages_and_counts_its_work(monkeypatch):
    lines = lines_of_a_trial(monkeypatch, 1)
    assert list(dict.fromkeys(line.partition(" (")[0] for line in lines)) == [
        "refining from several starts",
        "refining the best protocol at full accuracy",
        "estimating what more steps would gain",
        "scoring and checking the protocol",
    ]
    counts = [tuple(map(int, re.findall(r": (\d+)", line))) for line in lines[1:]]
    assert counts == sorted(counts) and counts[-1][1] > counts[-1][0] >= 6


def test_a_quick_refinement_says_nothing(monkeypatch):
    assert lines_of_a_trial(monkeypatch, 1e-4) == []
