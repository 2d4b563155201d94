"""What a trial is doing while it refines, from its learner to the driver.

Refinement is one step of a trial, and Tune carries results only between steps. So the line goes through Ray's key-value
store, which needs no further process, and leaves a user's simulator in the main thread.
"""

import ray
from ray.experimental.internal_kv import _internal_kv_del, _internal_kv_get, _internal_kv_put


def _key(trial: str) -> str:
    return f"shortcut-train/{ray.get_runtime_context().get_job_id()}/{trial}"


def post_activity(trial: str, line: str) -> None:
    _internal_kv_put(_key(trial), line)


def read_activity(trial: str) -> str:
    return (_internal_kv_get(_key(trial)) or b"").decode()


def clear_activity(trial: str) -> None:
    _internal_kv_del(_key(trial))
