"""Choosing where a run trains, from this machine's own state alone."""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from shortcut_train.distributed.cluster.cluster_file import ClusterFile, read_cluster_file
from shortcut_train.distributed.cluster.local_node import LocalNode, local_nodes
from shortcut_train.distributed.slurm.allocation import JobNode, Share, in_step, job_id, other_shares
from shortcut_train.errors import InputError, RunError

DEFAULT_FILE = Path("cluster.yaml")
LOOPBACK = ("localhost", "127.0.0.1", "::1")


@dataclass(frozen=True)
class Place:
    """Where a run trains. There are four kinds of place:

    - `local` starts a private Ray.
    - `node` joins a cluster that this machine is a node of, at `address`.
    - `remote` submits a job to the head of `cluster_file`.
    - `slurm` starts a private Ray here and on `other_nodes`.
    """

    kind: Literal["local", "node", "remote", "slurm"]
    description: str  # where and why, for the command's first line
    address: str | None = None
    cluster_file: Path | None = None
    cpus: int | None = None  # of a private Ray, on this machine; else all that are available
    other_nodes: Mapping[JobNode, Share] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def using(self, cpus: int | None) -> "Place":
        """This place, limited to so many CPUs. None sets no limit."""
        if cpus is None:
            return self
        if self.kind != "local":
            raise InputError(
                f"cpus limits a run on this machine, but this one would run on {self.description}. "
                "Leave it out, or run with --local."
            )
        noun = "CPU" if cpus == 1 else "CPUs"
        return replace(self, cpus=cpus, description=f"{cpus} {noun} of {self.description}")


def choose_place(*, local: bool = False, address: str | None = None, cluster: Path | None = None) -> Place:
    """The first of: the flags, RAY_ADDRESS, a node on this machine, a Slurm job, ./cluster.yaml if it is up, local."""
    _refuse_windows()
    flags = {"--local": local, "--address": address is not None, "--cluster": cluster is not None}
    given = [flag for flag, is_given in flags.items() if is_given]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each say where to run. Give only one of them.")
    if local:
        return Place("local", "this machine (--local)")
    if cluster is not None:
        return remote_place(read_cluster_file(cluster), "--cluster")
    if address is not None:
        return _at_address(address, "--address")
    if os.environ.get("RAY_ADDRESS"):
        return _at_address(os.environ["RAY_ADDRESS"], "RAY_ADDRESS")
    for node in local_nodes():
        if node.lasting and node.job == job_id():
            return _node_place(node, "this machine is one of its nodes")
    return _in_slurm_job() if job_id() else _from_default_file()


def _in_slurm_job() -> Place:
    if in_step():
        return Place(
            "local", f"this machine (one task of `srun` in Slurm job {job_id()}; omit `srun` to use the whole job)"
        )
    if other_nodes := other_shares():
        return Place("slurm", f"Slurm job {job_id()}", other_nodes=other_nodes)
    return Place("local", f"this machine (Slurm job {job_id()} has one node)")


def _refuse_windows() -> None:
    """Ray's processes are ended by their session, and ssh shares one connection. Windows has neither."""
    if sys.platform == "win32":
        raise InputError(
            "Sweeps, rollout actors and clusters need Linux or macOS. On Windows, run this under WSL, "
            "or use `train` with no actors, which runs one trial in this process."
        )


def remote_place(cluster: ClusterFile, reason: str) -> Place:
    _refuse_windows()
    head = f", head {cluster.head}" if cluster.head else ""
    return Place("remote", f"the cluster of {cluster.path.name}{head} ({reason})", cluster_file=cluster.path)


def _node_place(node: LocalNode, reason: str) -> Place:
    return Place("node", f"the cluster at {node.address} ({reason})", address=node.address)


def _from_default_file() -> Place:
    try:
        cluster = read_cluster_file(DEFAULT_FILE)
    except InputError:
        # Nobody asked for this file. It may be absent, still as shipped, or another program's.
        return Place("local", "this machine (no cluster is up)")
    state = cluster.state()
    if state == "up":
        return remote_place(cluster, "`ray up` brought it up from here")
    reasons = {
        "unfinished": f"`ray up {DEFAULT_FILE}` has not succeeded",
        "down": f"the cluster of {DEFAULT_FILE} was taken down",
        "unknown": f"no record here of `ray up {DEFAULT_FILE}`; if it is up, pass --cluster {DEFAULT_FILE}",
    }
    return Place("local", f"this machine ({reasons[state]})")


def _at_address(address: str, source: str) -> Place:
    """The place that `address` names. `source` is the flag or variable that gave it.

    The driver writes the run folder on its own node, so an address serves only on one of the nodes.
    """
    if address == "local":
        return Place("local", f"this machine ({source} is 'local')")
    named = f"{source} is '{address}'"
    fix = "Use --cluster FILE with the file that `ray up` was given, or --local."
    if address == "auto":
        nodes = [node for node in local_nodes() if node.lasting]
        if not nodes:
            raise RunError(f"{named}, but no cluster has a node on this machine. {fix}")
        # A node of this Slurm job comes first, and then one that belongs to no job.
        ours = [node for node in nodes if node.job == job_id()]
        ours += [node for node in nodes if node.job is None]
        if not ours:
            raise RunError(
                f"{named}, but the Ray on this machine belongs to Slurm job {nodes[0].job}, and would end with it. "
                "Name no address, and the command starts a Ray of its own."
            )
        return _node_place(ours[0], source)

    scheme, host, port = _split(address, named)
    if scheme == "ray":
        raise InputError(f"{named}, but a Ray Client connection cannot bring the run folder back. {fix}")
    if scheme:
        for node in local_nodes():
            if node.dashboard == f"{host}:{port}" or (host in LOOPBACK and _port(node.dashboard) == port):
                return _node_place(node, source)
        raise InputError(
            f"{named}, which is no dashboard of a head on this machine. The run folder has to come back over ssh. {fix}"
        )
    nodes = [node for node in local_nodes() if _port(node.address) == port]
    if not nodes:
        raise RunError(f"{named}, but no node of a cluster at that address is running on this machine. {fix}")
    # The host may be another name for the node's own, which only a look-up could tell.
    if host in LOOPBACK:
        address = nodes[0].address
    return Place("node", f"the cluster at {address} ({source})", address=address)


def _split(address: str, named: str) -> tuple[str, str, int]:
    """The scheme, host and port of an address. A missing scheme is "", and a missing port 0."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.hostname and (parts.port or parts.scheme) and parts.scheme in ("", "ray", "http", "https"):
            return parts.scheme, parts.hostname, parts.port or 0
    except ValueError:
        pass
    raise InputError(f"{named}, which is not a cluster's address. Give HOST:PORT, such as head:6379, or auto.")


def _port(address: str | None) -> int | None:
    return int(address.rpartition(":")[2]) if address else None
