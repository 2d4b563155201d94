"""One ssh connection to a cluster's head. It carries the dashboard, commands and files."""

import socket
import subprocess
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from shortcut_train.distributed.cluster.cluster_file import ClusterFile
from shortcut_train.errors import RunError

DASHBOARD_PORT = 8265
LOGIN_SECONDS = 20
SSH_OPTIONS = {
    "BatchMode": "yes",
    # The user's own forwardings have fixed ports, which only one connection at a time can have.
    "ClearAllForwardings": "yes",
    "ConnectTimeout": "10",
    "ConnectionAttempts": "1",
    "ControlPersist": "no",
    "LogLevel": "INFO",  # the level at which ssh tells of a refused forwarding
    "RemoteCommand": "none",
    # A head that falls silent is given up after 20 s.
    "ServerAliveInterval": "5",
    "ServerAliveCountMax": "3",
    # `ray up` records no host key, so a first visit has to be allowed. A changed key is refused.
    "StrictHostKeyChecking": "accept-new",
}


class ConnectionLost(RunError):
    """The head stopped answering. What runs there may well be running still."""


@dataclass(frozen=True)
class Tunnel:
    host: str
    dashboard: str  # the head's dashboard, as a URL on this machine's loopback
    control_socket: Path
    process: subprocess.Popen[bytes]
    log: Path

    @property
    def forwarding_refused(self) -> bool:
        return b"administratively prohibited" in self.log.read_bytes()

    def forward(self, port: int) -> None:
        """Forward a local `port` to the head's dashboard.

        This is asked of the open connection, since ClearAllForwardings also drops those on ssh's command line.
        """
        command = [*self._shell, "-O", "forward", "-L", f"127.0.0.1:{port}:127.0.0.1:{DASHBOARD_PORT}", "head"]
        self._call(command, "open a tunnel to the dashboard", b"", None, (0,))

    @property
    def _shell(self) -> list[str]:
        # A proxy that always fails keeps ssh from dialling afresh when the shared connection is gone.
        return ["ssh", "-F", "/dev/null", "-S", str(self.control_socket), "-o", "ProxyCommand=false"]

    def check(self, *, wait: float = 0) -> None:
        """Raise if the connection has ended, or does so within `wait` seconds."""
        try:
            self.process.wait(wait)
        except subprocess.TimeoutExpired:
            return
        raise ConnectionLost(f"Lost the connection to the head, {self.host}.")

    def run(self, command: str, *, doing: str, stdin: bytes = b"") -> bytes:
        """The output of a shell command, run in the user's home on the head."""
        return self._call([*self._shell, "head", command], doing, stdin, None, (0,))

    def rsync(self, arguments: Sequence[str], *, doing: str, cwd: Path, stdin: bytes = b"") -> None:
        """Copy folders. Paths on the head start with `head:`."""
        command = ["rsync", "--recursive", "--times", "--rsh", " ".join(self._shell), *arguments]
        # 24: a file vanished on the way, as a checkpoint does when its trial ends.
        self._call(command, doing, stdin, cwd, (0, 24))

    def _call(
        self, command: list[str], doing: str, stdin: bytes, cwd: Path | None, good_statuses: Sequence[int]
    ) -> bytes:
        try:
            # Its own session, so that Ctrl-C reaches only Python, which knows what to do about it.
            done = subprocess.run(command, input=stdin, capture_output=True, cwd=cwd, start_new_session=True)
        except FileNotFoundError as error:
            raise RunError(f"Could not {doing}: {error.filename} is missing on this machine.") from None
        if done.returncode in good_statuses:
            return done.stdout
        self.check(wait=1)
        raise RunError(f"Could not {doing} (head {self.host}): {_cause(done.stderr)}.")


@contextmanager
def open_tunnel(cluster: ClusterFile) -> Iterator[Tunnel]:
    host = cluster.find_head()
    # In /tmp, because the path of a socket may be only about 100 characters long.
    with tempfile.TemporaryDirectory(prefix="shortcut-train-", dir="/tmp") as folder:
        control_socket = Path(folder) / "ssh"
        log = Path(folder) / "log"
        command = ["ssh", "-T", "-M", "-S", str(control_socket), *_login_options(cluster)]
        # `cat` ends with our end of the pipe, so not even kill -9 leaves the tunnel behind.
        command += ["--", host, "echo connected; cat"]
        try:
            with log.open("wb") as errors:
                process = subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=errors,
                    cwd=cluster.path.parent,
                    start_new_session=True,
                )
        except FileNotFoundError:
            raise RunError("A cluster is reached with `ssh`, which is missing. Install OpenSSH.") from None
        with process:
            try:
                if not _logs_in(process):
                    cause = _cause(log.read_bytes() or b"no answer")
                    raise RunError(
                        f"Cannot reach the head of {cluster.path.name}, {cluster.user}@{host}: "
                        f"{cause}. Check the machine and the network, or pass --local."
                    )
                port = _free_port()
                tunnel = Tunnel(host, f"http://127.0.0.1:{port}", control_socket, process, log)
                tunnel.forward(port)
                yield tunnel
            finally:
                process.terminate()


def _logs_in(process: subprocess.Popen[bytes]) -> bool:
    # ssh's own limit starts afresh for each of a host's addresses, and covers neither look-up nor login.
    limit = threading.Timer(LOGIN_SECONDS, process.kill)
    limit.start()
    try:
        assert process.stdout is not None
        return b"connected\n" in process.stdout
    finally:
        limit.cancel()


def _login_options(cluster: ClusterFile) -> list[str]:
    options = dict(SSH_OPTIONS)
    words = ["-l", cluster.user]
    if cluster.key:
        words += ["-i", cluster.key]
        options["IdentitiesOnly"] = "yes"
    if cluster.proxy_command:
        options["ProxyCommand"] = cluster.proxy_command
    return words + [f"-o{name}={value}" for name, value in options.items()]


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _cause(stderr: bytes) -> str:
    """The last three lines of a program's errors, as one."""
    stripped = [line.strip().rstrip(".") for line in stderr.decode(errors="replace").splitlines()]
    lines = [line for line in stripped if line]
    return "; ".join(lines[-3:]) or "no reason given"
