"""`ray up` typed on the head itself, whose own name is 127.0.1.1. It needs the cluster down, so it comes last."""

import shutil

import pytest

from tests.cluster.cluster import ask_ray, wait_for_nodes

pytestmark = pytest.mark.cluster


def test_the_workers_join_a_head_that_brought_itself_up(machines):
    head = machines.head
    for node in machines.nodes:
        node.power_off()
        node.boot()
    ignored = shutil.ignore_patterns(".venv", "__pycache__", "*.egg-info")
    shutil.copytree(machines.checkout, head.home / "own", ignore=ignored)
    shutil.copy(machines.client.home / ".ssh/lab", head.home / ".ssh")
    assert head.python("import socket; print(socket.gethostbyname('head'))") == "127.0.1.1\n"
    try:
        head.run("cd own && ~/.shortcut-train/venv/bin/ray up --yes cluster.yaml")
        nodes = ask_ray(head, "/api/v0/nodes")["data"]["result"]["result"]
        assert [node["node_ip"] for node in nodes if node["is_head_node"]] == [head.address]
        wait_for_nodes(machines)
    finally:
        for node in machines.nodes:
            node.power_off()
