"""The search finds minima that few starts lead to, ends where nothing is left, and is never hurt by learning."""

import numpy as np
import pytest

import shortcut_train as st
from benchmarks.landscapes import drawn
from shortcut_train.physics.systems.catalogue import system_of
from tests.physics.problem.test_models import changed
from tests.references import PROBLEMS
from tests.refinement.watched import Strangers, counted_solves, training, with_snapshots

SLOW, LONG = pytest.mark.slow, pytest.mark.long
# The best of several searches of 200 to 500 starts. The next minimum is 1 to 4 % worse, and attracts far more starts.
RARE = {0: 0.0596973, 1: 0.00158495, 104: 0.103473}


@pytest.mark.parametrize("seed", [pytest.param(0, marks=SLOW), *(pytest.param(seed, marks=LONG) for seed in (1, 2))])
@pytest.mark.parametrize("number", [pytest.param(0, marks=LONG), 1, pytest.param(104, marks=LONG)])
def test_a_cycle_with_a_small_basin_is_found(number, seed):
    assert st.train(drawn(number), episodes=0, seed=seed).objective == pytest.approx(RARE[number], rel=1e-5)


@SLOW
def test_a_kick_on_which_the_first_twenty_starts_agree_does_not_end_the_search():
    assert st.train(drawn(1013), episodes=0, seed=2).objective < 0.99  # they lead to 1.126


@pytest.mark.parametrize(
    "problem",
    [
        st.load_problem("coherent"),
        st.load_problem("quantum", lambda_i=1, lambda_f=-0.8, steps=4),
        changed("engine", steps=4),
    ],
    ids=["plain", "kicks", "cycle"],
)
def test_the_default_tries_every_start_that_is_tried_without_learning(problem, monkeypatch):
    solves = counted_solves(monkeypatch)
    direct = st.train(problem, episodes=0)
    tried = {start.tobytes() for start in solves if len(start) == problem.steps}
    solves.clear()
    learned = st.train(problem)
    assert tried < {start.tobytes() for start in solves}
    assert (learned.objective - direct.objective) * (-1 if problem.maximised else 1) <= 0


def test_a_policy_that_beats_all_other_starts_wins(monkeypatch):
    problem = drawn(53)
    best, plain = (st.train(problem, episodes=0, starts=starts) for starts in (13, 1))
    monkeypatch.setattr("shortcut_train.policy.recipes.Fast.latest", lambda *_: best.protocol.values)
    result = st.train(problem, episodes=256, starts=1)
    assert result.start == "policy" and result.objective == pytest.approx(best.objective)
    assert best.objective < 0.99 * plain.objective


def test_a_costly_model_learns_on_fewer_episodes_unless_they_are_given():
    problem = st.load_problem("coherent", steps=400)
    assert training(problem, episodes=None).learning.episodes <= 3200
    assert training(problem, episodes=4096).learning.episodes == 4096


def flip(**changes):
    keys = {
        "kind": "lindblad",
        "duration": 3,
        "steps": 4,
        "initial_state": [0, 1],
        "target": "free",
        "quantities": {"error": {"final": [0, 1]}, "effort": {"integral": "drive^2"}},
        "controls": {"drive": {"operator": "0.5 X", "initial": 0, "final": 0, "bounds": [-4, 4]}},
    }
    return st.Problem(**keys | changes)


@pytest.mark.parametrize(
    ("objective", "least"),
    [
        ({"minimize": "error"}, 0),
        ({"maximize": "1000 * (1 - error)"}, 1000),
        ({"minimize": "2 + error + 0.1 * effort"}, 2),
        ({"minimize": "error - 0.1 * effort"}, -np.inf),
        ({"minimize": "log(error)"}, -np.inf),
        ({"minimize": "work"}, -np.inf),
    ],
)
def test_an_objective_has_the_bound_that_its_quantities_allow(objective, least):
    cost = system_of(flip(**objective)).program().cost
    assert cost.least * cost.unit == pytest.approx(least)


@pytest.mark.parametrize("objective", [{"minimize": "error"}, {"maximize": "1e9 * (1 - error)"}])
def test_the_search_ends_at_the_first_perfect_pulse_unless_starts_are_asked_for(objective):
    result, snapshots = with_snapshots(training(flip(**objective)))
    assert result.error < 1e-10 and snapshots[-1].starts == 1 and result.finer_gain == 0
    assert with_snapshots(training(flip(**objective), starts=7))[1][-1].starts == 7
    assert training(flip(**objective)).finish(workers=Strangers(flip(**objective))).protocol == result.protocol


@SLOW
@pytest.mark.parametrize("weight", [1e4, 1e7])
def test_a_large_penalty_does_not_make_the_other_terms_negligible(weight):
    """SLSQP, with a propagator of its own, finds 1.02828 for the least effort that flips this detuned qubit."""
    controls = {"drive": {"operator": "0.5 X", "initial": 0, "final": 0, "bounds": [-3, 3]}}
    problem = flip(
        duration=20, steps=20, hamiltonian="0.15 Z", controls=controls, minimize=f"{weight} * error + effort"
    )
    result = st.train(problem, episodes=0)
    assert result.objective == pytest.approx(1.02828, rel=1e-3) and "No protocol can" not in (result.message or "")


@pytest.mark.parametrize(("continuations", "converges"), [(20, True), (1, False)])
def test_a_solve_that_has_used_all_its_iterations_goes_on_or_says_so(continuations, converges, monkeypatch):
    problem = flip(hamiltonian="0.3 Z", minimize="300 * error + effort")
    best = st.train(problem, episodes=0, starts=1)
    monkeypatch.setattr("shortcut_train.refinement.newton.solver._ITERATIONS", 1)
    monkeypatch.setattr("shortcut_train.refinement.search._MANY_ITERATIONS", 1)
    monkeypatch.setattr("shortcut_train.refinement.search._MOST_CONTINUATIONS", continuations)
    result = st.train(problem, episodes=0, starts=1)
    assert (result.objective == pytest.approx(best.objective, rel=1e-3)) == converges
    assert ("still improving" in result.message) != converges


def test_an_objective_that_is_small_for_every_protocol_is_searched_as_usual():
    result, snapshots = with_snapshots(training(st.load_problem("classical", lambda_f=1e-3, steps=4)))
    assert result.objective < 1e-6 and snapshots[-1].starts == 5 and result.finer_gain > 0


@SLOW
def test_an_infidelity_that_is_all_but_zero_ends_the_search_and_says_what_is_left():
    result, snapshots = with_snapshots(training(st.load_problem(PROBLEMS / "slow_ensemble.toml")))
    assert result.objective < 1e-6 and snapshots[-1].starts <= 3
    assert f"by more than {result.objective:.2g}" in result.message


@pytest.mark.parametrize("workers", [False, True])
def test_a_fault_in_a_solve_reaches_the_user_from_any_worker(workers, monkeypatch):
    def refuses(solver, start, *_):
        raise st.InputError(f"It is {start[0, 0]:.3g}.")

    problem = st.load_problem("classical", steps=2)
    monkeypatch.setattr("shortcut_train.refinement.direct.DirectSolver._run", refuses)
    with pytest.raises(st.InputError, match=r"It is 0\.333\."):  # the first start's
        training(problem).finish(workers=Strangers(problem) if workers else None)
