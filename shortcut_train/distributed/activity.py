"""What a trial reports while it refines, from its learner to the driver.

Refinement is one step of a trial, and Tune carries results only between steps. So its snapshots go through Ray's
key-value store, which needs no further process, and leaves a user's simulator in the main thread.
"""

import itertools
import pickle
import time
from collections.abc import Iterator

import ray
from ray.experimental.internal_kv import _internal_kv_del, _internal_kv_get, _internal_kv_list, _internal_kv_put

from shortcut_train.results.curve import RefinementSnapshot

_posted = itertools.count()


def _prefix() -> str:
    return f"shortcut-train/{ray.get_runtime_context().get_job_id()}/"


def post_snapshot(trial: str, snapshot: RefinementSnapshot) -> None:
    """Each has a key of its own, since it holds only the files that have changed. The keys sort by time."""
    _internal_kv_put(f"{_prefix()}{time.time_ns():020}-{next(_posted):012}/{trial}", pickle.dumps(snapshot))


def take_snapshots() -> Iterator[tuple[str, RefinementSnapshot]]:
    """All that have been posted, each with its trial's name, and the oldest first."""
    for key in sorted(_internal_kv_list(_prefix())):
        snapshot = pickle.loads(_internal_kv_get(key))
        _internal_kv_del(key)
        yield key.decode().rpartition("/")[2], snapshot
