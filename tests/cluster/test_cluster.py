"""The real `ray up` on the shipped cluster.yaml, then the commands as a user types them."""

import json
import shutil

import pytest

from tests.cluster.cluster import (
    TRAP_SWEEP,
    Command,
    batches,
    hosts_of,
    jobs_of,
    numbers,
    set_pace,
    wait_until,
)

pytestmark = pytest.mark.cluster

SUBMIT = """
import http.client, json
connection = http.client.HTTPConnection({host!r}, 8265, timeout=60)
try:
    connection.request("POST", "/api/jobs/", json.dumps({{"entrypoint": "true"}}), {headers!r})
    print(connection.getresponse().status)
except ConnectionRefusedError:
    print("closed")
"""


def test_a_bare_sweep_spreads_over_hosts_that_share_no_files_and_equals_a_local_one(lab):
    output = Command(lab.client, "sweep").finish()
    assert "the cluster of cluster.yaml" in output.splitlines()[0]
    assert "9 of 9 trials done" in output
    (run,) = lab.checkout.glob("runs/classical-*")
    assert len(hosts_of(run)) >= 2
    assert hosts_of(run) <= {node.name for node in lab.nodes}
    assert len(list(run.glob("tune/*/events.*"))) == 9
    assert not list(run.glob("trials/*/checkpoint.*"))

    # Workers have no part of any run; the head has a copy of its own, which lacks what the client made.
    search = "find /run/host /tmp /dev/shm -name protocol.csv -o -name run.json -o -name results.csv"
    assert lab.worker1.run(search) == lab.worker2.run(search) == ""
    assert "protocol.csv" in lab.head.run(search)
    run_id = json.loads((run / "run.json").read_text())["run_id"]
    assert not (lab.head.home / ".shortcut-train/runs" / run_id / "results.csv").exists()

    Command(lab.client, "sweep --local --out local").finish()
    assert hosts_of(lab.checkout / "local") == {"client"}
    assert numbers(run) == numbers(lab.checkout / "local")


def test_ray_up_sends_the_package_and_nothing_else_of_the_checkout(lab):
    for node in lab.nodes:
        assert (node.home / ".shortcut-train/source/shortcut_train/trial/training.py").exists()
        assert node.run("find ~/.shortcut-train/source -name private -o -name cluster.yaml") == ""


def test_a_job_needs_the_token_and_the_heads_loopback(lab):
    def submit(host, to, token=None):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        return host.python(SUBMIT.format(host=to, headers=headers)).strip()

    token = (lab.client.home / ".ray/auth_token").read_text().strip()
    assert submit(lab.head, "127.0.0.1") == "401"
    assert submit(lab.head, "127.0.0.1", "0" * len(token)) == "403"
    assert submit(lab.client, lab.head.address, token) == "closed"
    assert submit(lab.head, "127.0.0.1", token) == "200"


def test_other_code_than_the_clusters_is_reported_before_any_job_is_sent(lab):
    module = lab.checkout / "shortcut_train/trial/training.py"
    original = module.read_text()
    module.write_text(f"{original}# changed since ray up\n")
    try:
        output = Command(lab.client, "sweep --out changed").finish(1)
    finally:
        module.write_text(original)
    assert "trial/training.py differs. Run `ray up cluster.yaml`" in output
    assert jobs_of(lab, lab.checkout / "changed") == []


def test_a_worker_with_other_code_is_reported_before_any_training(lab):
    module = lab.worker1.home / ".shortcut-train/source/shortcut_train/trial/training.py"
    original = module.read_text()
    module.write_text(f"{original}# changed by hand\n")
    try:
        output = Command(lab.client, f"{TRAP_SWEEP} --out mixed").finish(1)
    finally:
        module.write_text(original)
    assert "The node worker1 has another version" in output
    assert batches(*lab.nodes) == 0


def test_a_sweep_typed_on_the_head_uses_the_workers_and_writes_where_it_was_typed(lab, undisturbed):
    (lab.head.home / "project").mkdir()
    shutil.copy(lab.checkout / "trap.py", lab.head.home / "project")
    set_pace(lab, slow=True)
    sweep = Command(lab.head, TRAP_SWEEP, folder="project")
    wait_until(lambda: all(map(batches, lab.nodes)), "every node ran episodes", unless_ended=sweep)
    set_pace(lab, slow=False)
    assert "this machine is one of its nodes" in sweep.finish().splitlines()[0]
    (run,) = lab.head.home.glob("project/runs/*")
    assert numbers(run) == undisturbed.numbers
