import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from shortcut_train.distributed.cluster.place import choose_place
from shortcut_train.distributed.cluster.remote import remembered_place
from shortcut_train.distributed.cluster.submission import Submission, read_run_id
from shortcut_train.errors import InputError, RunError

SHIPPED = (Path(__file__).parents[3] / "cluster.yaml").read_text()
FILLED_IN = SHIPPED.replace(".invalid", ".example")
UP = {"state": "running", "tags": {"ray-node-status": "up-to-date"}}
FAILED = {"state": "running", "tags": {"ray-node-status": "update-failed"}}
DOWN = {"state": "terminated", "tags": {"ray-node-status": "up-to-date"}, "teardown_complete": True}


@pytest.fixture(autouse=True)
def processes(tmp_path, monkeypatch):
    """An empty machine. A test may add processes to it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    (tmp_path / "ray").mkdir()
    running = []
    monkeypatch.setattr(psutil, "process_iter", lambda attributes: running)
    return running


def raylet(address, user=None, **environment):
    worker = "--python_worker_command=python default_worker.py --webui=127.0.0.1:8265"
    return SimpleNamespace(
        info={"name": "raylet"},
        username=lambda: user or psutil.Process().username(),
        cmdline=lambda: ["raylet", worker, f"--gcs-address={address}", "--head"],
        environ=lambda: environment,
    )


def ray_start(processes, user=None, **environment):
    processes.append(raylet("192.0.2.1:6379", user, **environment))
    Path("ray/ray_current_cluster").write_text("192.0.2.1:6379")


def ray_up(head=UP, host="head.example"):
    Path("cluster.yaml").write_text(FILLED_IN)
    if head:
        Path("ray/cluster-shortcut-train.state").write_text(json.dumps({host: head}))


def test_flags_outrank_the_environment_then_a_node_then_the_file(processes, monkeypatch):
    assert choose_place().kind == "local"
    ray_up()
    assert choose_place().cluster_file == Path.cwd() / "cluster.yaml"
    ray_start(processes)
    assert (choose_place().kind, choose_place().address) == ("node", "192.0.2.1:6379")
    monkeypatch.setenv("RAY_ADDRESS", "head:6379")
    assert choose_place().address == "head:6379"
    assert "RAY_ADDRESS" in choose_place().description
    assert choose_place(local=True).kind == "local"
    assert choose_place(address="auto").address == "192.0.2.1:6379"
    assert choose_place(cluster=Path("cluster.yaml")).kind == "remote"


@pytest.mark.parametrize(
    ("head", "host", "reason"),
    [
        (None, "head.example", "no record"),
        (UP, "another.example", "no record"),
        (FAILED, "head.example", "has not succeeded"),
        (DOWN, "head.example", "taken down"),
    ],
)
def test_a_file_that_is_not_up_gives_a_local_run_and_the_reason(head, host, reason):
    ray_up(head, host)
    assert choose_place().kind == "local"
    assert reason in choose_place().description


@pytest.mark.parametrize("text", [SHIPPED, "not: [yaml", "kind: Cluster"])
def test_an_unusable_file_that_nobody_named_is_passed_over(text):
    Path("cluster.yaml").write_text(text)
    assert choose_place().kind == "local"


def test_a_programs_own_ray_is_no_cluster_even_beside_a_dead_clusters_address(processes):
    processes.append(raylet("127.0.0.1:53211"))
    assert choose_place().kind == "local"
    Path("ray/ray_current_cluster").write_text("192.0.2.1:6379")
    assert choose_place().kind == "local"


def test_another_users_cluster_is_left_alone(processes):
    ray_start(processes, user="somebody else")
    assert choose_place().kind == "local"


def test_the_dashboard_of_a_head_on_this_machine_stands_for_its_cluster(processes):
    ray_start(processes)
    assert choose_place(address="http://localhost:8265").address == "192.0.2.1:6379"


@pytest.mark.parametrize("address", ["auto", "head.example:6379"])
def test_an_address_with_no_node_here_is_an_error_and_never_a_local_run(address):
    with pytest.raises(RunError, match="--cluster FILE"):
        choose_place(address=address)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"local": True, "address": "auto"}, "--local and --address"),
        ({"address": "ray://head.example:10001"}, "Ray Client.*--cluster FILE"),
        ({"address": "http://head.example:8265"}, "ssh.*--cluster FILE"),
        ({"address": "head.example"}, "HOST:PORT"),
        ({"address": "head.example:port"}, "HOST:PORT"),
        ({"address": ""}, "HOST:PORT"),
        ({"cluster": Path("absent.yaml")}, "absent.yaml: No such file"),
    ],
)
def test_bad_flags_are_refused_with_the_fix(flags, message):
    with pytest.raises(InputError, match=message):
        choose_place(**flags)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHIPPED, "placeholder 'head.invalid'"),
        (SHIPPED.replace("head.invalid", "head.example"), "placeholder 'worker1.invalid'"),
        ("a: 1\nb: [\n", "not valid YAML at line 3"),
        ("- a list", "no `provider` section"),
        (FILLED_IN.replace("your-user-name", ""), "`ssh_user`, not None"),
        (FILLED_IN + "docker: {image: ray}", "Docker"),
    ],
)
def test_a_named_file_that_is_unusable_is_refused_with_the_cause(text, message):
    Path("lab.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        choose_place(cluster=Path("lab.yaml"))


@pytest.mark.parametrize(
    ("head", "job", "goes_back"),
    [(UP, None, True), (DOWN, "job", False), (None, "job", True), (None, None, False)],
)
def test_a_run_goes_back_to_its_cluster_while_that_may_be_up(tmp_path, monkeypatch, head, job, goes_back):
    ray_up(head)
    assert remembered_place(tmp_path / "run") is None
    Submission(str(tmp_path / "cluster.yaml"), job).write(tmp_path / "run")
    monkeypatch.chdir(tmp_path / "run")
    assert (remembered_place(tmp_path / "run") is not None) == goes_back


@pytest.mark.parametrize("run_id", ["ab cd", "../ab", "", 12])
def test_only_a_hexadecimal_run_id_reaches_the_heads_shell(tmp_path, run_id):
    (tmp_path / "run.json").write_text(json.dumps({"run_id": run_id}))
    with pytest.raises(InputError, match="run_id"):
        read_run_id(tmp_path)


def test_choosing_and_submitting_import_neither_ray_nor_torch():
    code = (
        "import sys; from shortcut_train.distributed.cluster import place, remote, watch; place.choose_place(); "
        "print({'ray', 'torch'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("ours", [None, "7", "8"])
@pytest.mark.parametrize("its", [None, "7"])
def test_a_node_is_joined_only_from_its_own_slurm_job(processes, monkeypatch, ours, its):
    ray_start(processes, **{"SLURM_JOB_ID": its} if its else {})
    monkeypatch.setenv("SLURM_JOB_ID", ours or "")
    assert choose_place().kind == ("node" if ours == its else "local")
    if its not in (None, ours):
        with pytest.raises(RunError, match="belongs to Slurm job 7"):
            choose_place(address="auto")


def test_another_commands_private_node_is_never_joined(processes):
    ray_start(processes, SHORTCUT_TRAIN_SCRATCH="/tmp/st-other")
    assert choose_place().kind == "local"
