"""The job step that runs Ray on the job's other nodes: `srun`, with `slurm/node.py` as its task on each.

A heterogeneous job needs one `srun` for each of its components.

The tasks' standard input and output are the only channel, so the token is in no command line, variable or shared file.

1. Each task prints the address at which Slurm reaches the command's machine. The driver starts Ray's head there.
2. The command sends an `Invitation`, and the tasks join that head. What they print from then on is for the user.
3. The tasks end when their input closes, which it does however the command ends.
"""

import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from shortcut_train.distributed.search_path import shared_path
from shortcut_train.distributed.slurm.allocation import USE_ONE_NODE, JobNode, Share, program
from shortcut_train.errors import RunError

HEAD_IS = "shortcut-train head: "
NOTE = "shortcut-train note: "
JOINING_SECONDS = 300  # Python loads slowly from a busy shared file system
_ENDING_SECONDS = 20.0  # Slurm usually kills a cancelled job after 30
# `srun` takes these as options, but they describe the job script's tasks and not ours, which may have fewer nodes.
_TASK_LAYOUT = (
    "SRUN_",
    "SLURM_CPUS_PER_",
    "SLURM_CPU_BIND",
    "SLURM_DISTRIBUTION",
    "SLURM_EXACT",
    "SLURM_EXCLUSIVE",
    "SLURM_GPU",
    "SLURM_HINT",
    "SLURM_LABELIO",
    "SLURM_MEM_PER_",
    "SLURM_NPROCS",
    "SLURM_NTASKS",
    "SLURM_TRES_",
)


@dataclass(frozen=True)
class Invitation:
    address: str  # of Ray's head, as HOST:PORT
    token: str
    shares: dict[str, tuple[int, int | None]]  # each node's CPUs and megabytes
    users_python_path: str | None


def _srun_command(nodes: list[str], component: int | None) -> list[str]:
    command = [program("srun"), "--job-name=shortcut-train", f"--nodelist={','.join(nodes)}"]
    if component is not None:
        command.append(f"--het-group={component}")
    command += [f"--nodes={len(nodes)}", f"--ntasks={len(nodes)}", "--ntasks-per-node=1"]
    # Each task has all the job's CPUs and memory on its node, and the loss of one task does not end the others.
    command += ["--overlap", "--cpu-bind=none", "--no-kill", "--kill-on-bad-exit=0", "--wait=0"]
    command += ["--export=ALL", "--input=all", "--mpi=none"]
    return [*command, sys.executable, "-P", "-m", "shortcut_train.distributed.slurm.node"]


class Step(contextlib.AbstractContextManager["Step"]):
    def __init__(self, shares: Mapping[JobNode, Share], log: Path, settings: Mapping[str, str]) -> None:
        """Start `srun` on the nodes that `shares` names. `settings` are environment variables for the nodes."""
        self._log = log
        self._log_start = log.stat().st_size if log.exists() else 0
        self._head: str | None = None
        self.invited = False
        self.notes: list[str] = []
        environment = {key: value for key, value in os.environ.items() if not key.startswith(_TASK_LAYOUT)}
        environment.update(settings, PYTHONPATH=os.pathsep.join(shared_path()))
        self._sruns: dict[subprocess.Popen[bytes], dict[str, Share]] = {}  # each with its nodes' shares
        for component in dict.fromkeys(node.component for node in shares):
            its_shares = {node.name: share for node, share in shares.items() if node.component == component}
            with log.open("ab") as errors:
                # In a session of its own, Ctrl-C does not reach it.
                srun = subprocess.Popen(
                    _srun_command(list(its_shares), component),
                    env=environment,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=errors,
                    start_new_session=True,
                )
            self._sruns[srun] = its_shares
            threading.Thread(target=self._listen, args=(srun,), daemon=True).start()

    def _listen(self, srun: subprocess.Popen[bytes]) -> None:
        assert srun.stdout is not None
        with srun.stdout as output:
            for raw in output:
                line = raw.decode(errors="replace").strip()
                if line.startswith(HEAD_IS):
                    self._head = self._head or line.removeprefix(HEAD_IS)
                elif line.startswith(NOTE):
                    self.notes.append(line.removeprefix(NOTE))

    def head_address(self) -> str:
        """This machine's IP address. Its own name will not do: many machines resolve that to loopback."""
        deadline = time.monotonic() + JOINING_SECONDS
        while self._head is None:
            if self.ended or time.monotonic() > deadline:
                raise self.failure()
            time.sleep(0.05)
        return self._head

    def invite(self, address: str, token: str) -> None:
        self.invited = True
        for srun, its_shares in self._sruns.items():
            assert srun.stdin is not None
            shares = {name: (share.cpus, share.megabytes) for name, share in its_shares.items()}
            invitation = Invitation(address, token, shares, os.environ.get("PYTHONPATH"))
            with contextlib.suppress(BrokenPipeError):  # `ended` tells of that
                srun.stdin.write(f"{json.dumps(asdict(invitation))}\n".encode())
                srun.stdin.flush()

    @property
    def ended(self) -> bool:
        return all(srun.poll() is not None for srun in self._sruns)

    def failure(self) -> RunError:
        """The error to raise if Ray did not start on the other nodes. It quotes the first error that `srun` logged."""
        with self._log.open("rb") as log:
            log.seek(self._log_start)
            errors = [line for line in log.read().decode(errors="replace").splitlines() if "error" in line.lower()]
        # The log may begin with the errors of a head that timed out and was started again.
        errors = [line for line in errors if line.startswith("srun:")] or errors
        cause = f" ({errors[0].strip()})" if errors else ""
        return RunError(f"`srun` did not start Ray on the job's other nodes{cause}. See {self._log}. {USE_ONE_NODE}")

    def release(self) -> None:
        """Tell the nodes to end, without waiting for them."""
        for srun in self._sruns:
            assert srun.stdin is not None
            with contextlib.suppress(BrokenPipeError):
                srun.stdin.close()

    def __exit__(self, *_: object) -> None:
        self.release()
        deadline = time.monotonic() + _ENDING_SECONDS
        for srun in self._sruns:
            try:
                srun.wait(max(0.0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                srun.kill()  # Slurm then kills the step's tasks
                srun.wait()
