"""Job scripts as a user writes them, under real Slurm."""

import json
import re
import shlex
import signal
from types import SimpleNamespace

import psutil
import pytest

import shortcut_train as st
from tests.cluster.cluster import Command, hosts_of, numbers, wait_until
from tests.cluster.slurm.centre import TRAP_SWEEP, WITHOUT_FLOCK
from tests.cluster.test_cluster import SUBMIT

pytestmark = pytest.mark.cluster

TWO_NODES = "--nodes=2 --cpus-per-task=1 --time=2:00:00"

# Prints whether Ray's head lets a client in. No driver can run anything without that.
KNOCK = """
import sys
from ray._raylet import GcsClient
try:
    GcsClient(address=sys.argv[1]).get_all_node_info(timeout=60)
    print("admitted")
except Exception as error:
    print("refused", type(error).__name__, error)
"""

CURVE = """
import urllib.request
print(urllib.request.urlopen("{}data/plugin/scalars/scalars?run=1_duration%3D2_seed%3D0&tag=reward").read().decode())
"""


def test_a_job_script_uses_both_nodes_and_gives_the_numbers_of_a_local_sweep(centre):
    sweep = "shortcut-train sweep mine.toml --vary duration=1:4:1"
    centre.login.run("shortcut-train example qubit > mine.toml")
    # As in a job with GPUs. If `srun` saw these, it would ask for GPUs that the nodes of its step do not have.
    job = centre.submit(TWO_NODES, f"SLURM_GPUS=8 SLURM_CPUS_PER_GPU=2 {sweep} --out runs/scan")
    assert f"on 2 CPUs of the 2 nodes of Slurm job {job.id} " in job.finish().splitlines()[0]
    assert centre.processes() == [] and centre.temporary_files() == []
    assert hosts_of(centre.home / "runs/scan") == {"node1", "node2"}
    centre.login.run(f"{sweep} --out runs/local")
    assert numbers(centre.home / "runs/scan") == numbers(centre.home / "runs/local")


@pytest.fixture(scope="module")
def two_jobs(centre):
    """Both share both nodes, and have no file locks. One is cancelled, and submitted again."""
    seen, hold = SimpleNamespace(), centre.home / "hold"
    hold.touch()

    def submit(folder):
        settings = f"{WITHOUT_FLOCK} HOLD=~/hold OMP_NUM_THREADS=2 OPENBLAS_NUM_THREADS=2"
        return centre.submit(TWO_NODES, f"{settings}\n{TRAP_SWEEP} --out {folder} --resume")

    seen.cancelled, seen.spared = submit("cancelled"), submit("spared")
    for job, folder in ((seen.cancelled, "cancelled"), (seen.spared, "spared")):
        job.until_held(centre.home / folder)
        job.until(lambda job=job: len({note[0] for note in centre.notes(job)}) == 2, "both nodes had work")
    seen.rays = {job.id: look_at_ray(centre, job) for job in (seen.cancelled, seen.spared)}
    seen.knocks = knock(centre, seen.rays[seen.spared.id], seen.rays[seen.cancelled.id])
    seen.public = public_text(centre)
    seen.monitor, seen.curve = monitor(centre, "spared")

    centre.login.run(f"scancel {seen.cancelled.id}")
    seen.cancelled.finish("CANCELLED")
    (finished,) = centre.home.glob("cancelled/trials/*/result.json")
    seen.finished, seen.written = finished, finished.stat().st_mtime_ns
    batches = len(centre.notes(seen.spared))
    seen.spared.until(lambda: len(centre.notes(seen.spared)) > batches + 4, "the other job went on")

    hold.unlink()
    seen.again = submit("cancelled")
    seen.spared.finish()
    seen.again.finish()
    seen.left = centre.processes() + centre.temporary_files()
    return seen


def look_at_ray(centre, job):
    dashboard, token_file = re.search(r"Ray dashboard: \S+:(\d+) .* token in (\S+)\)", job.output).groups()
    raylets = [
        dict(word.partition("=")[::2] for word in process.cmdline())
        for node in centre.nodes
        for process, name in node.processes().items()
        if name == "raylet" and process.environ()["SLURM_JOB_ID"] == job.id
    ]
    (address,) = {flags["--gcs-address"] for flags in raylets}
    token = centre.node1.run(f"cat {token_file}")
    return SimpleNamespace(nodes=len(raylets), address=address, port=dashboard, token=token, token_file=token_file)


def knock(centre, ray, other):
    """With no token, with the other job's, and with its own: at the head from the other node, and at the dashboard."""
    answers = []
    for token in (None, other.token, ray.token):
        settings = f"RAY_AUTH_MODE=token RAY_AUTH_TOKEN={token}" if token else "RAY_AUTH_MODE=disabled"
        settings += " RAY_py_gcs_connect_timeout_s=5 RAY_gcs_rpc_server_connect_timeout_s=5"
        head = centre.node2.run(f"{settings} python -c {shlex.quote(KNOCK)} {ray.address}")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        code = SUBMIT.format(host="127.0.0.1", headers=headers).replace("8265", ray.port)
        answers.append((head, centre.node1.python(code).strip()))
    return answers


def public_text(centre):
    """Every command line and environment on the nodes, every log, and the run folders."""
    text = []
    for node in centre.nodes:
        for process in node.processes():
            try:
                text += [*process.cmdline(), *process.environ().values()]
            except psutil.Error:
                continue
        files = [*node.tmp.glob("st-*/session_2*/logs/*"), *node.tmp.parent.glob("*.log")]
        files += [*centre.home.glob("slurm-*.out"), *centre.home.glob("*/tune/*")]
        text += [file.read_text(errors="replace") for file in files if file.is_file()]
    return "\n".join(text)


def monitor(centre, run):
    command = Command(centre.login, f"monitor {run}", folder=".")
    board = command.wait_for(r"TensorBoard: (\S+)")[1]
    ask = f"python3 -c {shlex.quote(CURVE.format(board))}"
    wait_until(lambda: centre.login.run(ask, status=None).startswith("[["), "TensorBoard had the curve")
    curve = centre.login.run(ask)
    command.send(signal.SIGINT)
    return command.finish(), json.loads(curve)


def test_jobs_that_share_nodes_have_a_ray_each(two_jobs):
    first, second = two_jobs.rays.values()
    assert first.nodes == second.nodes == 2
    assert first.address != second.address and first.port != second.port and first.token != second.token


def test_cancelling_one_job_leaves_the_other_alone(centre, two_jobs, local_numbers):
    assert "tried again" not in two_jobs.spared.output and "Warning" not in two_jobs.spared.output
    assert numbers(centre.home / "spared") == local_numbers


def test_a_cancelled_job_that_is_submitted_again_goes_on_to_the_same_numbers(centre, two_jobs, local_numbers):
    assert "`shortcut-train resume cancelled` runs the rest" in two_jobs.cancelled.output
    assert two_jobs.again.output.startswith("Running 2 trials")
    assert two_jobs.finished.stat().st_mtime_ns == two_jobs.written
    assert numbers(centre.home / "cancelled") == local_numbers
    # Two of three trials were left, and their checkpoints saved some batches.
    assert len(centre.notes(two_jobs.again)) < 2 / 3 * len(centre.notes(two_jobs.spared))


def test_only_its_own_token_opens_a_jobs_ray(two_jobs):
    assert [dashboard for _, dashboard in two_jobs.knocks] == ["401", "403", "200"]
    *refused, admitted = (head for head, _ in two_jobs.knocks)
    assert "admitted" in admitted
    assert all(re.search("refused .*authenticat", answer, re.IGNORECASE) for answer in refused), refused


def test_no_command_line_variable_or_log_shows_a_token(two_jobs):
    for ray in two_jobs.rays.values():
        assert ray.address in two_jobs.public and len(ray.token) == 64 and ray.token not in two_jobs.public


def test_nothing_is_left_on_the_nodes(two_jobs):
    assert two_jobs.left == []


def test_actors_use_one_thread_whatever_the_script_sets(centre, two_jobs):
    assert {tuple(note) for note in centre.notes(two_jobs.spared)} == {("node1", "1", "1"), ("node2", "1", "1")}


def test_monitor_on_the_login_node_shows_a_running_jobs_curves(centre, two_jobs):
    whole = st.load_run(centre.home / "spared").results[1].learning_curve["reward"].to_pylist()
    assert 0 < len(two_jobs.curve) < len(whole)
    assert [value for *_, value in two_jobs.curve] == pytest.approx(whole[: len(two_jobs.curve)])
    assert f"While Slurm job {two_jobs.spared.id} runs, it is at http://127.0.0.1:" in two_jobs.monitor
