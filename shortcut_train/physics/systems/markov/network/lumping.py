"""Merging the states that a symmetry keeps equally likely, such as the rotations and reflections of a ring.

States may share a lump if they agree in their energy, their entropy, their initial probability and all that is
measured, and have as many jumps of each class into each lump. Then they stay equally likely under every protocol, so
nothing is approximated: a lump is one state with a larger entropy. The coarsest such partition follows from splitting
lumps until none splits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.markov.network.labels import Labels, labels_of, levels_of, mixed
from shortcut_train.physics.systems.markov.network.model import NetworkModel

_MOST_ROUNDS = 48  # each reaches one link further
_WORTHWHILE = 0.9  # the share of the states that may be left


class Arrows(NamedTuple):
    """All baths' links in both directions. Each field is (arrows,)."""

    source: Array
    target: Array
    jump: Array  # the number of its rate, among those of all baths in a row


def arrows_of(model: NetworkModel) -> Arrows:
    parts = []
    first = 0
    for jumps in model.jumps:
        source, target, _ = jumps.links
        parts += [(source, target, first + jumps.class_of), (target, source, first + jumps.count + jumps.class_of)]
        first += 2 * jumps.count
    return Arrows(*(np.concatenate(column).astype(np.int32) for column in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Lumps:
    """A vector over the lumps has each one's whole probability, or an operator's mean within it."""

    model: NetworkModel
    labels: Labels

    @classmethod
    def of(cls, model: NetworkModel) -> Self:
        count = model.states.count
        stated = [state for state in (model.explicit_start, model.explicit_target) if state is not None]
        levels = [
            *model.energy.levels_of_states(),
            *map(levels_of, (model.state_entropy, *stated, *model.observables.measured)),
        ]
        labels = labels_of(levels, count)
        source, target, jump = arrows_of(model)
        of_jump = mixed(np.arange(jump.max() + 1))[jump]
        for _ in range(_MOST_ROUNDS):
            if labels.size > _WORTHWHILE * count:
                break
            neighbourhoods = np.zeros(count, dtype=np.uint64)
            np.add.at(neighbourhoods, source, mixed(of_jump + labels.of_row.astype(np.uint64)[target]))
            finer = labels_of([labels.of_row, neighbourhoods], count)
            if finer.size == labels.size:
                return cls(model, labels)
            labels = finer
        return cls.of_single_states(model)

    @classmethod
    def of_single_states(cls, model: NetworkModel) -> Self:
        numbers = np.arange(model.states.count)
        return cls(model, Labels(numbers, numbers))

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.labels.of_row)

    @cached_property
    def entropy(self) -> Array:
        """The logarithm of each lump's number of microstates."""
        return self.model.state_entropy[self.labels.example] + np.log(self.sizes)

    @cached_property
    def arrows(self) -> Arrows:
        """Between the lumps. One state's jumps stand for those of all in its lump."""
        source, target, jump = arrows_of(self.model)
        lump_of = self.labels.of_row.astype(np.int32)
        kept = self.labels.example[lump_of[source]] == source
        return Arrows(lump_of[source[kept]], lump_of[target[kept]], jump[kept])

    def totals(self, probabilities: Array) -> Array:
        return np.bincount(self.labels.of_row, probabilities)

    def means(self, operator: Array) -> Array:
        return self.totals(operator) / self.sizes

    def spread_out(self, probabilities: Array) -> Array:
        """Those of the single states, from those (..., lumps) of the lumps."""
        return (probabilities / self.sizes)[..., self.labels.of_row]
