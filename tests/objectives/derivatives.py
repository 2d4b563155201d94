"""A check of a problem with a free duration: against the replay, and against finite differences."""

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.refinement.newton.expansion import Expansion


def some_values(environment):
    limits = environment.limits
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, limits.straight.shape)
    return limits.clip(0.9 * limits.straight + 0.05 * (limits.low + limits.high) + noise * environment.units)


def assert_right_derivatives(problem, replay_error):
    environment = system_of(problem).environment().rough()
    values = some_values(environment)
    scored = st.evaluate(problem, st.Protocol.on_equal_steps(problem, values))
    assert scored.replay_error < replay_error and scored.duration != problem.duration
    assert environment.run(values[None]).cost[0] * environment.cost_unit == pytest.approx(scored.objective, rel=0.03)

    direction = np.random.default_rng(1).normal(size=values.shape)
    direction[:, -1] = 0.7
    down, here, up = (
        environment.derivatives(values + side * 1e-3 * direction * environment.units) for side in (-1, 0, 1)
    )
    assert here.gradient @ direction.ravel() == pytest.approx((up.cost - down.cost) / 2e-3, rel=1e-4)
    if environment.second_order:
        model, none = Expansion(environment, values), np.zeros((0, len(here.residual)))
        hessian = model.derivatives(model.tangents(values), 1.0, none)[1](np.zeros(len(here.excess)))[0]
        expected = (up.gradient - down.gradient) / 2e-3
        assert hessian.times(direction[..., None]).ravel() == pytest.approx(expected, abs=2e-4 * np.abs(expected).max())
