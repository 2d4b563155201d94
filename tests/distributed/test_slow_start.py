import json
import subprocess
import sys

import pytest

from shortcut_train.distributed import launch, slow_start
from shortcut_train.distributed.cluster.place import Place
from shortcut_train.errors import RunError
from tests import commands
from tests.distributed.slow_agent import SLOW_AGENT

RAYS_ERROR = "Exception: The current node timed out during startup. This could happen because"


@pytest.mark.long
def test_a_sweep_succeeds_when_rays_agent_is_slow_on_its_first_start(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(SLOW_AGENT)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    done = commands.run("sweep", "--lambda-f", "0.5,1", "--episodes", 0, "--local", "--json", "--out", tmp_path / "run")
    assert "because its agent took more than 15 s to load. Trying again." in done.stderr
    assert [row["status"] for row in json.loads(done.stdout)] == ["reached", "reached"]


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        ("Check failed: port.has_value() Timed out waiting for file metrics_agent_port", "its agent took more than"),
        ("Check failed: no space for the store\nstack", "its raylet crashed (no space for the store)."),
        ("", "within the 30 s"),
    ],
)
def test_the_cause_of_a_timeout_is_read_from_the_raylets_log(tmp_path, log, cause):
    (tmp_path / "session_latest/logs").mkdir(parents=True)
    (tmp_path / "session_latest/logs/raylet.err").write_text(log)
    assert cause in slow_start.timeout_cause(RAYS_ERROR, tmp_path)
    assert slow_start.timeout_cause("Some Ray subprocesses exited unexpectedly", tmp_path) is None


@pytest.mark.parametrize(("job", "events"), [("", "start load start load start"), ("7", "load start " * 3)])
def test_a_start_that_always_times_out_ends_with_its_cause(tmp_path, monkeypatch, job, events):
    seen = []

    def time_out(*arguments):
        seen.append("start")
        raise slow_start.StartTimeoutError("The agent was slow.")

    monkeypatch.setenv("SLURM_JOB_ID", job)
    monkeypatch.setattr(launch, "_run_driver", time_out)
    monkeypatch.setattr(launch, "preload_agent", lambda: seen.append("load"))
    with pytest.raises(RunError, match=r"The agent was slow\. It was tried 3 times.*slow file system"):
        launch.run_on_ray(tmp_path, Place("local", "here"), None, lambda progress: None)
    assert seen == events.split()


@pytest.mark.slow
def test_the_preloading_reaches_the_modules_of_this_version_of_ray():
    check = "import sys; assert 'ray.dashboard.modules.reporter.reporter_agent' in sys.modules"
    subprocess.run([sys.executable, "-c", slow_start._LOAD_AGENT + check], check=True)
