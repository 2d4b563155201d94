"""Every kind and feature that is refined gives the same numbers on other workers and from a checkpoint."""

import pytest

from tests.common.cells import OFFERED, OFFERED_APPARATUS, worker_of
from tests.refinement.watched import Strangers, assert_same, tick_with_each_reading, training, with_snapshots

REFINED = [cell for cell in OFFERED if not cell.kind.sampled]
# In CI, each seventh: as there are six features, that takes the kinds and the features in turn.
CASES = [
    pytest.param(cell, id=cell.name, marks=[worker_of(cell.kind), pytest.mark.long if number % 7 else pytest.mark.slow])
    for number, cell in enumerate(REFINED)
]
CASES += [
    pytest.param(cell, id=cell.name, marks=pytest.mark.slow if cell.name == "markov-form" else pytest.mark.long)
    for cell in OFFERED_APPARATUS
    if not cell.kind.sampled
]


@pytest.mark.parametrize("cell", CASES)
def test_workers_checkpoints_and_a_time_limit(cell, monkeypatch):
    problem = cell.problem()
    whole, snapshots = with_snapshots(training(problem, starts=3))
    assert_same(training(problem, starts=3).finish(workers=Strangers(problem)), whole)
    checkpoints = [snapshot.checkpoint for snapshot in snapshots if snapshot.checkpoint]
    assert_same(training(problem, checkpoints[1], starts=3).finish(), whole)

    tick_with_each_reading(monkeypatch)
    stopped = training(problem, time_limit=30).finish()
    assert stopped.status != "failed" and "The time limit of 30 s ended the search" in stopped.message
