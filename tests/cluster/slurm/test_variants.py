"""Other shapes of job, and other ways for one to end."""

import contextlib
import re
import shutil

import psutil
import pytest

from tests.cluster.cluster import hosts_of, numbers, wait_until
from tests.cluster.hosts import CENTRE
from tests.cluster.slurm.centre import TRAP_SWEEP, WITHOUT_FLOCK

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("hosts")]

HOG = """
import numpy as np
import shortcut_train as st
import trap

class Hog(trap.Trap):
    def reset(self, controls, rng):
        if not hasattr(self, "table"):
            self.table = np.ones(2**27)  # 1 GB
        return super().reset(controls, rng)

problem = st.SimulatorProblem(**dict(trap.problem) | {"simulator": Hog()})
"""

# As Ray's own recipe starts it, but with ports of its own.
BY_HAND = """
export OMP_NUM_THREADS=2 OPENBLAS_NUM_THREADS=2 RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 RAY_AUTH_MODE=token RAY_AUTH_TOKEN=x
ray start --head --block --num-cpus=1 --include-dashboard=false &
until [ -e /tmp/ray/ray_current_cluster ]; do sleep 1; done
"""


@pytest.fixture
def hold(centre):
    (file := centre.home / "hold").touch()
    yield file
    centre.login.run("scancel --partition=all")
    centre.wait_until_idle()


def test_a_job_that_is_killed_without_locks_and_requeued_on_another_node_needs_no_edit(centre, hold, local_numbers):
    job = centre.submit("--nodelist=node1", f"{WITHOUT_FLOCK} HOLD=~/hold\n{TRAP_SWEEP} --out killed --resume")
    job.until_held(centre.home / "killed")
    rival = centre.submit("--nodelist=node2", f"{WITHOUT_FLOCK}\n{TRAP_SWEEP} --out killed --resume")
    assert "Another command is writing killed" in rival.finish("FAILED")

    # A site that tracks jobs by control groups kills them all as soon as the script's shell has ended.
    (command,) = (p for p, name in centre.node1.processes().items() if name == "shortcut-train")
    family = [command, *command.children(recursive=True)]
    command.suspend()
    centre.login.run(f"scontrol requeuehold {job.id}")
    for process in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    wait_until(lambda: job.state == "PENDING", "the job was in the queue again")
    assert "node1" in (centre.home / "killed/.lock").read_text()
    assert "`shortcut-train resume killed` runs the rest" in job.output

    hold.unlink()
    centre.login.run(f"scontrol update job={job.id} ReqNodeList=node2 StartTime=now && scontrol release {job.id}")
    assert f"Running 2 trials of trap on 1 CPU of this machine (Slurm job {job.id} has one node)" in job.finish()
    assert numbers(centre.home / "killed") == local_numbers


def test_a_second_job_is_refused_where_locks_hold_on_one_node_only(centre, hold, local_numbers):
    script = f"export PYTHONPATH=~/local_flock HOLD=~/hold\n{TRAP_SWEEP} --out contested --resume"
    first = centre.submit("--nodelist=node1", script)
    first.until_held(centre.home / "contested")
    assert f"Slurm job {first.id} on node1" in centre.submit("--nodelist=node2", script).finish("FAILED")
    hold.unlink()
    first.finish()
    assert numbers(centre.home / "contested") == local_numbers


def test_a_sweep_succeeds_when_rays_agent_is_slow_on_its_first_start_on_each_node(centre, local_numbers):
    job = centre.submit("--nodes=2", f"export PYTHONPATH=~/slow_agent\n{TRAP_SWEEP} --out slow")
    assert set(re.findall(r"Ray did not start on (\w+), because its agent", job.finish())) == {"node1", "node2"}
    assert hosts_of(centre.home / "slow") == {"node1", "node2"}
    assert numbers(centre.home / "slow") == local_numbers
    assert centre.processes() == []


def test_a_heterogeneous_job_uses_every_component(centre, local_numbers):
    job = centre.submit("--nodelist=node1\n#SBATCH hetjob\n#SBATCH --nodelist=node2", f"{TRAP_SWEEP} --out mixed")
    assert "on 2 CPUs of the 2 nodes" in job.finish() and "Warning" not in job.output
    assert hosts_of(centre.home / "mixed") == {"node1", "node2"}
    assert numbers(centre.home / "mixed") == local_numbers


def test_after_the_time_limit_resume_finishes_on_nodes_of_unequal_size(centre, hold, local_numbers):
    job = centre.submit("--nodes=2 --time=1:00:00", f"export HOLD=~/hold\n{TRAP_SWEEP} --out timed")
    job.until_held(centre.home / "timed")
    centre.login.run(f"scontrol update job={job.id} TimeLimit=1")
    assert "`shortcut-train resume timed` runs the rest" in job.finish("TIMEOUT")
    centre.wait_until_idle()
    again = centre.submit("--nodes=2 --ntasks=3 --export=NONE", ". ~/.bashrc\nshortcut-train resume timed")
    assert "on 3 CPUs of the 2 nodes" in again.finish()
    assert numbers(centre.home / "timed") == local_numbers


def test_trials_go_on_when_ray_dies_on_one_node(centre, hold, local_numbers):
    job = centre.submit("--nodes=2", f"export HOLD=~/hold\n{TRAP_SWEEP} --out lost")
    job.until_held(centre.home / "lost")
    job.until(lambda: len(list(centre.home.glob("lost/trials/*/checkpoint.*"))) == 2, "both nodes had a trial")
    (raylet,) = (process for process, name in centre.node2.processes().items() if name == "raylet")
    raylet.kill()
    hold.unlink()
    assert "Ray has stopped on node2" in job.finish()
    assert numbers(centre.home / "lost") == local_numbers


def test_under_salloc_the_login_node_runs_no_trial_and_one_trials_actors_span_the_nodes(centre):
    train = "shortcut-train train trap.py --actors 2 --episodes 2560 --batch 128 --out interactive"
    output = centre.login.run(f"salloc --nodes=2 {train}")
    job = re.search(r"on 2 CPUs of the 2 nodes of Slurm job (\d+)", output)[1]
    assert {file.name for file in centre.home.glob(f"notes/{job}-*")} == {f"{job}-node1", f"{job}-node2"}
    assert hosts_of(centre.home / "interactive") <= {"node1", "node2"}


def test_each_task_of_srun_keeps_to_its_own_cpus(centre):
    sweep = "shortcut-train sweep --lambda-f 1 --episodes 0 --out task$SLURM_PROCID"
    output = centre.submit("--nodes=2", f"srun bash -c '{sweep}'").finish()
    assert output.count("on 1 CPU of this machine (one task of `srun`") == 2
    assert [hosts_of(centre.home / f"task{task}") for task in (0, 1)] == [{"node1"}, {"node2"}]


@pytest.mark.parametrize(
    ("interactive", "batch", "used"),
    [
        ("", "--nodes=2 --ntasks=2", "2 CPUs of the 2 nodes"),
        ("--nodes=2", "--nodes=2 --ntasks=2", "2 CPUs of the 2 nodes"),
        ("--nodes=1 --ntasks=2 --mem=500", "--nodes=1 --ntasks=2 --mem-per-cpu=2000", "2 CPUs of this machine"),
    ],
)
def test_a_job_that_is_submitted_from_an_interactive_one_uses_all_its_cpus(centre, interactive, batch, used):
    sweep = "shortcut-train sweep --lambda-f 1 --episodes 0"
    submit = f"sbatch --wait {batch} --output=nested.log --wrap '{sweep}'"
    centre.login.run(f'srun {interactive} bash -c "[ \\$SLURM_PROCID != 0 ] || {submit}"')
    assert f"on {used}" in (centre.home / "nested.log").read_text()


def test_a_ray_started_by_hand_serves_its_own_job_alone_with_one_thread(centre, hold, local_numbers):
    owner = centre.submit("--nodelist=node1", f"export HOLD=~/hold{BY_HAND}{TRAP_SWEEP} --out owner\nkill %1; wait")
    owner.until_held(centre.home / "owner")
    other = centre.submit("--nodelist=node1", f"{TRAP_SWEEP} --out other")
    assert f"this machine (Slurm job {other.id} has one node)" in other.finish()
    assert f"belongs to Slurm job {owner.id}" in centre.node1.run("shortcut-train sweep --address auto", status=1)
    hold.unlink()
    assert "this machine is one of its nodes" in owner.finish()
    assert {tuple(note) for note in centre.notes(owner)} == {("node1", "1", "1")}
    assert numbers(centre.home / "owner") == numbers(centre.home / "other") == local_numbers
    shutil.rmtree(centre.node1.tmp / "ray")


def test_too_little_memory_is_named_before_the_run_and_during_it(centre):
    assert "too little memory: 500 MB" in centre.submit("--mem=500", "shortcut-train sweep").finish("FAILED")
    (centre.home / "hog.py").write_text(HOG)
    job = centre.submit("--nodes=2 --mem=1300", "shortcut-train train hog.py --actors 2 --episodes 128000 --batch 128")
    assert set(re.findall(r"running out of memory on (\w+), where it has 1300 MB", job.finish())) == {"node1", "node2"}


def test_a_step_that_slurm_refuses_is_an_error_that_quotes_slurm(centre):
    output = centre.submit("--nodes=2", "SLURM_GRES=gpu:1 shortcut-train sweep --out refused").finish("FAILED")
    assert re.search(r"`srun` did not start Ray on the job's other nodes \(srun: error: .*gres", output, re.I), output


def test_a_job_addresses_nothing_but_its_nodes_and_slurm(centre):
    calls = "trace=socket,connect,sendto,sendmsg,sendmmsg"
    tracers = [
        node.start(f"exec strace -f -qq -e {calls} -o {node.name}.trace -p $(pidof slurmd)") for node in centre.nodes
    ]
    wait_until(lambda: len(list(centre.home.glob("*.trace"))) == 2, "the nodes were traced")
    centre.submit("--nodes=2", "shortcut-train sweep --lambda-f 1,2 --episodes 0 --out traced").finish()
    for tracer in tracers:
        psutil.Process(tracer.pid).children()[0].terminate()
        tracer.wait()

    for file in centre.home.glob("*.trace"):
        last_socket, addressed = {}, set()
        for line in file.read_text().splitlines():
            thread, call = line.split(maxsplit=1)
            if call.startswith("socket("):
                last_socket[thread] = call
            # Ray looks up the route to a public address, to learn its own. Connecting a UDP socket sends nothing.
            looks_up_route = call.startswith("connect(") and "SOCK_DGRAM" in last_socket.get(thread, "")
            if not (looks_up_route and re.search(r'"8\.8\.8\.8"|"2001:4860:4860::8888"', call)):
                addressed |= set(re.findall(r'(?:inet_addr\(|AF_INET6, )"(?:::ffff:)?([^"]+)"', call))
        assert {CENTRE["node1"], CENTRE["node2"]} <= addressed <= {*CENTRE.values(), "127.0.0.1", "::1"}
