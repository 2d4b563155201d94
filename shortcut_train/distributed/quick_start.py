"""Starting a local Ray with all cores at work, and without what one machine has no use for.

Ray has no settings for this, so it takes internals of the one series that pyproject.toml allows.
"""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator

from ray._private import node, parameter, ray_constants, services
from ray.experimental import internal_kv


@contextlib.contextmanager
def trimmed_start(cpus: int, on_dashboard: Callable[[str], None]) -> Iterator[None]:
    """Within this, `ray.init` starts no autoscaler, and does not wait for the dashboard.

    `on_dashboard` gets its host and port once it serves, in another thread.
    """
    node.Node.start_monitor = lambda self: None  # type: ignore[method-assign]
    # This port is fixed, so a second Ray on the machine would find it taken. With 0 the system picks a free one.
    any_port = functools.partialmethod(parameter.RayParams.__init__, dashboard_agent_listen_port=0)
    parameter.RayParams.__init__ = any_port  # type: ignore[method-assign, assignment]
    os.environ.update(RAY_num_workers_soft_limit=str(cpus))  # or idle workers end just before Tune asks for them
    ray_constants.RAY_DASHBOARD_STARTUP_TIMEOUT_S = 0
    services.logger.disabled = True  # it would call a dashboard that is still loading a failure
    yield
    services.logger.disabled = False
    threading.Thread(target=lambda: on_dashboard(_dashboard_address()), daemon=True).start()


def _dashboard_address() -> str:
    key = ray_constants.DASHBOARD_ADDRESS
    namespace = ray_constants.KV_NAMESPACE_DASHBOARD
    while not (address := internal_kv._internal_kv_get(key, namespace=namespace)):
        time.sleep(0.2)
    return address.decode()


def use_idle_workers() -> None:
    """Let Tune take the workers that Ray has already started.

    Tune asks for workers with certain environment variables, which here all inherit. Each such worker would load Ray
    twice.
    """
    from ray.tune.execution import class_cache

    class_cache.DEFAULT_ENV_VARS.clear()
    class_cache.ENV_VARS_TO_PROPAGATE.clear()
