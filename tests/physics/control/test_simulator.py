import numpy as np
import pandas as pd
import pytest
import torch

import shortcut_train as st
from shortcut_train.examples import trap
from tests.references import DATA, FIVE_SEEDS
from tests.systems import Drift, simulated


def true_mean_work(centres, final=5.0):
    """The mean position obeys a linear equation, and the spread drops out of the work."""
    mean = before = work = 0.0
    for centre in centres:
        work += ((mean - centre) ** 2 - (mean - before) ** 2) / 2
        mean, before = centre + (mean - centre) * np.exp(-1 / len(centres)), centre
    return work + ((mean - final) ** 2 - (mean - before) ** 2) / 2


@pytest.mark.parametrize("seed", FIVE_SEEDS)
def test_the_trap_is_dragged_for_the_least_mean_work(seed):
    result = st.train(trap.problem, seed=seed)
    work = true_mean_work(result.protocol["centre"])
    assert work == pytest.approx(25 / 3, rel=0.001)
    assert result.status == "reached"
    assert 0.02 < result.objective_error < 0.04 and abs(result.objective - work) < 4 * result.objective_error
    assert (result.entropy_production, result.replay_error, result.distance) == (None, None, None)


def test_a_straight_ramp_of_the_trap_costs_25_over_e():
    times = np.linspace(0, 1, 101)
    scored = st.evaluate(trap.problem, st.Protocol(("centre",), times, 5 * (times[1:] + times[:-1]) / 2))
    assert abs(scored.objective - 25 / np.e) < 4 * scored.objective_error


@pytest.mark.parametrize("unit", [1.0, 1e-21])
def test_the_mean_residual_is_brought_to_zero_in_any_unit_of_cost(unit):
    class Scaled(Drift):
        def step(self, *arguments):
            state, cost = super().step(*arguments)
            return state, cost * unit

    result = st.train(simulated(Scaled()))
    assert result.status == "reached"
    assert np.mean(result.protocol["u"]) == pytest.approx(2, abs=5e-3)
    assert np.mean(result.protocol["u"] ** 2) == pytest.approx(4, rel=0.005)


def test_a_residual_that_stays_is_not_reached():
    class TooFar(Drift):
        def finish(self, state, controls, rng):
            return np.zeros(len(state)), state - 50

    result = st.train(simulated(TooFar()), episodes=20_000)
    assert result.status == "not_reached" and result.distance > 39.9


class Raises(Drift):
    def step(self, state, controls, t, dt, rng):
        raise KeyError("spring")


class GivesNan(Drift):
    def step(self, state, controls, t, dt, rng):
        return state, np.full(len(state), np.nan)


class WrongShape(Drift):
    def step(self, state, controls, t, dt, rng):
        return state, controls


class NoPair(Drift):
    def step(self, state, controls, t, dt, rng):
        return state


@pytest.mark.parametrize(
    ("simulator", "offset", "cause"),
    [
        (Raises, 1, "KeyError: 'spring'"),
        (GivesNan, 0, "step() returned a cost at t = 0 that is NaN"),
        (WrongShape, 0, "step() returned a cost at t = 0 of shape (256, 1). It must have shape (256,)"),
        (NoPair, 0, "step() returned ndarray. It must return the pair (state, cost)"),
    ],
)
def test_a_simulators_fault_is_reported_with_its_file_and_line(simulator, offset, cause):
    result = st.train(simulated(simulator()))
    assert result.status == "failed"
    assert result.message.startswith(f"{__file__}, line {simulator.step.__code__.co_firstlineno + offset}: {cause}")


def test_what_is_no_simulator_is_refused():
    with pytest.raises(st.InputError, match=r"Give an instance: Drift\(\)"):
        simulated(Drift)
    with pytest.raises(st.InputError, match="has no method reset"):
        simulated(object())


def test_noise_in_one_component_does_not_hide_a_miss_in_another():
    class Hiding(Drift):
        def finish(self, state, controls, rng):
            return np.zeros(len(state)), np.column_stack([0 * state + 0.2, 10 * rng.standard_normal(len(state))])

    result = st.train(simulated(Hiding()), episodes=1024)
    assert result.status == "not_reached" and result.distance < 3 * result.distance_error


class Converting(Drift):
    def __init__(self, cost, residual):
        self.cost, self.residual = cost, residual

    def finish(self, state, controls, rng):
        return self.cost(np.round(4 * state)), self.residual(np.round(np.column_stack([state, 4 * state])))


def scored(cost=np.array, residual=np.array):
    return st.evaluate(simulated(Converting(cost, residual)), st.Protocol(["u"], [0, 1], [2]), episodes=100)


@pytest.mark.parametrize(
    "convert",
    [
        lambda values: torch.tensor(values, requires_grad=True) * 1,
        lambda values: torch.tensor(values).bfloat16(),
        lambda values: list(torch.tensor(values, requires_grad=True)),
        lambda values: (pd.Series if values.ndim == 1 else pd.DataFrame)(values),
        lambda values: (pd.Series if values.ndim == 1 else pd.DataFrame)(values).convert_dtypes(),
        lambda values: values.astype(object),
        np.ndarray.tolist,
        np.ma.array,
    ],
)
def test_anything_that_converts_to_an_array_is_taken(convert):
    assert scored(convert, convert) == scored()
    assert scored(residual=lambda values: convert(values[:, 0])).residual == scored().residual[:1]


class Unreadable:
    def __init__(self, values):
        pass

    def __array__(self, *_, **__):
        raise RuntimeError("still on the device")


@pytest.mark.parametrize(
    ("residual", "cause"),
    [
        (np.transpose, r"of shape \(2, 5\). It must have a row for each episode, \(5, 2\): transpose it"),
        (lambda values: values.mean(axis=0), r"of shape \(2,\). It must have a row for each episode"),
        (lambda values: 1j * values, "that is not an array of real numbers"),
        (lambda values: values.astype(str), "that is not an array of real numbers"),
        (lambda values: np.ma.masked_greater(values, 0), "that is NaN"),
        (Unreadable, r"that is not an array of real numbers \(RuntimeError: still on the device"),
    ],
)
def test_a_value_that_is_no_residual_is_refused_with_its_method(residual, cause):
    with pytest.raises(st.RunError, match=rf"finish\(\) returned a residual {cause}"):
        scored(residual=residual)


def test_a_cost_with_gradients_and_a_list_of_rows_are_learned_and_a_transposed_observation_is_named():
    assert st.train(DATA / "simulators/torch_cost.py", episodes=512).status == "reached"
    file = DATA / "simulators/residual_as_list.py"
    assert len(st.train(file, episodes=512).residual) == 2
    assert "observe() returned a measurement of shape (2, 512)" in st.train(file, recipe="feedback").message
