"""References that are built from QuTiP's own operators and solvers. They read no formula."""

import numpy as np
import pytest
import qutip

import shortcut_train as st
from tests.common import internals
from tests.common.cells import protocol_of

TIGHT = {"atol": 1e-13, "rtol": 1e-11, "nsteps": 10**6}


def on(dims, site, operator):
    return qutip.tensor([operator if each == site else qutip.qeye(levels) for each, levels in enumerate(dims)])


def control(lowest=-3, highest=3, initial=0, final=0):
    return {"initial": initial, "final": final, "bounds": [lowest, highest]}


def problem_with(**keys):
    usual = {"kind": "lindblad", "duration": 1, "steps": 2, "target": "free", "minimize": "work"}
    given = usual | {"controls": {"u": control()}} | keys
    return st.Problem(**{key: value for key, value in given.items() if value is not None})


def scored(problem, values):
    """The score of these values of the steps or knots, which the replay must confirm."""
    found = st.evaluate(problem, protocol_of(problem, np.ravel(values)))
    assert found.replay_error < 1e-7
    assert found.disagreement is None
    return found


def after(state, hamiltonians, duration, collapse=()):
    """The state after equal steps with these Hamiltonians."""
    for hamiltonian in hamiltonians:
        times = [0, duration / len(hamiltonians)]
        state = qutip.mesolve(hamiltonian, state, times, c_ops=list(collapse), options=TIGHT).final_state
    return state


def assert_gradient_is_the_slope(problem, values):
    variables = np.ravel(values).astype(float)
    direction = np.cos(np.arange(len(variables)))
    here, below, above = (
        internals.linearisation(problem, variables + shift * direction, fitted_to=variables)
        for shift in (0, -1e-4, 1e-4)
    )
    slope = (above.cost - below.cost) / 2e-4
    assert abs(slope) > 1e-5, "A slope of 0 would prove nothing."
    assert here.gradient @ direction == pytest.approx(slope, rel=1e-5)
