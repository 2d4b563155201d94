"""What is refused, and what is said, when a network is stated."""

import subprocess
import sys

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import model_of
from shortcut_train.trial.defaults import resolve_options
from tests.networks.problems import field, molecules, scored, spins

HOP = {"change": {"s[i]": -1, "s[i + 1]": 1}}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (spins(19), "524,288 states, and the limit is 262,144.*collective variable.*simulator"),
        (spins(200), r"about 10\^60 states"),
        (spins(40, sector={"s": [1, -1] * 20}, baths=[HOP]), "more than 262,144 connected states"),
        (spins(2.5), "variables.s.count has 2.5, which is no integer"),
        (spins(baths=[{"change": {"s": 2}}]), r"baths\[0\].change links nothing"),
        (spins(baths=[{"change": {"s[i]": 1, "s[i + 4]": -1}}]), "changes no variable at i = 0"),
        (spins(baths=[{"change": {"s": 1}, "over": "range(0)"}]), "is empty, so the change links nothing"),
        (spins(baths=[{"change": {"z": 1}}]), "'z', which is no variable"),
        (spins(baths=[{"links": [[0, 1]]}]), "are for numbered states"),
        (spins(baths=[HOP]), "no chain of links joins the state s = .*`sector`"),
        (spins(baths=[{"change": {"s": 1}, "rate": "-s[i]"}]), r"rate is -1 at s = \[.*at least 0"),
        (spins(baths=[{"change": {"s": 1}, "rate": "s[i] < 0"}]), "rate 0 on every link"),
        (spins(baths=[{"change": {"s": 1}, "beta": "1 + i"}]), "may not use the variables or their index"),
        (spins(sector={"s": 1}, baths=[HOP]), "sector is a state that no change can leave"),
        (spins(target={"s": 1}), "cannot be one state of the variables"),
        (spins(minimize="work + s[0]"), "needs an `observable` or `final`"),
        (spins(parameters={"N": 4, "i": 2}), "name of the variables' index"),
        (spins(hamiltonian="h * s[0.5]"), "index of s.*no integer"),
        (spins(hamiltonian="h * s[h]"), "index"),
        (spins(hamiltonian="h * s"), r"s\["),
        (spins(hamiltonian="h * sum(s[i] for i in range(10^9))"), "hamiltonian.*(terms|long|limit|expand)"),
        (
            spins(hamiltonian="h * sum(sum(sum(s[i] for i in range(999)) for j in range(999)) for k in range(999))"),
            "hamiltonian",
        ),
        (spins(hamiltonian="h * log(s[0])"), r"hamiltonian is nan at s = \[-1"),
        (spins(hamiltonian="s[0]"), "controls.h.operator is missing"),
        (spins(initial_state={"s": 0}), "which that variable does not take"),
        (spins(initial_state={"s": [1, 1]}), "has 2 values. Give one for all, or 4"),
        (spins(sector={"s": 1}, initial_state={"s": -1}, baths=[{"change": {"s[0]": 1}}]), "outside the `sector`"),
        (spins(conditions=[{"observable": "s[0]", "equals": 2}]), "no state meets"),
        (spins(quantities={"flips": {"count": [[0, 1]]}}), "count = true"),
        (molecules(state_entropy="h * n"), "must not change in time"),
        (molecules(controls={"h": field(), "g": field() | {"operator": "2 + 0 * n"}}), "can do nothing"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(keys, words):
    with pytest.raises(st.InputError, match=words):
        st.Problem(**keys)


def test_a_sector_keeps_only_the_connected_states():
    keys = spins(40, sector={"s": [-1, -1] + [1] * 38}, baths=[HOP | {"over": "range(N - 1)"}])
    model = model_of(st.Problem(**keys))
    assert model.states.count == 40 * 39 // 2
    assert len(model.layout.links[0].source) == 39 * 38


def test_a_link_whose_rate_is_always_zero_connects_nothing():
    """In the East model a spin flips only beside an excited one, so the empty ring is never reached."""
    east = spins(baths=[{"change": {"s": 1}, "rate": "(1 + h^2) * (s[i - 1] < 0)"}])
    assert model_of(st.Problem(**east, sector={"s": -1})).states.count == 15
    assert scored(east | {"sector": {"s": -1}}).trajectory["s_distribution"].shape[1] == 4
    with pytest.raises(st.InputError, match=r"no chain of links.*`sector`"):
        st.Problem(**east)


def test_a_sector_may_follow_the_count():
    problem = st.Problem(**spins(sector={"s": "1 - 2 * (i < N / 2)"}, baths=[HOP]))
    assert model_of(problem.with_parameters(N=6)).states.count == 20


def test_a_steady_target_that_few_controls_cannot_reach_is_said_before_the_search():
    with pytest.warns(UserWarning, match='most likely out of reach.*1,024 states.*target = "free"'):
        resolve_options(st.Problem(**spins(target="steady")).with_parameters(N=10))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keys", [molecules(60), spins(10, target="steady", duration=400)], ids=["independent", "slow"])
def test_a_steady_target_that_can_be_reached_gets_no_warning(keys):
    assert resolve_options(st.Problem(**keys)).refine


def test_a_problem_keeps_its_variables_when_it_is_stored():
    keys = spins(initial_state={"s": [1, -1, 1, 1]}, quantities={"order": {"final": "s[0] * s[2]"}})
    problem = st.Problem(**keys)
    again = st.Problem.rebuilt(problem.to_data())
    assert again.to_data() == problem.to_data()
    assert np.array_equal(model_of(again).explicit_start, model_of(problem).explicit_start)


def test_a_distribution_of_many_values_is_kept_in_few_bins():
    trajectory = scored(molecules(3000, hamiltonian="-(7 + 0.01 * h) * n", target="free", duration=0.1)).trajectory
    assert trajectory["n_distribution"].shape[1] <= 128
    assert trajectory["n_distribution"].sum(axis=1) == pytest.approx(1)
    assert np.vecdot(trajectory["n_distribution"], trajectory["n_values"]) == pytest.approx(trajectory["n_mean"], 1e-4)


def test_only_an_end_that_cuts_the_model_off_is_warned_of():
    (doubt,) = scored(molecules(4)).doubts
    assert "variable n reaches the end 4 of its range" in doubt
    assert not scored(molecules(20)).doubts
    assert not scored(molecules(4, state_entropy="-lgamma(n + 1) - lgamma(5 - n)")).doubts
    with_a_gene = {"n": {"range": [0, 20]}, "gene": {"range": [0, 1]}}
    assert not scored(molecules(variables=with_a_gene, baths=[{"change": {"n": 1}}, {"change": {"gene": 1}}])).doubts


@pytest.mark.slow
def test_a_small_network_loads_no_compiler():
    code = (
        "import sys, shortcut_train as st; from tests.networks.problems import spins;"
        "print(st.train(st.Problem(**spins(6)), episodes=0).status, 'numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["reached", "False"]
