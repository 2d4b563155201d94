"""The start and the end of a Ray worker that may run a user's code. Ray itself would kill it without any clean-up."""

import atexit
import os
import signal
from collections.abc import Callable

import ray
from threadpoolctl import threadpool_limits

from shortcut_train.distributed.private_ray import restore_environment
from shortcut_train.distributed.settings import thread_settings
from shortcut_train.process import handle_sigterm


def prepare_worker(close: Callable[[], None]) -> None:
    """Give this worker the user's environment and one thread.

    From now on SIGTERM, which an interrupted command sends, calls `close` and ends the process.
    """

    def on_sigterm(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        try:
            close()
        finally:
            os._exit(1)

    restore_environment()
    # Only the workers of a cluster that was started by hand lack these settings.
    if any(os.environ.get(name) != value for name, value in thread_settings().items()):
        os.environ.update(thread_settings())  # for libraries that have yet to load, and for child processes
        threadpool_limits(1)
    handle_sigterm(on_sigterm)


def end_users_code() -> None:
    from shortcut_train.user_code.ending import finalise  # a learner's set-up must not wait for the libraries

    atexit.unregister(ray.shutdown)  # the worker has yet to reply
    finalise()
