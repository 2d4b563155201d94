"""A random problem is solved twice. Units, labels and generous bounds may not change its answer.

Every comparison is made. One that fails where the product warned of it is skipped, and conftest.py bounds those.
"""

import functools
from typing import NamedTuple

import numpy as np
import pytest

import shortcut_train as st
from tests.invariance.random_problems import Statement, random_problem

# For each kind and whether it is periodic, the number of seeds. CI runs the first seed, and the others are long.
FAMILIES = {
    ("markov", False): 16,
    ("markov", True): 8,
    ("markov+goals", False): 12,
    ("markov+goals", True): 6,
    ("lindblad", False): 12,
    ("lindblad", True): 6,
    ("lindblad+goals", False): 6,
    ("device", False): 9,
    ("ensemble", False): 6,
    ("particle", False): 4,
    ("particle", True): 3,
    ("particle+goals", False): 3,
    ("langevin", False): 6,
    ("langevin", True): 3,
    ("sampled", False): 2,
    ("oscillator", False): 4,
    ("oscillator", True): 2,
    ("simulator", False): 4,
}
QUICK_FAMILIES = {("markov", False), ("simulator", False)}  # their first seed needs no mark
STANDARD_ERRORS = 4


class Case(NamedTuple):
    kind: str
    periodic: bool
    seed: int

    @property
    def name(self):
        return f"{self.kind}-{'cycle' if self.periodic else 'ends'}-{self.seed}"

    @property
    def is_sampled(self):
        return self.kind == "sampled"

    @property
    def marks(self):
        """One worker makes all comparisons of a case, and so solves its plain problem only once."""
        marks = [pytest.mark.xdist_group(self.name)]
        if self.seed > 0:
            marks.append(pytest.mark.long)
        elif (self.kind, self.periodic) not in QUICK_FAMILIES:
            marks.append(pytest.mark.slow)
        return marks


CASES = [Case(kind, periodic, seed) for (kind, periodic), seeds in FAMILIES.items() for seed in range(seeds)]
# No protocol is found for these, so they have no cost to compare. Their status must still be the same in any units.
NOT_REACHED = [
    Case("lindblad", False, 2),
    Case("lindblad", False, 5),
    Case("lindblad", False, 7),
    Case("lindblad+goals", False, 1),
]
REACHED = [case for case in CASES if case not in NOT_REACHED]


def for_each(cases):
    return pytest.mark.parametrize("case", [pytest.param(case, id=case.name, marks=case.marks) for case in cases])


class Answer:
    """`cost` is the objective in the plain units, and less is better. `error` is its standard error."""

    def __init__(self, case, how):
        problem, unit = random_problem(*case, how)
        result = st.train(problem, episodes=None if case.is_sampled else 0)
        assert result.status != "failed", result.message
        self.status = result.status
        self.message = result.message or ""
        self.cost = (-1 if case.periodic else 1) * result.objective / unit
        self.error = result.objective_error / unit if case.is_sampled else 0
        self.gain = result.finer_gain and result.finer_gain / unit
        waste = 0 if case.periodic else result.entropy_production or 0
        self.size = max(abs(self.cost), waste) + 1e-7
        self.accuracy = (2e-3 if is_inexact(case, result) else 1e-5) * self.size

    def __repr__(self):
        return repr(vars(self))


def is_inexact(case, result):
    """A particle's grid is priced to a few digits only. So is arriving within the tolerance, and not exactly."""
    if case.kind.startswith("particle"):
        return True
    if result.condition_values or case.kind in ("simulator", "sampled"):
        return False
    return result.distance > 1e-8


def sampling_noise(first, second):
    return STANDARD_ERRORS * np.hypot(first.error, second.error)


@functools.cache
def plain(case):
    answer = Answer(case, Statement())
    assert answer.status == ("not_reached" if case in NOT_REACHED else "reached"), answer
    return answer


def admits_local_minima(*answers):
    return any("local minima" in answer.message for answer in answers)


def assert_same(first, second, skip_comparison):
    assert first.status == second.status
    if first.status != "reached":
        return  # Both say that there is no protocol, which is the same answer.
    allowed = max(first.accuracy, second.accuracy) + sampling_noise(first, second)
    agree = abs(second.cost - first.cost) <= allowed
    if not agree and admits_local_minima(first, second):
        skip_comparison(f"the costs are {first.cost:.6g} and {second.cost:.6g}, with a warning of local minima")
    assert agree, (first, second)


def assert_no_worse(first, second, skip_comparison):
    allowed = 0.005 * first.size + sampling_noise(first, second)
    no_worse = second.status == "reached" and second.cost <= first.cost + allowed
    if not no_worse and admits_local_minima(second):
        skip_comparison(f"the cost rose from {first.cost:.6g} to {second.cost:.6g}, with a warning of local minima")
    assert no_worse, (first, second)


@for_each(CASES)
def test_units_change_nothing(case, skip_comparison):
    powers = np.random.default_rng(case.seed).permutation([-21, 9, np.random.default_rng(case.seed).uniform(-21, 9)])
    assert_same(plain(case), Answer(case, Statement(*(10.0**powers).tolist())), skip_comparison)


@for_each(REACHED)
@pytest.mark.parametrize("wider", [pytest.param(10, marks=pytest.mark.long), 100])
def test_wider_bounds_are_no_worse(case, wider, skip_comparison):
    assert_no_worse(plain(case), Answer(case, Statement(wider=wider)), skip_comparison)


@for_each(REACHED)
def test_a_further_control_is_no_worse(case, skip_comparison):
    assert_no_worse(plain(case), Answer(case, Statement(further_control=True)), skip_comparison)


@for_each(CASES)
def test_a_constant_in_the_energy_and_another_basis_change_nothing(case, skip_comparison):
    assert_same(plain(case), Answer(case, Statement(offset=1000, other_basis=True)), skip_comparison)


@for_each([case for case in REACHED if not case.is_sampled])  # only refinement foretells a gain
def test_finer_gain_foretells_twice_the_steps(case, skip_comparison):
    first = plain(case)
    second = Answer(case, Statement(finer=2))
    foretold = foretells(first, second)
    if not foretold and admits_local_minima(first, second):
        skip_comparison("the gain was not foretold, with a warning of local minima")
    if not foretold and second.status == "reached" and "switches at every step" in first.message:
        skip_comparison("the gain was not foretold, with a warning that the cycle switches at every step")
    assert foretold, (first, second)


def foretells(first, second):
    """Whether the first answer said what became of it on twice the steps."""
    if second.status != "reached":
        return "outrun max_slew" in first.message
    if first.gain is None:
        return False
    gain = first.cost - second.cost
    allowed = max(abs(gain), abs(first.gain)) / 2 + 0.002 * first.size
    return abs(first.gain - gain) <= allowed
