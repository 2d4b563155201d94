"""Choosing where a run trains, from this machine's own state alone."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True)
class Place:
    """`local` starts a private Ray. `node` joins a cluster that this machine is a node of, at `address`.

    `remote` submits a job, to the head of `cluster_file` or to the Jobs API at `address`.
    """

    kind: Literal["local", "node", "remote"]
    description: str  # where and why, for the command's first line
    address: str | None = None
    cluster_file: Path | None = None


def choose_place(*, local: bool = False, address: str | None = None, cluster: Path | None = None) -> Place:
    return Place("local", "this machine (no cluster is up)")
