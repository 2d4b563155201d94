import pytest

from shortcut_train.distributed.cluster.place import choose_place
from shortcut_train.distributed.cpus import available_cpus
from shortcut_train.distributed.sizing import sized
from shortcut_train.distributed.slurm.allocation import JobNode, Share
from shortcut_train.distributed.slurm.memory import MemoryWatch, out_of_memory_kills
from shortcut_train.distributed.slurm.step import Step
from shortcut_train.errors import InputError, RunError

FOUR_NODES = {"JOB_NODELIST": "a,b,c,d", "JOB_CPUS_PER_NODE": "8(x3),2"}

HETEROGENEOUS = {
    "HET_SIZE": 2,
    "JOB_ID_HET_GROUP_0": 7,
    "JOB_NODELIST_HET_GROUP_0": "a",
    "JOB_CPUS_PER_NODE_HET_GROUP_0": 8,
    "JOB_ID_HET_GROUP_1": 8,
    "JOB_NODELIST_HET_GROUP_1": "b,c,d",
    "JOB_CPUS_PER_NODE_HET_GROUP_1": "4(x3)",
    "MEM_PER_CPU_HET_GROUP_1": 1000,
}


def place(cpus=None, actors=1, **flags):
    return sized(choose_place(**flags), cpus, actors)


def test_every_node_has_the_cpus_and_memory_that_the_job_has_there(job):
    job(**FOUR_NODES, MEM_PER_CPU=1000)
    assert place().cpus == 8 and place().warnings == ()
    assert place().other_nodes == {
        JobNode("b"): Share(8, 8000),
        JobNode("c"): Share(8, 8000),
        JobNode("d"): Share(2, 2000),
    }
    assert place().description.startswith("26 CPUs of the 4 nodes of Slurm job 7")


def test_the_flags_and_ray_address_outrank_the_job_and_keep_to_its_cpus(job, monkeypatch):
    job(**FOUR_NODES)
    assert (place(local=True).kind, place(local=True).cpus) == ("local", 8)
    assert (place(cpus=3).kind, place(cpus=3).cpus, place(cpus=3).other_nodes) == ("local", 3, {})
    monkeypatch.setenv("RAY_ADDRESS", "local")
    assert place().description == "8 CPUs of this machine (RAY_ADDRESS is 'local')"


def test_a_task_of_srun_has_its_part_of_the_node_but_the_shell_of_salloc_has_the_job(job):
    job(**FOUR_NODES, STEP_ID=0, STEP_TASKS_PER_NODE="1,4(x3)", TASKS_PER_NODE="1,4(x3)", NODEID=2)
    assert (place().kind, available_cpus()) == ("local", 2)
    job(**FOUR_NODES, STEP_ID=4294967290)
    assert (place().kind, available_cpus()) == ("slurm", 8)


def test_a_job_that_was_submitted_from_a_task_is_no_task(job):
    job(**FOUR_NODES, STEP_ID=0, STEP_TASKS_PER_NODE=2, TASKS_PER_NODE="1(x4)")
    assert (place().kind, available_cpus()) == ("slurm", 8)


def test_nor_is_one_that_asks_for_as_many_tasks_as_the_step_had(job):
    job(STEP_ID=0, STEP_TASKS_PER_NODE=8, TASKS_PER_NODE=8, GTIDS=0)
    assert place().description == "8 CPUs of this machine (Slurm job 7 has one node)"
    job(GTIDS="0,1,2,3,4,5,6,7")
    assert place().description.startswith("1 CPU of this machine (one task of `srun`")


@pytest.mark.parametrize(
    ("answer", "kind"),
    [({"STEPS": "7.batch 7.10"}, "slurm"), ({"STEPS": "7.batch 7.0"}, "local"), ({"QUEUE_FAILS": "1"}, "local")],
)
def test_with_one_task_on_each_node_slurm_tells_a_task_from_a_batch_script(job, monkeypatch, answer, kind):
    job(**FOUR_NODES, STEP_ID=0, STEP_TASKS_PER_NODE="1(x4)", TASKS_PER_NODE="1(x4)", GTIDS=0)
    for name, value in answer.items():
        monkeypatch.setenv(name, value)
    assert (place().kind, place().cpus) == (kind, 8)


@pytest.mark.parametrize(
    ("per_node", "per_cpu", "answer", "cpus"),
    [
        (2000, 1000, {"JOB_RECORD": "MinCPUsNode=1 MinMemoryCPU=1000M"}, 8),
        (2000, 1000, {"JOB_RECORD": "MinCPUsNode=1 MinMemoryNode=2000M"}, 3),
        (8000, 250, {"JOB_RECORD": "MinCPUsNode=1 MinMemoryCPU=250M"}, 3),
        (2000, 1000, {"RECORD_FAILS": "1"}, 8),
    ],
)
def test_slurm_tells_which_of_two_memory_limits_was_inherited(job, monkeypatch, per_node, per_cpu, answer, cpus):
    job(MEM_PER_NODE=per_node, MEM_PER_CPU=per_cpu)
    for name, value in answer.items():
        monkeypatch.setenv(name, value)
    assert place().cpus == cpus


def test_a_heterogeneous_job_has_the_nodes_of_all_its_components(job):
    job(**HETEROGENEOUS)
    assert place().description.startswith("20 CPUs of the 4 nodes of Slurm job 7")
    assert place().other_nodes == {JobNode(name, 1): Share(4, 4000) for name in "bcd"}
    job(JOB_NODELIST_HET_GROUP_1="a,c,d")
    assert place().description.startswith("20 CPUs of the 3 nodes")


def test_a_job_that_was_submitted_from_a_heterogeneous_one_has_only_its_own_nodes(job):
    job(**HETEROGENEOUS, JOB_ID=9)
    assert place().description == "8 CPUs of this machine (Slurm job 9 has one node)"


def test_the_step_asks_for_none_of_the_jobs_gpus(job, tmp_path):
    job(**FOUR_NODES, GPUS=16, GPUS_PER_NODE=4, GPU_BIND="closest", CPUS_PER_GPU=2)
    with Step(place().other_nodes, tmp_path / "log", {}):
        pass
    call = (tmp_path / "bin/srun.calls").read_text()
    assert "--nodelist=b,c,d" in call and "SLURM_JOB_ID" in call
    assert "SLURM_GPU" not in call and "SLURM_CPUS_PER_GPU" not in call


def test_a_login_node_runs_no_trials(job, monkeypatch):
    job()
    monkeypatch.delenv("SLURMD_NODENAME")
    assert (place().cpus, place().other_nodes) == (0, {JobNode("a"): Share(8, None)})


@pytest.mark.parametrize(("nodes", "cpus"), [({}, 8), (FOUR_NODES, 26)])
def test_more_actors_than_the_job_has_cpus_are_refused(job, nodes, cpus):
    job(**nodes)
    place(actors=cpus)
    with pytest.raises(InputError, match=f"Slurm job 7 has {cpus}"):
        place(actors=cpus + 1)


def test_little_memory_means_fewer_trials_at_once_and_too_little_is_refused(job):
    job(MEM_PER_NODE=2000)
    assert place().cpus == 3 and "too little memory: 2000 MB" in place().warnings[0]
    assert (place(actors=8).cpus, place(actors=8).warnings) == (8, ())  # one learner serves them all
    job(MEM_PER_NODE=0)  # all of the node's
    assert place().cpus == 8
    job(**FOUR_NODES, MEM_PER_NODE=900)
    with pytest.raises(InputError, match=r"too little memory: 900 MB.*--mem"):
        place()


def test_a_job_whose_nodes_cannot_be_listed_is_an_error_and_no_run_on_one_node(job, tmp_path):
    job(JOB_CPUS_PER_NODE="8(x2)")
    with pytest.raises(RunError, match="names 1 nodes"):
        place()
    (tmp_path / "bin/scontrol").unlink()
    with pytest.raises(RunError, match=r"`scontrol` is not on the PATH.*--local"):
        place()


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/step/memory.events"), ("5:cpu:/x\n4:memory:/job", "memory/job/memory.oom_control")],
)
def test_kills_for_memory_are_read_from_either_cgroup_version(tmp_path, membership, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("oom_kill_disable 1\noom 5\noom_kill 2\n")
    (tmp_path / "membership").write_text(membership)
    assert out_of_memory_kills(tmp_path / "membership", tmp_path) == 2


def test_only_kills_since_the_start_are_reported(monkeypatch):
    kills = iter([3, 3, 4])
    monkeypatch.setattr("shortcut_train.distributed.slurm.memory.out_of_memory_kills", lambda: next(kills))
    watch = MemoryWatch(10**6)
    assert watch.warnings(now=True) == []
    assert "ran out of memory" in watch.warnings(now=True)[0]
