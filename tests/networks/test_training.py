"""Whole trials of networks, beside independent optima."""

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import system_of
from tests.networks.problems import field, molecules, sparse, spins
from tests.references import PROBLEMS

pytestmark = pytest.mark.xdist_group("common-network")


@pytest.mark.parametrize(
    ("name", "parameters", "optimum"),
    [
        pytest.param("collective_erasure", {"N": 16}, 17.566171, marks=pytest.mark.slow),
        pytest.param("ising_ring", {}, 6.991791074, marks=pytest.mark.slow),
        pytest.param("ising_block", {}, 5.334657857, marks=pytest.mark.long),
        pytest.param("ising_ring", {"N": 16}, 9.3223966, marks=pytest.mark.long),
        pytest.param("collective_erasure", {}, 219.487032, marks=pytest.mark.long),
    ],
)
def test_the_defaults_find_the_known_optimum(name, parameters, optimum):
    result = st.train(st.load_problem(PROBLEMS / f"{name}.toml", **parameters))
    assert (result.status, result.objective) == ("reached", pytest.approx(optimum, rel=1e-6))
    assert result.replay_error < 1e-8


@pytest.mark.slow
def test_independent_bits_arrive_exactly_at_the_cost_of_one_bit_each():
    bits = 63
    one = {"controls": {"h": field(0, 1, reach=6) | {"operator": [0, 1]}}, "baths": [{"links": [[0, 1]]}]}
    wanted = st.train(st.Problem(kind="markov", beta=1, duration=2, steps=4, **one), episodes=0)
    keys = molecules(
        bits,
        hamiltonian="h * n",
        state_entropy=f"-lgamma(n + 1) - lgamma({bits} - n + 1)",
        controls={"h": field(0, 1, reach=6)},
        baths=[{"change": {"n": 1}, "rate": f"{bits} - n"}],
    )
    result = st.train(st.Problem(**keys), episodes=0)
    assert (result.status, result.objective) == ("reached", pytest.approx(bits * wanted.objective, rel=1e-6))
    assert result.distance < 1e-8


@pytest.mark.slow
def test_actors_learn_the_report_draws_the_variables_and_the_folder_stays_small(tmp_path):
    folder = tmp_path / "run"
    table = st.sweep(st.Problem(**spins(12)), episodes=64, actors=1, starts=1, out=folder)
    assert table["status"].to_pylist() == ["reached"]
    st.report(folder)
    assert {"moments", "distribution", "by-index"} <= {file.stem for file in folder.rglob("*.png")}
    assert 0 < sum(file.stat().st_size for file in (folder / "trials").rglob("*") if file.is_file()) < 200_000


def test_learning_sees_the_exact_cost_one_step_at_a_time():
    with sparse():
        system = system_of(st.Problem(**spins(5)))
        environment = system.environment()
    rng = np.random.default_rng(0)
    protocols = rng.normal(size=(3, 4, 1))
    states = environment.reset(3, rng)
    costs = 0
    for step in range(4):
        states, cost = environment.step(states, protocols[:, step], step)
        costs += cost
    assert environment.observe(states, 3).shape == (3, 2)
    assert costs == pytest.approx([system.program().exactly(values).cost[0] for values in protocols], rel=1e-5)
