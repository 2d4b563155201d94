"""Starting Ray where Python loads slowly, as it does from a busy shared file system.

A Ray node gives up unless its agent, a Python process, has loaded within 15 s, and no setting changes that limit
(https://github.com/ray-project/ray/issues/65983). So the agent's files are read beforehand, which leaves them in the
system's cache, and a start that still times out is tried again.
"""

import contextlib
import socket
import subprocess
import sys
from pathlib import Path

from shortcut_train.errors import RunError

ATTEMPTS = 3
_LOADING_SECONDS = 120
_LOAD_AGENT = """
import ray.dashboard.agent
from ray.dashboard import utils
utils.get_all_modules(utils.DashboardAgentModule)
"""
# Ray's words for a node that has not come up, and its raylet's for an agent that has not reported its port.
_NODE_TIMED_OUT = "timed out during startup"
_AGENT_TIMED_OUT = "Timed out waiting for file"


class StartTimeoutError(RunError):
    """Ray's node did not come up in time. Another attempt may succeed."""


def preload_agent() -> None:
    """Import what Ray's agent imports, in a process that then ends. If that fails, Ray's own start will say why."""
    command = [sys.executable, "-P", "-c", _LOAD_AGENT]
    with contextlib.suppress(subprocess.TimeoutExpired):
        subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_LOADING_SECONDS)


def timeout_cause(ray_error: str, scratch: Path) -> str | None:
    """Why Ray did not start in `scratch`, or None if `ray_error` tells of something other than a timeout."""
    if _NODE_TIMED_OUT not in ray_error:
        return None
    failed = f"Ray did not start on {socket.gethostname()}"
    logs = "\n".join(file.read_text(errors="replace") for file in scratch.glob("session_latest/logs/raylet.*"))
    if _AGENT_TIMED_OUT in logs:
        return f"{failed}, because its agent took more than 15 s to load."
    if "Check failed:" in logs:
        reason = logs.partition("Check failed:")[2].partition("\n")[0].strip()
        return f"{failed}, because its raylet crashed ({reason})."
    return f"{failed} within the 30 s that it allows itself."


def retry_warning(cause: str) -> str:
    return f"Warning: {cause} Trying again."


def final_message(cause: str) -> str:
    return (
        f"{cause} It was tried {ATTEMPTS} times. The usual reason is a slow file system or a busy machine. "
        "Install shortcut-train on a faster disk, or try again later."
    )
