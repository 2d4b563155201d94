"""The real `ray up` on the shipped cluster.yaml, then the commands as a user types them."""

import contextlib
import json
import shutil
import signal
from pathlib import Path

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

# The trap again, in several files.
SPLIT = """
from pathlib import Path

import shortcut_train as st
import trap


class Checked(trap.Trap):
    def reset(self, controls, rng):
        from parts.words import WORD

        assert (Path(__file__).parent / "word.txt").read_text() == WORD
        return super().reset(controls, rng)


problem = st.SimulatorProblem(**dict(trap.problem) | {"simulator": Checked(), "files": ["word.txt"]})
"""


@contextlib.contextmanager
def changed(files):
    """These files have these texts for a while."""
    before = {path: path.read_text() if path.exists() else None for path in files}
    for path, text in files.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    try:
        yield
    finally:
        for path, text in before.items():
            path.unlink() if text is None else path.write_text(text)


def test_a_bare_sweep_runs_on_hosts_that_share_no_files(lab):
    output = Command(lab.client, "sweep").finish()
    assert "the cluster of cluster.yaml" in output.splitlines()[0]
    assert "9 of 9 trials done" in output
    (run,) = lab.checkout.glob("runs/classical-*")
    assert hosts_of(run) <= {node.name for node in lab.nodes}
    assert len(list(run.glob("tune/*/events.*"))) == 9
    assert not list(run.glob("trials/*/checkpoint.*"))

    # Workers have no part of any run; the head has a copy of its own, which lacks what the client made.
    search = "find /run/host /tmp /dev/shm -name protocol.csv -o -name run.json -o -name results.csv"
    assert lab.worker1.run(search) == lab.worker2.run(search) == ""
    assert "protocol.csv" in lab.head.run(search)
    run_id = json.loads((run / "run.json").read_text())["run_id"]
    assert not (lab.head.home / ".shortcut-train/runs" / run_id / "results.csv").exists()


def test_a_sweep_from_the_client_takes_its_files_to_every_host_whatever_lies_there(lab, undisturbed):
    own = {"split.py": SPLIT, "parts/words.py": "WORD = 'sent'", "word.txt": "sent"}
    files = {lab.checkout / name: text for name, text in own.items()}
    # A job's working folder is the home folder.
    files |= {node.home / "qutip.py": "raise SystemExit('a stray qutip.py')" for node in lab.nodes}
    files[lab.client.home / ".ssh/config"] = "LocalForward 127.0.0.1:8888 127.0.0.1:8888\nRemoteCommand tmux\n"
    with changed(files):
        # Held until every node has work, so that no warm actor can take all the trials in turn.
        set_pace(lab, slow=True)
        sweep = Command(lab.client, f"{TRAP_SWEEP.replace('trap.py', 'split.py')} --out spread")
        wait_until(lambda: all(map(batches, lab.nodes)), "every node ran episodes", unless_ended=sweep)
        run = lab.checkout / "spread"
        wait_until(lambda: len(list(run.glob("trials/*/checkpoint.*"))) == 3, "all began", unless_ended=sweep)
        monitor = Command(lab.client, "monitor spread")
        assert monitor.wait_for(r"Ray dashboard: (\S+)")[1].startswith("http://"), monitor.output
        monitor.send(signal.SIGINT)
        monitor.finish()
        set_pace(lab, slow=False)
        sweep.finish()
    assert len(hosts_of(run)) >= 2
    assert numbers(run) == undisturbed.numbers


def test_one_trials_starts_run_on_several_hosts_and_monitor_shows_its_best(lab):
    wells = (Path(__file__).parents[1] / "distributed" / "gated_wells.py").read_text()
    train = "train wells.py --episodes 512 --starts 150"

    def hosts_that_solve():
        """There is one learner, so a host on which two processes solve has an actor that does."""
        return [node for node in lab.nodes if len(list(node.home.glob("*.solves"))) >= 2]

    with changed({lab.checkout / "wells.py": wells}):
        set_pace(lab, slow=True)
        command = Command(lab.client, f"{train} --actors 4 --cluster cluster.yaml --out wells")
        wait_until(lambda: len(hosts_that_solve()) >= 2, "two hosts solved starts", unless_ended=command)
        run = lab.checkout / "wells"
        wait_until(lambda: list(run.glob("trials/*/best_so_far.csv")), "the best came back", unless_ended=command)
        monitor = Command(lab.client, "monitor wells")
        monitor.wait_for(r"best objective .* of 150 starts")
        monitor.send(signal.SIGINT)
        monitor.finish()
        set_pace(lab, slow=False)
        command.finish()
        Command(lab.client, f"{train} --out wells-here").finish()
    assert numbers(run) == numbers(lab.checkout / "wells-here")
    assert not list(run.glob("trials/*/best_so_far.csv"))


def test_a_head_that_forbids_forwarding_is_not_taken_for_one_without_ray(lab):
    keys = lab.head.home / ".ssh/authorized_keys"
    with changed({keys: f"no-port-forwarding {keys.read_text()}"}):
        output = Command(lab.client, "sweep --out forbidden").finish(1)
    assert "forbids port forwarding" in output and "ray up" not in output.partition("Error:")[2]


def test_a_sweep_that_waits_for_cpus_asks_the_autoscaler_for_them_while_it_lives(lab):
    def asked():
        return "{'CPU': 1.0} * 7" in lab.head.run("ray status")

    sweep = Command(lab.client, "sweep --actors 7 --out waiting")
    sweep.wait_for("Each trial needs 7 CPUs")
    wait_until(asked, "the autoscaler saw the demand", unless_ended=sweep)
    sweep.send(signal.SIGINT)
    sweep.finish(130)
    wait_until(lambda: not asked(), "the demand was withdrawn")


def test_ray_may_open_more_files_than_a_login_may(lab):
    for node in lab.nodes:
        limits = node.run("grep -h 'open files' $(grep -lx raylet /proc/[0-9]*/comm 2>&- | sed s/comm/limits/)")
        soft, hard = map(int, limits.split()[3:5])
        assert soft == min(hard, 65536)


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
    assert "trial/training.py differs. Run `ray down cluster.yaml` and then `ray up cluster.yaml`" in output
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
