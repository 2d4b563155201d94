"""The lab as a cluster: bringing it up, typing commands, and looking at what they do."""

import contextlib
import json
import re
import subprocess
import time
import uuid
from collections.abc import Callable
from pathlib import Path

import psutil
import pyarrow.parquet

from tests.cluster.hosts import Host
from tests.cluster.lab import Lab

PATIENCE = 400  # seconds; only a broken test waits this long
# Long enough, when slowed, to outlast any test; a few seconds when not.
TRAP_SWEEP = "sweep trap.py --seeds 3 --actors 2 --episodes 25600 --batch 128"

ASK_RAY = """
import pathlib, urllib.request
token = pathlib.Path("~/.ray/auth_token").expanduser().read_text().strip()
request = urllib.request.Request({url!r}, headers={{"Authorization": "Bearer " + token}})
print(urllib.request.urlopen(request, timeout=90).read().decode())
"""


def wait_until(condition: Callable[[], object], what: str, *, unless_ended: "Command | None" = None) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        said = unless_ended.output if unless_ended else ""
        assert time.monotonic() < deadline, f"Gave up waiting until {what}.\n{said}"
        assert not (unless_ended and unless_ended.ended), f"The command ended before {what}:\n{said}"
        time.sleep(1)


class Command:
    """`shortcut-train ...`, running in the background on a host."""

    def __init__(self, host: Host, arguments: str, folder: str = "checkout") -> None:
        self._log = host.home.parent / f"{uuid.uuid4()}.log"
        command = f"cd {folder} && exec shortcut-train {arguments}"
        with self._log.open("w") as log:
            self._process = host.start(command, stdout=log, stderr=subprocess.STDOUT)

    @property
    def output(self) -> str:
        return self._log.read_text()

    @property
    def ended(self) -> bool:
        return self._process.poll() is not None

    def wait_for(self, pattern: str) -> re.Match:
        wait_until(lambda: re.search(pattern, self.output), f"it said '{pattern}'", unless_ended=self)
        return re.search(pattern, self.output)

    def send(self, signal: int) -> None:
        (program,) = psutil.Process(self._process.pid).children()
        program.send_signal(signal)

    def finish(self, status: int = 0) -> str:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(PATIENCE)
        assert self._process.returncode == status, self.output
        assert "Traceback" not in self.output
        return self.output


def ask_ray(host: Host, path: str, dashboard: str = "http://127.0.0.1:8265"):
    return json.loads(host.python(ASK_RAY.format(url=dashboard + path)))


def jobs_of(lab: Lab, run: Path) -> list[str]:
    """The status of each job that was submitted for `run`, oldest first."""
    run_id = json.loads((run / "run.json").read_text())["run_id"]
    jobs = sorted(ask_ray(lab.head, "/api/jobs/"), key=lambda job: job["start_time"])
    return [job["status"] for job in jobs if run_id in (job["submission_id"] or "")]


def ray_up(lab: Lab) -> None:
    lab.client.run("cd checkout && ray up --yes cluster.yaml")


def wait_for_nodes(lab: Lab) -> None:
    def all_alive() -> bool:
        nodes = ask_ray(lab.head, "/api/v0/nodes")["data"]["result"]["result"]
        alive = {node["node_ip"] for node in nodes if node["state"] == "ALIVE"}
        return alive == {node.address for node in lab.nodes}

    wait_until(all_alive, "the workers joined")


def set_pace(lab: Lab, *, slow: bool) -> None:
    for node in lab.nodes:
        if slow:
            (node.home / "slow").touch()
        else:
            (node.home / "slow").unlink(missing_ok=True)


def batches(*hosts: Host) -> int:
    """How many batches of the trap's episodes these hosts have run, since `forget_batches`."""
    return sum(tally.stat().st_size for host in hosts if (tally := host.home / "batches").exists())


def forget_batches(*hosts: Host) -> None:
    for host in hosts:
        (host.home / "batches").unlink(missing_ok=True)


def hosts_of(run: Path) -> set[str]:
    return set(pyarrow.parquet.read_table(run / "results.parquet")["host"].to_pylist())


def numbers(run: Path) -> dict:
    """All of a run that must not depend on where it ran, or on what befell it."""
    table = pyarrow.parquet.read_table(run / "results.parquet").drop_columns(["host", "seconds"])
    files = [*run.glob("trials/*/protocol.csv"), *run.glob("trials/*/policy.safetensors")]
    assert len(files) == 2 * len(table) > 0
    return {"rows": table.to_pylist()} | {str(file.relative_to(run)): file.read_bytes() for file in files}
