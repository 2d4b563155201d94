"""Warnings about text that is valid, but is often meant otherwise than it is read."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.formula import Formula, parse
from shortcut_train.physics.problem.numbers import operator_texts
from shortcut_train.physics.problem.parts import Quantity
from shortcut_train.physics.problem.pauli import other_reading

# The quantities that are means over trajectories, and whose exponentials fluctuation theorems average.
_MEANS = ("work", "control_work", "heat", "entropy_production", "cost")
_VARIANCES = ("work_variance", "cost_variance")
_EXPONENTIALS = (np.exp, np.sinh, np.cosh)


def warn_of_ambiguous_operators(given: Mapping[str, Any]) -> None:
    """`given` are a problem's keys, which need not be valid: a misread operator is often refused for its size."""
    for key, text in operator_texts(given):
        if reading := other_reading(text):
            warnings.warn(f"{key} {reading}", stacklevel=4)


def warn_of_exponentials_of_means(problem: ControlledProblem, quantities: Collection[str]) -> None:
    """`quantities` are those that the problem's formulas may have."""
    means = [name for name in quantities if name in _MEANS]
    variance = next((name for name in _VARIANCES if name in quantities), None)
    for key, text in problem.goal_formulas.items():
        formula = parse(text)
        if variance in formula.names:  # whoever uses the variance knows that the others are means
            continue
        for name in _in_exponents(formula, means)[:1]:
            advice = f" To weigh fluctuations, use {variance}." if variance else ""
            if variance and name == "work":
                advice += " The quantity { exp_work = s } is ⟨exp(−sβW)⟩."
            warnings.warn(
                f"{key} has an exponential of {name}, which in a formula is the mean over all trajectories. So this "
                f"is the exponential of the mean, exp(a⟨{name}⟩), and not the mean of the exponential, "
                f"⟨exp(a {name})⟩.{advice}",
                stacklevel=3,
            )


def warn_of_repeated_links(quantities: Mapping[str, Quantity]) -> None:
    """A `count` is a net number already, so each link is meant once."""
    for name, quantity in quantities.items():
        links = quantity.count if isinstance(quantity.count, tuple) else ()
        for number, link in enumerate(links):
            if link in links[:number]:
                effect = "twice, so each of its jumps counts twice. List it once"
            elif link[::-1] in links[:number]:
                effect = "both ways, and the two cancel, since a jump backwards already counts −1. List it one way"
            else:
                continue
            warnings.warn(f"quantities.{name}.count has the link {list(link)} {effect}.", stacklevel=3)
            break


def _in_exponents(formula: Formula, names: Collection[str]) -> list[str]:
    """Those of the `names` that the formula has in an exponent."""
    exponents = [arguments[-1] for function, arguments in formula.calls() if function in (*_EXPONENTIALS, np.power)]
    return sorted({name for exponent in exponents for name in exponent.names if name in names})
