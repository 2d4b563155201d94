"""The table of an ensemble's members keeps a user's parameter, even one that is called as the weights are."""

import numpy as np
import pytest

import shortcut_train as st
from tests.langevin.problems import langevin

VALUES = [2.0, 4.0]


class Charged:
    """Each episode costs as much as its one parameter says."""

    def __init__(self, weight=0.0, member_weight=0.0):
        self.rate = weight + member_weight

    def reset(self, controls, rng):
        return np.zeros(len(controls))

    def step(self, state, controls, t, dt, rng):
        return state, np.full(len(controls), self.rate * dt)


def exact(name):
    return langevin(f"{name} * k * x^2 / 2", parameters={name: 1}, uncertain={name: VALUES})


def sampled(name):
    return langevin(f"{name} * k * x^2 / 2", parameters={name: 1}, uncertain={name: VALUES}, sampled=True)


def simulated(name):
    keys = {"duration": 1, "steps": 5, "controls": {"k": st.Control(initial=1, final=3, bounds=(0, 10))}}
    return st.SimulatorProblem(simulator=Charged, parameters={name: 1}, uncertain={name: VALUES}, **keys)


@pytest.mark.parametrize("ensemble", [exact, sampled, simulated])
@pytest.mark.parametrize(("name", "weights"), [("weight", "member_weight"), ("member_weight", "member_weight_")])
def test_a_parameter_keeps_its_column_whatever_it_is_called(ensemble, name, weights):
    problem = ensemble(name)
    scored = st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.full((5, 1), 2.0)), episodes=200)
    assert list(scored.members[name]) == VALUES
    assert list(scored.members[weights]) == [0.5, 0.5]
    assert scored.members[weights] @ scored.members["objective"] == pytest.approx(scored.objective)
