import fcntl
import json
import os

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
