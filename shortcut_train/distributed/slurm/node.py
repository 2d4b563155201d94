"""The task that `srun` starts on each further node of a job. It keeps a Ray node for as long as its input is open."""

import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

from shortcut_train.distributed.private_ray import (
    OBJECT_STORE_BYTES,
    allow_many_open_files,
    end_session,
    make_scratch,
    private_environment,
)
from shortcut_train.distributed.slow_start import ATTEMPTS, final_message, preload_agent, retry_warning, timeout_cause
from shortcut_train.distributed.slurm.memory import MemoryWatch
from shortcut_train.distributed.slurm.step import HEAD_IS, NOTE, Invitation

_ERRORS_FILE = "errors"  # in the scratch folder: the standard error of `ray start`


def _own_address(head: str) -> str:
    """This node's address on the network that leads to the head."""
    with socket.socket(socket.AF_INET6 if ":" in head else socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((head, 9))  # sends nothing: it only makes the system choose a route
        return str(probe.getsockname()[0])


def _start_ray(invitation: Invitation, head: str, cpus: int, scratch: Path) -> subprocess.Popen[bytes]:
    shared_path = os.environ.pop("PYTHONPATH")
    if invitation.users_python_path is not None:
        os.environ["PYTHONPATH"] = invitation.users_python_path
    environment = private_environment(scratch, token=invitation.token, networked=True)
    environment["PYTHONPATH"] = shared_path
    os.environ["PYTHONPATH"] = shared_path  # for a further attempt
    command = [sys.executable, "-P", "-m", "ray.scripts.scripts", "start", "--block", f"--temp-dir={scratch}"]
    command += [f"--address={invitation.address}", f"--node-ip-address={_own_address(head)}"]
    command += [f"--num-cpus={cpus}", "--num-gpus=0", f"--object-store-memory={OBJECT_STORE_BYTES}"]
    # With 0 the system picks free ports, so that jobs which share a node do not clash.
    command += ["--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"]
    allow_many_open_files()
    with (scratch / _ERRORS_FILE).open("wb") as errors:
        return subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            start_new_session=True,
        )


def _input_closes_within(seconds: float) -> bool:
    """Wait for the end of standard input. Nothing follows the invitation, so only its end makes it readable."""
    readable, _, _ = select.select([sys.stdin], [], [], seconds)
    return bool(readable)


def _tell_user(line: str) -> None:
    print(f"{NOTE}{line}", flush=True)


def _keep_ray(invitation: Invitation, head: str) -> str | None:
    """Run a Ray node until the input closes. If its start times out, return the cause."""
    cpus, megabytes = invitation.shares[os.environ["SLURMD_NODENAME"]]
    scratch = make_scratch()
    memory = MemoryWatch(megabytes)
    reported = set[str]()
    # When a job is cancelled, `srun` has its tasks killed moments after this signal. Ray gets the signal too, and ends.
    signal.signal(signal.SIGTERM, lambda *_: shutil.rmtree(scratch, ignore_errors=True))
    ray = _start_ray(invitation, head, min(cpus, len(os.sched_getaffinity(0))), scratch)
    try:
        with (scratch / _ERRORS_FILE).open(errors="replace") as errors:
            while scratch.exists() and not _input_closes_within(0.2):
                stopped = ray.poll() is not None
                for warning in set(memory.warnings(now=stopped)) - reported:
                    reported.add(warning)
                    _tell_user(warning)
                if stopped:
                    ray_error = errors.read()
                    sys.stderr.write(ray_error)
                    if cause := timeout_cause(ray_error, scratch):
                        return cause
                    _tell_user(f"Warning: Ray has stopped on {socket.gethostname()}. tune/driver.log has more.")
                    sys.exit(1)
    finally:
        end_session(ray.pid, scratch)
    return None


def main() -> None:
    head = os.environ["SLURM_LAUNCH_NODE_IPADDR"]
    print(f"{HEAD_IS}{head}", flush=True)
    preload_agent()  # while the head is starting
    line = sys.stdin.readline()
    if not line:
        return
    invitation = Invitation(**json.loads(line))
    for attempt in range(1, ATTEMPTS + 1):
        cause = _keep_ray(invitation, head)
        if cause is None:
            return
        _tell_user(retry_warning(cause) if attempt < ATTEMPTS else f"Warning: {final_message(cause)}")
    sys.exit(1)


if __name__ == "__main__":
    main()
