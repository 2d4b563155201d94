import numpy as np
import pytest
import qutip

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import model_of
from shortcut_train.physics.systems.levels.two_level.dynamics import QubitDynamics
from tests.commands import numbers
from tests.references import FILE_OPTIMA, FIVE_SEEDS, OPTIMA, PROBLEMS

DEAR = ("two_qubits.toml", "turn_and_shrink.toml")  # which take several seconds each


@pytest.mark.parametrize("seed", FIVE_SEEDS)
@pytest.mark.parametrize(("name", "target"), OPTIMA)
def test_built_ins_meet_the_reference_optima(name, target, seed):
    result = st.train(st.load_problem(name, lambda_f=target), seed=seed)
    assert result.status == "reached" and result.distance <= 1e-8 and result.replay_error < 1e-9
    assert result.entropy_production == pytest.approx(OPTIMA[name, target], rel=1e-5)
    assert result.entropy_production >= result.lower_bound
    assert result.episodes <= 100_000
    if target <= (1.6 if name == "coherent" else 1.4):
        assert result.rl_objective == pytest.approx(OPTIMA[name, target], rel=0.01)
        assert result.rl_distance <= 2e-3


@pytest.mark.parametrize("seed", FIVE_SEEDS)
@pytest.mark.parametrize(
    "file", [pytest.param(file, marks=[pytest.mark.slow] * (file in DEAR)) for file in FILE_OPTIMA]
)
def test_problem_files_meet_the_reference_optima(file, seed):
    result = st.train(PROBLEMS / file, seed=seed)
    assert result.status == "reached"
    assert result.lower_bound is None or result.objective >= result.lower_bound
    if file == "turn_and_shrink.toml":
        assert result.objective <= 1.03 * FILE_OPTIMA[file]
    else:
        assert result.objective == pytest.approx(FILE_OPTIMA[file], rel=1e-5)
        assert result.rl_objective == pytest.approx(FILE_OPTIMA[file], rel=0.01)
        assert result.rl_distance <= 3e-3


@pytest.mark.parametrize(
    "parameters",
    [{"lambda_f": -1}, {"beta": 0.05}, {"beta": 5, "duration": 8}, {"lambda_i": 2, "lambda_f": 0.5}, {"duration": 50}],
)
def test_the_policy_alone_works_at_other_parameters(parameters):
    result = st.train(st.load_problem("classical", **parameters))
    assert result.status == "reached"
    assert result.rl_objective == pytest.approx(result.objective, rel=0.01) and result.rl_distance <= 2e-3


@pytest.mark.parametrize("seed", FIVE_SEEDS)
def test_learning_stays_stable_when_the_state_precesses_by_radians_in_a_step(seed):
    result = st.train(st.load_problem("coherent", duration=100), seed=seed)
    assert result.rl_objective == pytest.approx(result.objective, rel=0.01) and result.rl_distance <= 2e-3


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize(("name", "target"), [("classical", 1.49), ("classical", 1.5), ("coherent", 1.8)])
def test_a_proof_outranks_the_tolerance(name, target, refine):
    result = st.train(st.load_problem(name, lambda_f=target), refine=refine, tolerance=0.1)
    assert result.status == "unreachable" and result.distance < 0.1
    assert np.isfinite([result.objective, result.rl_objective, result.work]).all()
    assert "limit" in result.message and "shortest duration" in result.message


def test_without_refinement_the_policys_own_protocol_is_judged():
    result = st.train(refine=False)
    assert result.status == "reached"
    assert (result.objective, result.distance) == (result.rl_objective, result.rl_distance)
    assert st.train(refine=False, episodes=256).status == "not_reached"


def test_the_same_seed_gives_the_same_numbers():
    first, again, other = (st.train("coherent", seed=seed, episodes=2560) for seed in (3, 3, 4))
    assert numbers(first.row()) == numbers(again.row())
    assert first.protocol == again.protocol and first.learning_curve == again.learning_curve
    assert first.rl_objective != other.rl_objective


@pytest.mark.parametrize("row", [2, 5], ids=["state", "entropy flow"])
def test_the_replay_catches_a_spoiled_step(monkeypatch, row):
    sound = QubitDynamics.step_matrices

    def spoiled(self, controls, durations):
        matrices = sound(self, controls, durations)
        matrices[row] *= 1.0001
        return matrices

    monkeypatch.setattr(QubitDynamics, "step_matrices", spoiled)
    result = st.train("coherent", episodes=0)
    assert result.distance < 1e-10  # the fast path believes that it has arrived
    assert result.status == "failed" and result.replay_error > 1e-6 and "replay" in result.message


@pytest.mark.parametrize("file", ["coherent.toml", "laboratory_units.toml", "two_baths.toml", "two_qubits.toml"])
def test_mesolve_runs_what_to_qutip_gives(file):
    result = st.train(PROBLEMS / file, episodes=0, steps=4)
    states = qutip.mesolve(**result.to_qutip()).states
    for level in range(model_of(result.problem).levels):
        found = [state[level, level].real for state in states]
        assert found == pytest.approx(result.trajectory[f"p_{level}"].to_pylist(), abs=1e-8)


def test_a_result_prints_its_fields():
    result = st.train(episodes=0)
    assert (result.lambda_f, result.rl_objective, result.episodes) == (1, None, 0)
    assert "entropy_production 0.297762129" in repr(result) and "reached" in repr(result)


def test_a_bound_that_a_replayed_protocol_beats_is_withheld(monkeypatch):
    monkeypatch.setattr(
        "shortcut_train.physics.systems.levels.system.analyse", lambda *_: st.Theory(exact=0.4, lower_bound=0.4)
    )
    result = st.train(episodes=0)
    assert (result.status, result.exact, result.lower_bound) == ("reached", None, None) and "wrong" in result.message
