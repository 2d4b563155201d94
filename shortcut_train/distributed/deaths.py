"""Why a trial died, in one line."""

import contextlib
import re
from pathlib import Path

import ray
from ray.core.generated import gcs_pb2

_LOW_MEMORY = "running low on memory"
_ADVICE = "Run fewer trials at once (a lower --cpus, or more --actors), or use a smaller --batch."


def read_error(file: str | None) -> str:
    """Tune's text of a trial's error. `Trial.get_error` looks in storage, where that text has not yet arrived."""
    try:
        return Path(file or "").read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def cause_of_death(error: str) -> str:
    """One line for the user, from Tune's text of a trial's `error`."""
    report = error if _LOW_MEMORY in error else _memory_report(error)
    if report:
        # No amounts: the line is shown once, however many trials it is true of.
        node = re.search(r"Memory on the node \(IP: ([^,]+),", report)
        where = f"the node {node[1]}" if node and node[1] != "127.0.0.1" else "this machine"
        return f"Ray killed one of its processes because {where} ran out of memory. {_ADVICE}"
    # A traceback ends in "module.SomeError: message". Ray's own errors say nothing of the cause.
    last_line = error.strip().rpartition("\n")[2]
    raised = re.fullmatch(r"(?!ray\.)(?:\w+\.)*(\w+: .+)", last_line)
    if raised and '  File "' in error:
        return raised[1]
    return "One of its processes crashed, was killed or lost its node. tune/driver.log has more."


def _memory_report(error: str) -> str:
    """Ray's report of killing the actor that `error` names for lack of memory, or "" if there is none.

    The error of an actor that Ray restarts says only that it is unavailable. Why it died is in Ray's table of workers.
    """
    if actor := re.search(r"The actor (\w+) is unavailable", error):
        with contextlib.suppress(Exception):  # a private table, and no reason to stop a sweep
            for row in ray._private.state.state._connect_and_get_accessor().get_worker_table():
                report = gcs_pb2.WorkerTableData.FromString(row).exit_detail  # type: ignore[attr-defined]
                if _LOW_MEMORY in report and f"Selected to kill: (Actor({actor[1]})" in report:
                    return str(report)
    return ""
