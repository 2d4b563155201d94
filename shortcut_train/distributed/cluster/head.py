"""A cluster's head, once connected: the tunnel, the token, and the check that it runs this code."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from shortcut_train.distributed.cluster import installation
from shortcut_train.distributed.cluster.cluster_file import ClusterFile, read_cluster_file
from shortcut_train.distributed.cluster.installation import Installation, this_installation
from shortcut_train.distributed.cluster.jobs import Jobs
from shortcut_train.distributed.cluster.tunnel import Tunnel, open_tunnel
from shortcut_train.errors import RunError

# Where cluster.yaml installs. -P keeps a checkout in the working folder from being imported instead.
INTERPRETER = "~/.shortcut-train/venv/bin/python"
PYTHON = f"{INTERPRETER} -P"
TOKEN_FILE = "~/.ray/auth_token"


@dataclass(frozen=True)
class Head:
    cluster: ClusterFile
    tunnel: Tunnel
    jobs: Jobs

    @property
    def token_file(self) -> str:
        """Where the user finds the token that the dashboard asks for."""
        here = Path(TOKEN_FILE).expanduser()
        with suppress(OSError, ValueError):
            if here.read_text(encoding="utf-8").strip() == self.jobs.token:
                return str(here)
        return f"{TOKEN_FILE} on {self.tunnel.host}"

    def check_installation(self, *, sends_pickle: bool) -> tuple[str, ...]:
        """Refuse a head that would run other code. Returns notes on differences that are harmless."""
        # Alone, `ray up` sends nothing if this checkout is as it last sent it, whatever a colleague has sent since.
        fix = (
            f"Run `ray down {self.cluster.path.name}` and then `ray up {self.cluster.path.name}` from this version's "
            "checkout to install it there. That ends every job that is running on the cluster."
        )
        answer = self.tunnel.run(
            f"test ! -x {INTERPRETER} || {PYTHON} -",
            doing="ask which version is installed",
            stdin=Path(installation.__file__).read_bytes(),
        )
        if not answer.strip():
            raise RunError(f"The head, {self.tunnel.host}, has no {INTERPRETER}. {fix}")
        here = this_installation()
        there = Installation(**json.loads(answer.splitlines()[-1]))
        if mismatch := here.mismatch(there):
            raise RunError(f"The cluster {mismatch}. {fix}")
        if sends_pickle and here.versions["Python"] != there.versions["Python"]:
            raise RunError(
                f"The cluster has Python {there.versions['Python']} and this machine has "
                f"{here.versions['Python']}, so a simulator cannot be sent to it. Use the same on both."
            )
        if differences := here.other_libraries(there):
            return (f"The cluster has {', '.join(differences)}, so its numbers may differ from a local run's.",)
        return ()


@contextmanager
def connect(cluster_file: Path) -> Iterator[Head]:
    cluster = read_cluster_file(cluster_file)
    with open_tunnel(cluster) as tunnel:
        # The head's copy is the one in force, even if `ray up` was run from another machine.
        token = tunnel.run(f"test ! -e {TOKEN_FILE} || cat {TOKEN_FILE}", doing="read the cluster's token")
        jobs = Jobs(tunnel, token.decode().strip())
        jobs.check()
        yield Head(cluster, tunnel, jobs)
