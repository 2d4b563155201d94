import fcntl
import json
import os
import socket

import pytest

from shortcut_train.distributed.slurm.record import JobRecord, hold_run
from shortcut_train.errors import InputError


@pytest.fixture
def killed(tmp_path, monkeypatch):
    """What job 5 leaves when it is killed on a file system without locks."""

    def flock(*arguments):
        raise OSError(524, "Unknown error 524")

    monkeypatch.setattr(fcntl, "flock", flock)
    (tmp_path / "tune").mkdir()
    record = {
        "cluster": "",
        "user": str(os.getuid()),
        "job": "5",
        "restarts": "0",
        "host": "node17",
        "marker": "4321\nnode17\n",
    }
    (tmp_path / "tune/slurm.json").write_text(json.dumps(record))
    (tmp_path / ".lock").write_text("4321\nnode17\n")
    return tmp_path


@pytest.mark.parametrize("variables", [{}, {"JOB_ID": 5, "RESTART_COUNT": 1}])
def test_a_later_job_takes_over_from_one_that_has_ended(job, killed, monkeypatch, variables):
    job(**variables)
    monkeypatch.setenv("QUEUE", f"55 {variables.get('JOB_ID', 7)}")
    with hold_run(killed):
        assert JobRecord.read(killed).host != "node17"
    assert JobRecord.read(killed) is None


@pytest.mark.parametrize(
    "doubt", [{"QUEUE": "5 7"}, {"QUEUE_FAILS": "1"}, {"SLURM_CLUSTER_NAME": "other"}, {"SLURM_JOB_ID": "5"}]
)
def test_but_not_from_one_that_may_still_run(job, killed, monkeypatch, doubt):
    job()
    for name, value in doubt.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match="process 4321 on node17"), hold_run(killed):
        pass


def test_nor_from_another_users_whose_job_may_be_hidden(job, killed, monkeypatch):
    job()
    other = os.getuid() + 1
    monkeypatch.setattr(os, "getuid", lambda: other)
    with pytest.raises(InputError, match="process 4321 on node17"), hold_run(killed):
        pass


@pytest.fixture
def elsewhere(tmp_path):
    """What job 5 leaves while it runs on another node. Its `flock` holds on that node alone, so ours succeeds."""
    run = tmp_path / "run"
    (run / "tune").mkdir(parents=True)
    record = {"cluster": "", "user": str(os.getuid()), "job": "5", "restarts": "0", "host": "node17", "marker": None}
    (run / "tune/slurm.json").write_text(json.dumps(record))
    return run


@pytest.mark.parametrize("variables", [None, {}, {"JOB_ID": 5}], ids=["login", "other job", "other task"])
def test_a_listed_job_keeps_others_out_although_flock_succeeds(job, elsewhere, monkeypatch, variables):
    if variables is not None:
        job(**variables)
    monkeypatch.setenv("QUEUE", "5 7")
    with pytest.raises(InputError, match=r"Slurm job 5 on node17\. Wait.*slurm.json"), hold_run(elsewhere):
        pass
    assert JobRecord.read(elsewhere).host == "node17"


@pytest.mark.parametrize("variables", [{}, {"JOB_ID": 5, "RESTART_COUNT": 1}])
def test_until_it_has_ended_or_was_requeued(job, elsewhere, monkeypatch, variables):
    job(**variables)
    monkeypatch.setenv("QUEUE", f"55 {variables.get('JOB_ID', 7)}")
    with hold_run(elsewhere):
        assert JobRecord.read(elsewhere).host == socket.gethostname()


def test_a_command_that_was_killed_can_be_typed_again_in_the_same_job(job, elsewhere, monkeypatch):
    job(JOB_ID=5)
    monkeypatch.setenv("QUEUE", "5")
    monkeypatch.setattr(socket, "gethostname", lambda: "node17")
    with hold_run(elsewhere):
        pass
    assert JobRecord.read(elsewhere) is None


def test_a_silent_queue_refuses_a_job_but_not_a_machine_without_slurm(job, elsewhere, monkeypatch):
    job()
    monkeypatch.setenv("QUEUE_FAILS", "1")
    with pytest.raises(InputError, match="`squeue` could not tell"), hold_run(elsewhere):
        pass
    monkeypatch.delenv("SLURM_JOB_ID")
    with hold_run(elsewhere):
        assert JobRecord.read(elsewhere) is None


def test_a_job_that_is_still_writing_its_record_keeps_it(job, elsewhere):
    job()
    (elsewhere / "tune/slurm.json").write_text("")
    with pytest.raises(InputError, match="has just begun"), hold_run(elsewhere):
        pass
    assert (elsewhere / "tune/slurm.json").exists()
