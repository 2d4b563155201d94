"""The trap by which simulators and sampled equations are judged, against a solution that uses none of the package.

Let the centre jump by δ_i at the times t_i. The bead's mean lags behind it, and the lag decays at the rate r. So the
mean work is W = k/2 Σ_ij δ_i K_ij δ_j, with K_ij = exp(−r |t_i − t_j|). An ensemble has the mean of its members' K.
The jumps add up to 1, so the least work is k / (2 Σ_ij (K⁻¹)_ij).
"""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import shortcut_train as st
from tests.common.cells import Cell, for_each_kind, wavy_protocol
from tests.common.features import CONDITION, DETUNING, ENSEMBLE, FREE_DURATION, members_of
from tests.common.kinds import KINDS, TRAP_TIME_PRICE, WORK_BUDGET
from tests.common.sampling import EPISODES, STANDARD_ERRORS
from tests.common.traps import STIFFNESS

pytestmark = pytest.mark.slow

STEPS = 3
BY_NAME = {kind.name: kind for kind in KINDS}
NOISY = BY_NAME["noisy-simulator"]
DETERMINISTIC = BY_NAME["deterministic-simulator"]
WITHOUT_NOISE = [DETERMINISTIC, DETERMINISTIC.twin, NOISY.twin]


def kernel(duration, rate=1.0):
    times = np.linspace(0, duration, STEPS + 1)
    return np.exp(-rate * np.abs(times[:, None] - times))


def least_work(matrix):
    return STIFFNESS / (2 * np.linalg.inv(matrix).sum())


def optimum(kind, feature):
    result = st.train(Cell(kind, (feature,)).problem(), episodes=0)
    assert result.status == "reached", result.message
    return result


@for_each_kind(WITHOUT_NOISE)
def test_a_free_duration_balances_the_work_against_the_price_of_time(kind):
    def cost(duration):
        return least_work(kernel(duration)) + TRAP_TIME_PRICE * duration

    best = minimize_scalar(cost, bounds=(0.2, 20), method="bounded")
    result = optimum(kind, FREE_DURATION)
    assert result.objective == pytest.approx(best.fun, rel=1e-6)
    assert result.protocol.duration == pytest.approx(best.x, rel=1e-3)


@for_each_kind(WITHOUT_NOISE)
def test_an_ensemble_has_the_optimum_of_its_mean_kernel(kind):
    detunings, weights = members_of(DETUNING)
    kernels = [kernel(1, rate=1 / (1 + detuning**2)) for detuning in detunings]
    expected = least_work(np.average(kernels, weights=weights, axis=0))
    assert optimum(kind, ENSEMBLE).objective == pytest.approx(expected, rel=1e-6)


@for_each_kind(WITHOUT_NOISE)
def test_the_quickest_protocol_spends_the_whole_budget(kind):
    shortest = brentq(lambda duration: least_work(kernel(duration)) - WORK_BUDGET, 0.2, 20)
    assert optimum(kind, CONDITION).protocol.duration == pytest.approx(shortest, rel=1e-5)


def test_the_variance_in_a_condition_is_twice_the_mean_work():
    """The work is normal and the free energy does not change, so this follows from Jarzynski's equality."""
    problem = Cell(NOISY, (CONDITION,)).problem()
    protocol = wavy_protocol(problem)
    jumps = np.diff([1, *protocol["u"], 2])
    work = STIFFNESS / 2 * jumps @ kernel(protocol.duration) @ jumps
    (variance,) = st.evaluate(problem, protocol, episodes=EPISODES).condition_values
    assert variance == pytest.approx(2 * work, rel=STANDARD_ERRORS * np.sqrt(2 / EPISODES))
