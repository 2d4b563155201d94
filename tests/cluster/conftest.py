"""One lab serves all the tests. Each test may leave it broken: the next one's fixture mends it."""

import os
import shutil
from dataclasses import dataclass

import pytest

from tests.cluster.cluster import (
    TRAP_SWEEP,
    Command,
    batches,
    forget_batches,
    hosts_of,
    numbers,
    ray_up,
    set_pace,
    wait_for_nodes,
)
from tests.cluster.host_files import SYSTEM_PATH
from tests.cluster.lab import build_lab

TOOLS = ("ip", "sshd", "ssh", "rsync", "unshare", "nsenter")


def can_build_hosts(tools=TOOLS):
    return os.geteuid() == 0 and all(shutil.which(tool, path=SYSTEM_PATH) for tool in tools)


@dataclass(frozen=True)
class Reference:
    numbers: dict
    batches: int


@pytest.fixture(scope="session")
def machines(tmp_path_factory):
    if not can_build_hosts():
        pytest.fail(f"The test hosts need root, and these programs: {', '.join(TOOLS)}.", pytrace=False)
    with build_lab(tmp_path_factory.mktemp("lab")) as lab:
        for node in lab.nodes:
            said = node.run("~/.shortcut-train/venv/bin/python -c 'import shortcut_train'", status=1)
            assert "No module named 'shortcut_train'" in said
        yield lab


@pytest.fixture
def lab_with_head(machines):
    """The cluster with its head up, and with whichever workers it has. One that is lost takes long to rejoin."""
    switch_on(machines.client, machines.head)
    set_pace(machines, slow=False)
    if not machines.head.runs("raylet"):
        ray_up(machines)
    forget_batches(*machines.nodes)
    return machines


@pytest.fixture
def lab(lab_with_head):
    """The cluster, up and whole."""
    switch_on(*lab_with_head.nodes)
    wait_for_nodes(lab_with_head)
    return lab_with_head


def switch_on(*hosts):
    for host in hosts:
        if not host.is_on:
            host.boot()
        host.plug_in()


@pytest.fixture(scope="session")
def undisturbed(machines):
    """The trap's sweep, run on the client alone."""
    Command(machines.client, f"{TRAP_SWEEP} --local --out undisturbed").finish()
    assert hosts_of(machines.checkout / "undisturbed") == {"client"}
    return Reference(numbers(machines.checkout / "undisturbed"), batches(machines.client))
