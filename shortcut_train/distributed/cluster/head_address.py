"""Prints the address at which the workers can reach this head. cluster.yaml runs it before `ray start`."""

import contextlib
import ipaddress
import socket
import sys
from collections.abc import Iterable
from pathlib import Path

import yaml

from shortcut_train.distributed.cluster.cluster_file import HEADS_COPY


def head_address(reached_at: str, workers: Iterable[str]) -> str:
    """The address by which ssh came in, or else that on the route to a worker.

    The first is loopback, and so of no use, when `ray up` is typed on the head itself.
    """
    if _is_loopback(reached_at):
        for worker in workers:
            with contextlib.suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                probe.connect((worker, 9))  # sends nothing: it only makes the system choose a route
                address = probe.getsockname()[0]
                if not _is_loopback(address):
                    return str(address)
    return reached_at


def _is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address.removeprefix("::ffff:")).is_loopback


if __name__ == "__main__":
    provider = yaml.safe_load(Path(HEADS_COPY).expanduser().read_bytes())["provider"]
    print(head_address(sys.argv[1], provider.get("worker_ips", [])))
