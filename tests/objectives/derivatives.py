"""A check of a problem with a free duration: against the replay, and against finite differences."""

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.control.program import Resolution
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.refinement.newton.expansion import Expansion


def some_values(program):
    space = program.space
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, space.straight.shape)
    inside = 0.9 * space.straight + 0.05 * (space.limits.low + space.limits.high)
    return space.project(inside + noise * program.landscape.units)


def assert_right_derivatives(problem, replay_error):
    program = system_of(problem).program().at_resolution(Resolution.ROUGH)
    values = some_values(program)
    scored = st.evaluate(problem, program.space.protocol(values))
    assert scored.replay_error < replay_error and scored.duration != problem.duration
    assert program.estimate(values[None]).cost[0] * program.cost.unit == pytest.approx(scored.objective, rel=0.03)

    direction = np.random.default_rng(1).normal(size=values.shape)
    direction[:, -1] = 0.7
    step = 1e-3 * direction * program.landscape.units
    down, here, up = (program.derivatives(values + side * step) for side in (-1, 0, 1))
    assert here.gradient @ direction.ravel() == pytest.approx((up.cost - down.cost) / 2e-3, rel=1e-4)
    if program.second_order:
        model = Expansion(program, values)
        no_rows = np.zeros((0, len(here.residual)))
        hessian = model.derivatives(model.tangents(values), 1.0, no_rows)[1](np.zeros(len(here.excess)))[0]
        expected = (up.gradient - down.gradient) / 2e-3
        assert hessian.times(direction[..., None]).ravel() == pytest.approx(expected, abs=2e-4 * np.abs(expected).max())
