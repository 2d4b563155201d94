"""What the workers do only after one of Ray's own long timeouts."""

import pytest

from tests.cluster.cluster import (
    TRAP_SWEEP,
    Command,
    batches,
    hosts_of,
    numbers,
    ray_up,
    set_pace,
    wait_for_nodes,
    wait_until,
)
from tests.cluster.conftest import can_build_hosts

pytestmark = [
    pytest.mark.long,
    pytest.mark.xdist_group("hosts"),
    pytest.mark.skipif(not can_build_hosts(), reason="the test hosts need root, ssh and rsync"),
]


def test_a_worker_that_comes_late_gets_work(lab, undisturbed):
    lab.worker1.run("ray stop --force")
    lab.worker1.power_off()
    set_pace(lab, slow=True)
    sweep, run = Command(lab.client, f"{TRAP_SWEEP} --out joined"), lab.checkout / "joined"
    wait_until(lambda: len(list(run.glob("trials/*/checkpoint.*"))) == 2, "two began", unless_ended=sweep)
    lab.worker1.boot()
    wait_until(lambda: batches(lab.worker1), "the late worker got work", unless_ended=sweep)
    set_pace(lab, slow=False)
    sweep.finish()
    assert "worker1" in hosts_of(run)
    assert numbers(run) == undisturbed.numbers


def test_the_workers_join_a_new_head_and_end_after_ray_down(lab):
    lab.head.power_off()
    lab.head.boot()
    ray_up(lab)
    wait_for_nodes(lab)
    assert all(node.runs("raylet") for node in lab.nodes)
    lab.client.run("cd checkout && ray down --yes cluster.yaml")
    wait_until(lambda: not any(node.runs("raylet") or node.runs("python") for node in lab.nodes), "Ray ended")
