"""Refinement's checkpoint: the solves that have ended.

A search is a deterministic sequence of batches of solves. So to resume it is to run it again, with each solve that
the journal holds looked up instead.
"""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.refinement.subproblem import Solution, measure

_INDEX = "refinement.index"
_COSTS = "refinement.costs"
_VALUES = "refinement.values"
_SAME_COST = 1e-9

Place = tuple[int, int]  # the number of a batch, and of a start in it


class _Entry(NamedTuple):
    fingerprint: int  # of the start
    cost: float
    penalty: float
    iterations: int
    values: Array  # the protocol, flattened


class Journal:
    def __init__(self) -> None:
        self._entries: dict[Place, _Entry] = {}
        self._batches = 0
        self._last_restored: dict[int, int] = {}  # the last position of each batch that the checkpoint had
        self.additions = 0

    @property
    def is_ahead(self) -> bool:
        """Whether it was restored, and the search has yet to get as far as it had."""
        return self._batches <= max(self._last_restored, default=-1) and not self.additions

    def holds_later_than(self, place: Place) -> bool:
        """Whether the checkpoint had a solve of the same batch that comes after this one."""
        batch, position = place
        return position < self._last_restored.get(batch, -1)

    def begin_batch(self) -> int:
        self._batches += 1
        return self._batches

    def record(self, place: Place, start: Array, solution: Solution) -> None:
        values = solution.protocol.ravel()
        self._entries[place] = _Entry(_fingerprint(start), solution.cost, solution.penalty, solution.iterations, values)
        self.additions += 1

    def recall(self, place: Place, start: Array, program: Program) -> Solution | None:
        """None unless that solve had this start and its protocol still has its cost: a user may edit a simulator."""
        entry = self._entries.get(place)
        if entry is None or entry.fingerprint != _fingerprint(start) or entry.values.size != start.size:
            return None
        solution = measure(program, entry.values.reshape(start.shape))
        if abs(solution.cost - entry.cost) > _SAME_COST * (1 + abs(entry.cost)):
            return None
        return replace(solution, penalty=entry.penalty, iterations=entry.iterations)

    def checkpoint(self) -> dict[str, Array]:
        if not self._entries:
            return {}
        index = [
            (*place, entry.fingerprint, entry.iterations, entry.values.size) for place, entry in self._entries.items()
        ]
        return {
            _INDEX: np.array(index, dtype=np.int64),
            _COSTS: np.array([(entry.cost, entry.penalty) for entry in self._entries.values()]),
            _VALUES: np.concatenate([entry.values for entry in self._entries.values()]),
        }

    @classmethod
    def restored(cls, arrays: Mapping[str, Array]) -> Self:
        journal = cls()
        if _INDEX not in arrays:
            return journal
        protocols = np.split(arrays[_VALUES].copy(), arrays[_INDEX][:-1, -1].cumsum())
        for row, (cost, penalty), values in zip(
            arrays[_INDEX].tolist(), arrays[_COSTS].tolist(), protocols, strict=True
        ):
            batch, position, fingerprint, iterations, _ = row
            journal._entries[batch, position] = _Entry(fingerprint, cost, penalty, iterations, values)
            journal._last_restored[batch] = max(journal._last_restored.get(batch, 0), position)
        return journal


def _fingerprint(start: Array) -> int:
    """In single precision, since another kind of processor may round the last digits in another way."""
    with np.errstate(over="ignore"):
        return zlib.crc32(start.astype(np.float32).tobytes())
