"""A cluster file for `ray up`, and what Ray's launcher has noted about it on this machine."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import yaml

from shortcut_train.distributed.cluster.local_node import ray_temp_folder
from shortcut_train.errors import InputError, RunError

State = Literal["up", "unfinished", "down", "unknown"]
HEADS_COPY = "~/ray_bootstrap_config.yaml"  # where `ray up` leaves the file on the head


@dataclass(frozen=True)
class ClusterFile:
    path: Path
    name: str
    head: str | None  # None for a cloud, which chooses its head when the cluster starts
    external_head: str | None  # the head's address from outside its own network, if it has another
    user: str
    key: str | None
    proxy_command: str | None

    def state(self) -> State:
        """What `ray up` and `ray down` last did from here. They keep no such record of a cloud."""
        record = ray_temp_folder() / f"cluster-{self.name}.state"
        try:
            head = json.loads(record.read_text(encoding="utf-8"))[self.head]
            if head["state"] == "running":
                return "up" if head["tags"].get("ray-node-status") == "up-to-date" else "unfinished"
            return "down" if head.get("teardown_complete") else "unknown"
        except (OSError, ValueError, TypeError, KeyError):
            return "unknown"

    def find_head(self) -> str:
        """The host to reach by ssh. For a cloud this asks the provider, through Ray."""
        if self.head is not None:
            return self.external_head or self.head
        command = [sys.executable, "-P", "-m", "ray.scripts.scripts", "get-head-ip", str(self.path)]
        try:
            answer = subprocess.run(command, capture_output=True, text=True, timeout=25, cwd=self.path.parent)
        except subprocess.TimeoutExpired:
            cause = "the provider did not answer"
        else:
            if answer.returncode == 0:
                return answer.stdout.split()[-1]
            cause = (answer.stderr.strip() or answer.stdout.strip()).rpartition("\n")[2]
        raise RunError(f"Could not find the head of {self.path}: {cause}. Start it with `ray up`.")


def read_cluster_file(path: Path) -> ClusterFile:
    config = _load(path)
    provider = config["provider"]
    auth = config["auth"]

    def text(section: dict[str, Any], key: str, *, required: bool = False) -> Any:
        value = section.get(key)
        if value is None and not required:
            return None
        if not isinstance(value, str) or not value:
            raise InputError(f"{path} needs a name as its `{key}`, not {value!r}. See docs/cluster.md.")
        return value

    if config.get("docker"):
        raise InputError(f"{path} runs Ray in Docker, out of reach of ssh. Remove its `docker` section.")
    has_fixed_hosts = text(provider, "type", required=True) == "local" and "coordinator_address" not in provider
    head = text(provider, "head_ip", required=True) if has_fixed_hosts else None
    workers = provider.get("worker_ips")
    if not isinstance(workers, list):
        workers = []
    for host in [head, *workers]:
        if str(host).endswith(".invalid"):
            raise InputError(
                f"{path} still has the placeholder '{host}'. Fill in your hosts, user and key, then run `ray up` on it."
            )
    return ClusterFile(
        path=path.absolute(),
        name=text(config, "cluster_name") or "default",
        head=head,
        external_head=text(provider, "external_head_ip"),
        user=text(auth, "ssh_user", required=True),
        # A cloud's launcher would otherwise make a key whose name only it knows.
        key=text(auth, "ssh_private_key", required=not has_fixed_hosts),
        proxy_command=text(auth, "ssh_proxy_command"),
    )


def worker_wait(path: Path) -> int:
    """How many seconds a missing worker may take to join. A cloud's has to boot, and then to install PyTorch."""
    try:
        is_cloud = read_cluster_file(path).head is None
    except InputError:
        is_cloud = False  # a cluster that was started by hand
    return 1200 if is_cloud else 120


def _load(path: Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"Cannot read the cluster file {path}: {error.strerror}. Name the file that `ray up` was given."
        ) from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise InputError(f"{path} is not valid YAML{where}. Correct it, or pass --local.") from None
    for section in ("provider", "auth"):
        if not isinstance(config, dict) or not isinstance(config.get(section), dict):
            raise InputError(
                f"{path} is not a Ray cluster file: it has no `{section}` section. "
                "Start from the cluster.yaml that comes with shortcut-train."
            )
    return config
