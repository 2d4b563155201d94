"""Nothing is lost when the network, a worker or the head fails.

Any test can run alone. They are in the order that needs the least mending between them.
"""

import shutil
import signal
import time
from urllib.parse import urlencode

import pytest

from tests.cluster.cluster import (
    TRAP_SWEEP,
    Command,
    ask_ray,
    batches,
    forget_batches,
    hosts_of,
    jobs_of,
    numbers,
    ray_up,
    set_pace,
    wait_until,
)

pytestmark = pytest.mark.cluster


def start_slow_sweep(lab, out, trials=3):
    """Returns once so many trials have a checkpoint on the client. Three fill the cluster."""
    set_pace(lab, slow=True)
    sweep, run = Command(lab.client, f"{TRAP_SWEEP} --out {out}"), lab.checkout / out
    wait_until(lambda: len(list(run.glob("trials/*/checkpoint.*"))) >= trials, "they began", unless_ended=sweep)
    return sweep, run


def test_the_job_outlives_a_dropped_connection_and_monitor_and_resume_find_it(lab, undisturbed):
    sweep, run = start_slow_sweep(lab, "dropped")
    lab.client.unplug()
    began = time.monotonic()
    refused = Command(lab.client, "sweep --out unreachable").finish(1)
    assert time.monotonic() - began < 30
    assert "Cannot reach the head of cluster.yaml" in refused
    assert not list(lab.checkout.glob("unreachable/trials/*"))
    assert "`shortcut-train resume dropped`" in sweep.finish(1)
    lab.client.plug_in()

    # From here on the run is somewhere else, with no cluster.yaml in sight.
    run = run.rename(lab.client.home / "moved run")
    monitor = Command(lab.client, "monitor 'moved run'", folder=".")
    board = monitor.wait_for(r"TensorBoard: (http://127\.0\.0\.1:\d+)")[1]
    dashboard = monitor.wait_for(r"Ray dashboard: (http://127\.0\.0\.1:\d+)")[1]
    assert "RUNNING" in [job["status"] for job in ask_ray(lab.client, "/api/jobs/", dashboard)]
    trial = min(folder.name for folder in run.glob("trials/*"))
    wait_until(lambda: trial in ask_ray(lab.client, "/data/runs", board), "the curves were served")
    query = "/data/plugin/scalars/scalars?" + urlencode({"run": trial, "tag": "objective"})
    points = len(ask_ray(lab.client, query, board))
    wait_until(lambda: len(ask_ray(lab.client, query, board)) > points, "the curve grew")
    monitor.send(signal.SIGINT)
    monitor.finish()

    resume = Command(lab.client, "resume 'moved run'", folder=".")
    resume.wait_for("job, which is still running")
    resume.send(signal.SIGKILL)
    wait_until(lambda: not lab.client.runs("ssh"), "the killed command's tunnel closed")
    set_pace(lab, slow=False)
    wait_until(lambda: jobs_of(lab, run) != ["RUNNING"], "the job ended")
    assert "job, which has finished" in Command(lab.client, "resume 'moved run'", folder=".").finish()
    assert jobs_of(lab, run) == ["SUCCEEDED"]
    assert numbers(run) == undisturbed.numbers


def test_a_sweep_finishes_whole_when_a_worker_dies(lab, undisturbed):
    sweep, run = start_slow_sweep(lab, "survived")
    assert batches(lab.worker2)
    assert not list(run.glob("trials/*/result.json"))
    lab.worker2.power_off()
    set_pace(lab, slow=False)
    sweep.finish()
    assert "worker2" not in hosts_of(run)
    assert numbers(run) == undisturbed.numbers


def test_a_run_goes_on_from_its_checkpoints_after_ctrl_c_and_after_losing_the_head(lab_with_head, undisturbed):
    lab = lab_with_head
    sweep, run = start_slow_sweep(lab, "interrupted", trials=1)
    sweep.send(signal.SIGINT)
    sweep.finish(130)
    assert jobs_of(lab, run) == ["STOPPED"]
    assert "shortcut_train.distributed.driver" in (run / "tune/driver.log").read_text()

    forget_batches(*lab.nodes)
    resume = Command(lab.client, "resume interrupted")
    wait_until(lambda: batches(*lab.nodes), "training went on", unless_ended=resume)
    assert jobs_of(lab, run) == ["STOPPED", "RUNNING"]
    lab.head.power_off()
    assert "Lost the connection" in resume.finish(1)
    shutil.rmtree(lab.head.home / ".shortcut-train/runs")
    lab.head.boot()
    assert "Start it with `ray up`" in Command(lab.client, "resume interrupted").finish(1)
    ray_up(lab)
    set_pace(lab, slow=False)
    forget_batches(*lab.nodes)
    Command(lab.client, "resume interrupted").finish()
    assert 0 < batches(*lab.nodes) < undisturbed.batches
    assert numbers(run) == undisturbed.numbers


def test_after_ray_down_the_head_runs_no_ray_and_a_bare_sweep_is_local(lab_with_head):
    lab = lab_with_head
    lab.client.run("cd checkout && ray down --yes cluster.yaml")
    assert not lab.head.runs("raylet")
    output = Command(lab.client, "sweep --lambda-f 1 --episodes 512 --out afterwards").finish()
    assert "this machine (the cluster of cluster.yaml was taken down)" in output.splitlines()[0]
