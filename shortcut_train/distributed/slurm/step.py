"""The job step that runs Ray on the job's other nodes: one `srun`, with `slurm/node.py` as its task on each.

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
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from shortcut_train.distributed.search_path import shared_path
from shortcut_train.distributed.slurm.allocation import USE_ONE_NODE, Share, program
from shortcut_train.errors import RunError

HEAD_IS = "shortcut-train head: "
NOTE = "shortcut-train note: "
JOINING_SECONDS = 300  # Python loads slowly from a busy shared file system
_ENDING_SECONDS = 20.0  # Slurm usually kills a cancelled job after 30
# `srun` takes these as options, but they describe the job script's tasks and not ours.
_TASK_LAYOUT = (
    "SRUN_",
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPU_BIND",
    "SLURM_DISTRIBUTION",
    "SLURM_EXACT",
    "SLURM_EXCLUSIVE",
    "SLURM_HINT",
    "SLURM_LABELIO",
    "SLURM_MEM_PER_",
    "SLURM_NPROCS",
    "SLURM_NTASKS",
    "SLURM_TRES_PER_TASK",
)


@dataclass(frozen=True)
class Invitation:
    address: str  # of Ray's head, as HOST:PORT
    token: str
    shares: dict[str, tuple[int, int | None]]  # each node's CPUs and megabytes
    users_python_path: str | None


class Step(contextlib.AbstractContextManager["Step"]):
    def __init__(self, shares: Mapping[str, Share], log: Path, settings: Mapping[str, str]) -> None:
        """Start `srun` on the nodes that `shares` names. `settings` are environment variables for the nodes."""
        self._shares = shares
        self._log = log
        self._log_start = log.stat().st_size if log.exists() else 0
        self._head: str | None = None
        self._answered = threading.Event()
        self.invited = False
        self.notes: list[str] = []
        command = [program("srun"), "--job-name=shortcut-train", f"--nodelist={','.join(shares)}"]
        command += [f"--nodes={len(shares)}", f"--ntasks={len(shares)}", "--ntasks-per-node=1"]
        # Each task has all the job's CPUs and memory on its node, and the loss of one task does not end the others.
        command += ["--overlap", "--cpu-bind=none", "--no-kill", "--kill-on-bad-exit=0", "--wait=0"]
        command += ["--export=ALL", "--input=all", "--mpi=none"]
        command += [sys.executable, "-P", "-m", "shortcut_train.distributed.slurm.node"]
        environment = {key: value for key, value in os.environ.items() if not key.startswith(_TASK_LAYOUT)}
        environment.update(settings, PYTHONPATH=os.pathsep.join(shared_path()))
        with log.open("ab") as errors:
            # In a session of its own, Ctrl-C does not reach it.
            self._srun = subprocess.Popen(
                command,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                start_new_session=True,
            )
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self._srun.stdout is not None
        with self._srun.stdout as output:
            for raw in output:
                line = raw.decode(errors="replace").strip()
                if line.startswith(HEAD_IS):
                    self._head = self._head or line.removeprefix(HEAD_IS)
                    self._answered.set()
                elif line.startswith(NOTE):
                    self.notes.append(line.removeprefix(NOTE))
        self._answered.set()

    def head_address(self) -> str:
        """This machine's IP address. Its own name will not do: many machines resolve that to loopback."""
        self._answered.wait(JOINING_SECONDS)
        if self._head is None:
            raise self.failure()
        return self._head

    def invite(self, address: str, token: str) -> None:
        assert self._srun.stdin is not None
        shares = {name: (share.cpus, share.megabytes) for name, share in self._shares.items()}
        invitation = Invitation(address, token, shares, os.environ.get("PYTHONPATH"))
        self.invited = True
        with contextlib.suppress(BrokenPipeError):  # `ended` tells of that
            self._srun.stdin.write(f"{json.dumps(asdict(invitation))}\n".encode())
            self._srun.stdin.flush()

    @property
    def ended(self) -> bool:
        return self._srun.poll() is not None

    def failure(self) -> RunError:
        """The error to raise if Ray did not start on the other nodes. It quotes the first error that `srun` logged."""
        with self._log.open("rb") as log:
            log.seek(self._log_start)
            errors = [line for line in log.read().decode(errors="replace").splitlines() if "error" in line.lower()]
        cause = f" ({errors[0].strip()})" if errors else ""
        return RunError(f"`srun` did not start Ray on the job's other nodes{cause}. See {self._log}. {USE_ONE_NODE}")

    def release(self) -> None:
        """Tell the nodes to end, without waiting for them."""
        assert self._srun.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            self._srun.stdin.close()

    def __exit__(self, *_: object) -> None:
        self.release()
        try:
            self._srun.wait(_ENDING_SECONDS)
        except subprocess.TimeoutExpired:
            self._srun.kill()  # Slurm then kills the step's tasks
            self._srun.wait()
