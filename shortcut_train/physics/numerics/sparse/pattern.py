"""Where the entries of a sparse matrix lie, in the order in which compiled loops go through them quickest.

Where a change of a variable adds the same to every state's number, the entries lie along a diagonal. A long *run* of
those, with a few zeros in its gaps, needs no indices and suits the processor's vector instructions. If interactions
are local, most runs repeat the values of another, and share its storage. The other entries are listed by their sources.
"""

import numpy as np
from scipy.sparse import coo_array

from shortcut_train.physics.arrays import Array

_LONGEST_GAP = 20
_FEWEST_ENTRIES = 16  # of a run
_LEAST_FILLING = 0.3
_BLOCK = 2048  # sources whose runs are taken together, so that their part of the state stays in the cache


class Pattern:
    """Each value is stored in a slot. Those of the listed entries come first."""

    def __init__(self, size: int, classes: int, source: Array, target: Array, class_of: Array, weight: Array) -> None:
        """For the fields of some `Arrows`, which are sorted by their sources."""
        is_listed = np.ones(len(source), dtype=bool)
        in_runs = _runs_of(size, source, target)
        for entries in in_runs:
            is_listed[entries] = False
        stored = [np.flatnonzero(is_listed)]
        slots = [np.arange(len(stored[0]))]
        count = len(stored[0])
        first_slots: dict[bytes, int] = {}
        runs = []
        for entries in in_runs:
            places = source[entries] - source[entries[0]]
            length = int(places[-1]) + 1
            content = places.tobytes() + class_of[entries].tobytes() + weight[entries].tobytes()
            if content not in first_slots:
                first_slots[content] = count
                stored.append(entries)
                slots.append(count + places)
                count += length
            runs.append((first_slots[content], source[entries[0]], target[entries[0]], length))
        kept = np.concatenate(stored)
        self.from_classes = coo_array((weight[kept], (np.concatenate(slots), class_of[kept])), (count, classes))
        self.to_classes = self.from_classes.T
        # For compiled loops: each source's first listed slot, the listed targets, and for each run its first slot,
        # source and target, and its length. Unsigned indices spare those loops the test for counting from the end.
        self.slots = (
            source[is_listed].searchsorted(np.arange(size + 1)).astype(np.uint32),
            target[is_listed].astype(np.uint32),
            np.array(runs, dtype=np.uint64).reshape(-1, 4),
        )


def _runs_of(size: int, source: Array, target: Array) -> list[Array]:
    """The numbers of the entries in each."""
    diagonal = (source // _BLOCK).astype(np.int64) * 2 * size + target - source
    order = diagonal.argsort(kind="stable")
    along = source[order]
    firsts = np.flatnonzero(np.append(True, (np.diff(diagonal[order]) != 0) | (np.diff(along) > _LONGEST_GAP)))
    entries = np.diff(firsts, append=len(order))
    lengths = along[firsts + entries - 1] - along[firsts] + 1
    is_run = (entries >= _FEWEST_ENTRIES) & (entries >= _LEAST_FILLING * lengths)
    return [order[first : first + count] for first, count in zip(firsts[is_run], entries[is_run], strict=True)]
