"""The tilted generator, from which all statistics of tallies follow. Nothing here depends on how a generator is stored.

For a tally X whose jumps have the weights x, let L_n = Σ xⁿ × (the gain term of each jump). The state ρ is followed by
further copies. Each evolves under the generator L, but for what is said here.

**A mean** needs no copy: d⟨Σx⟩/dt = Tr L₁ρ.

**A variance** has the copy y, which is the first moment of X resolved by the state:

    ẏ = L y + L₁ρ,        d⟨(Σx)²⟩/dt = 2 Tr L₁y + Tr L₂ρ.

Between two ends, y starts as −stored × (H − ⟨H⟩)ρ, and the final energy is added when the variance is read.

In a cycle, y gains the trace m = ⟨Σx⟩ in each period. Taking mρ off would make it periodic, but is not linear. So ma is
taken off, for a fixed state a, and one more copy q makes up for the difference: it gains ρ − a in each period. A period
then adds the variance

    ⟨(Σx)²⟩ − m² − 2m ∫ Tr L₁q dt.

**An exponential mean** ⟨exp X⟩ has a copy whose gain terms are multiplied by exp(x), while its loss terms stay. It
starts as exp(−stored × H)ρ, and is read as the mean of exp(stored × H). This copy spans many decades. But while H is
constant, its product with exp(released × H) has the weights of the forces alone, so a step should propagate that.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of
from shortcut_train.physics.control.goals.tallies import Statistics, Tally
from shortcut_train.physics.numerics.flows import total_of

LARGEST_EXPONENT = 300.0  # of a factor on a copy, so that the product of two is still a number


def second_moment_of(quantity: str) -> str:
    """The flow ⟨(Σx)²⟩ of a variance. Its flow ⟨Σx⟩ is `total_of` it."""
    return f"second moment of {quantity}"


def carried_over_of(quantity: str) -> str:
    """The flow ∫ Tr L₁q dt of a variance in a cycle."""
    return f"carried over of {quantity}"


class Copy(NamedTuple):
    number: int  # the state ρ has 0
    tally: Tally


class FlowTerm(NamedTuple):
    """The `flow` grows at the rate `factor` × Tr L_n (the `copy`), for the `tally` and with n = `power`."""

    flow: str
    copy: int
    tally: Tally
    power: int = 1
    factor: float = 1.0


class Tilts:
    """The copies come in this order: ρ, each variance's y, any q, and each exponential mean's."""

    def __init__(self, goals: ModelGoals, statistics: Statistics | None = None) -> None:
        """For all of the problem's statistics, unless only some are given."""
        self.statistics = statistics or statistics_of(goals)
        variances = self.statistics.variances
        self.first_moments = {name: Copy(number, variances[name]) for number, name in enumerate(variances, 1)}
        self.carried_over = 1 + len(variances) if variances and goals.quantities.spans_periods else None
        self.untilted = 1 + len(variances) + (self.carried_over is not None)  # how many copies evolve under L itself
        exponentials = self.statistics.exponentials
        self.tilted = {
            name: Copy(number, exponentials[name]) for number, name in enumerate(exponentials, self.untilted)
        }
        self.copies = self.untilted + len(self.tilted)

    @cached_property
    def flow_terms(self) -> list[FlowTerm]:
        terms = [FlowTerm(total_of(name), 0, tally) for name, tally in self.statistics.means.items()]
        for name, (number, tally) in self.first_moments.items():
            terms.append(FlowTerm(total_of(name), 0, tally))
            terms.append(FlowTerm(second_moment_of(name), 0, tally, power=2))
            terms.append(FlowTerm(second_moment_of(name), number, tally, factor=2))
            if self.carried_over:
                terms.append(FlowTerm(carried_over_of(name), self.carried_over, tally))
        return terms

    @property
    def flows(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(term.flow for term in self.flow_terms))


def bounded_exp(exponents: Array) -> Array:
    return np.exp(np.clip(exponents, -LARGEST_EXPONENT, LARGEST_EXPONENT))


def boltzmann_factors(factor: float, energies: Array) -> Array:
    """exp(`factor` × E) for `energies` (..., states), which are counted from the lowest."""
    return bounded_exp(factor * (energies - energies.min(axis=-1, keepdims=True)))
