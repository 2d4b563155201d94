import pytest

from shortcut_train.distributed.cluster.place import choose_place
from shortcut_train.distributed.cpus import available_cpus
from shortcut_train.distributed.sizing import sized
from shortcut_train.distributed.slurm.allocation import Share
from shortcut_train.distributed.slurm.memory import MemoryWatch, out_of_memory_kills
from shortcut_train.errors import InputError, RunError

FOUR_NODES = {"JOB_NODELIST": "a,b,c,d", "JOB_CPUS_PER_NODE": "8(x3),2"}


def place(cpus=None, actors=1, **flags):
    return sized(choose_place(**flags), cpus, actors)


def test_every_node_has_the_cpus_and_memory_that_the_job_has_there(job):
    job(**FOUR_NODES, MEM_PER_CPU=1000)
    assert place().cpus == 8 and place().warnings == ()
    assert place().other_nodes == {"b": Share(8, 8000), "c": Share(8, 8000), "d": Share(2, 2000)}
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


def test_a_login_node_runs_no_trials(job, monkeypatch):
    job()
    monkeypatch.delenv("SLURMD_NODENAME")
    assert (place().cpus, place().other_nodes) == (0, {"a": Share(8, None)})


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
