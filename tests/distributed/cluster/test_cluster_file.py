import json
import subprocess
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import pytest
import yaml

from shortcut_train.distributed.cluster.cluster_file import read_cluster_file, worker_wait
from shortcut_train.errors import RunError

REPOSITORY = Path(__file__).parents[3]
LAB, CLOUD = REPOSITORY / "cluster.yaml", REPOSITORY / "docs/cluster-aws.yaml"


@pytest.mark.parametrize("path", [LAB, CLOUD], ids=lambda path: path.name)
def test_the_shipped_files_fit_rays_schema(path):
    schema = Path(find_spec("ray").origin).parent / "autoscaler/ray-schema.json"
    jsonschema.validate(yaml.safe_load(path.read_text()), json.loads(schema.read_text()))


def test_the_cloud_example_installs_and_authenticates_as_the_tested_file_does():
    lab, cloud = yaml.safe_load(LAB.read_text()), yaml.safe_load(CLOUD.read_text())
    for key in ("auth_mode", "file_mounts", "rsync_exclude", "setup_commands"):
        assert cloud[key] == lab[key]


def test_the_shipped_hosts_can_never_resolve():
    provider = yaml.safe_load(LAB.read_text())["provider"]
    assert all(host.endswith(".invalid") for host in [provider["head_ip"], *provider["worker_ips"]])


def test_a_head_behind_a_gateway_is_reached_at_its_external_address(tmp_path):
    path = tmp_path / "cluster.yaml"
    provider = {"type": "local", "head_ip": "inside.example", "external_head_ip": "outside.example"}
    path.write_text(yaml.safe_dump({"provider": provider, "auth": {"ssh_user": "me"}}))
    assert read_cluster_file(path).find_head() == "outside.example"


def test_a_clouds_head_is_the_last_word_of_rays_answer(monkeypatch):
    answer = subprocess.CompletedProcess([], 0, "Loaded cached provider configuration\n192.0.2.7\n", "")
    monkeypatch.setattr(subprocess, "run", lambda *arguments, **options: answer)
    assert read_cluster_file(CLOUD).find_head() == "192.0.2.7"
    answer.returncode, answer.stderr = 1, "Traceback\nRuntimeError: Head node of cluster not found!"
    with pytest.raises(RunError, match=r"not found.*ray up"):
        read_cluster_file(CLOUD).find_head()


@pytest.mark.parametrize("path", [LAB, CLOUD], ids=lambda path: path.name)
@pytest.mark.parametrize("node", ["head", "worker"])
def test_ray_starts_with_all_the_open_files_that_the_system_allows(path, node):
    raising = yaml.safe_load(path.read_text())[f"{node}_start_ray_commands"][-1].partition(";")[0]
    script = f"ulimit -Sn 256; ulimit -Hn 512; {raising}; ulimit -Sn"
    assert subprocess.run(["bash", "-c", script], capture_output=True, text=True).stdout == "512\n"


def test_only_a_cloud_is_given_the_time_to_boot_and_install(tmp_path):
    assert worker_wait(CLOUD) == 1200
    (tmp_path / "lab.yaml").write_text(LAB.read_text().replace(".invalid", ".example"))
    assert worker_wait(tmp_path / "lab.yaml") == worker_wait(tmp_path / "absent.yaml") == 120
