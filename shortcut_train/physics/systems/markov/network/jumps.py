"""A bath's jumps. Links whose rates agree at every point form a class, and rates are computed once for each class.

k(i → j) = Γ(i) γ(w),      k(j → i) = Γ(i) γ(−w) exp(s_i − s_j),      w = E_i − E_j + f.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.baths import Contact
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.davies import jump_rate
from shortcut_train.physics.systems.markov.network.energy import Energy
from shortcut_train.physics.systems.markov.network.formulas import Indexed
from shortcut_train.physics.systems.markov.network.labels import labels_of, levels_of
from shortcut_train.physics.systems.markov.network.states import Links

_MOST_E_FOLDS = 200.0  # by which a link may change the number of microstates


class Contacted(NamedTuple):
    """A bath as it is stated: its links, and its formulas on them."""

    contact: Contact
    links: Links
    rate: Indexed
    force: Indexed


class Rates(NamedTuple):
    """Each field is (..., 2 × classes): first along the links, and then back."""

    rates: Array
    released: Array  # the energy w that the bath gets
    pushed: Array  # the part of that which the force gave


class JumpClasses:
    def __init__(self, bath: Contacted, energy: Energy, entropy: Array, further: Iterable[Array]) -> None:
        """`further` are columns of integers in which the links of a class must agree too."""
        source, target, _ = bath.links
        entropy_loss = entropy[source] - entropy[target]
        if np.abs(entropy_loss).max() > _MOST_E_FOLDS:
            cause = f"changes by {np.abs(entropy_loss).max():.3g} along one link, and the limit is {_MOST_E_FOLDS:g}."
            raise BadKey("state_entropy", f"{cause} It is the logarithm of a number of microstates.")
        levels = [levels_of(entropy_loss, entropy), bath.rate.row_of, bath.force.row_of, *further]
        labels = labels_of([*energy.levels_of_jumps(source, target), *levels], len(source))

        self.contact = bath.contact
        self.links = bath.links
        self.class_of = labels.of_row
        self.count = labels.size
        self.source = source[labels.example]  # of one link in each class
        self.target = target[labels.example]
        self.energy_loss = energy.between(self.source, self.target)
        self._rate, self._force = (
            formula.expression.on_rows(formula.row_of[labels.example]) for formula in (bath.rate, bath.force)
        )
        self._degeneracy = np.exp(entropy_loss[labels.example])
        self._unit_contact = replace(bath.contact, rate=Expression(self._rate.key, 1.0, self._rate.scope))

    def released(self, points: Array) -> Array:
        """w along the links, (..., classes)."""
        return self.energy_loss.at(points) + self._force.in_each_row(points)

    def strengths(self, points: Array) -> Array:
        """Γ, (..., classes)."""
        released = self.released(points)
        return np.broadcast_to(self._rate.in_each_row(points, np.abs(released)), released.shape)

    def rates(self, points: Array) -> Rates:
        """For `points` (batch, p)."""
        pushed = np.broadcast_to(self._force.in_each_row(points), (len(points), self.count))
        released = self.energy_loss.at(points) + pushed
        strengths = self._rate.in_each_row(points, np.abs(released))
        both_ways = np.concatenate([released, -released], axis=1)
        rates = jump_rate(self._unit_contact, points, both_ways)
        rates[:, : self.count] *= strengths
        rates[:, self.count :] *= strengths * self._degeneracy
        return Rates(rates, both_ways, np.concatenate([pushed, -pushed], axis=1))
