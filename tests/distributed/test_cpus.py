import pytest

import shortcut_train as st
from shortcut_train.distributed.cpus import available_cpus, cpu_quota
from tests import commands


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("membership", "files", "cpus"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/jobs/7", {"jobs/cpu.max": "300000 100000", "jobs/7/cpu.max": "800000 100000"}, 3),
        ("5:memory:/other\n4:cpu,cpuacct:/jobs/7", v1("cpu,cpuacct/jobs/7", 400000) | v1("cpu/other", 100000), 4),
        ("4:cpu,cpuacct:/docker/unseen", v1("cpu", 50000), 1),
        ("4:cpu:/", v1("cpu", -1), None),
    ],
)
def test_the_tightest_quota_of_either_cgroup_version_counts(tmp_path, membership, files, cpus):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cpu_quota(tmp_path / "membership", tmp_path) == cpus


@pytest.mark.parametrize("function", [st.train, st.sweep, lambda **given: st.resume("nowhere", **given)])
@pytest.mark.parametrize("cpus", [0, -1, 1.5, True, "2", available_cpus() + 1])
def test_a_bad_number_of_cpus_is_refused(function, cpus):
    with pytest.raises(st.InputError, match=r"cpus is .*\. Give"):
        function(cpus=cpus)


def test_a_limit_is_refused_below_the_actors_and_on_a_cluster(tmp_path):
    with pytest.raises(st.InputError, match=r"actors is 2, .* but cpus is 1"):
        st.sweep(actors=2, cpus=1, local=True, out=tmp_path / "run")
    (tmp_path / "lab.yaml").write_text("{provider: {type: local, head_ip: 127.0.0.1}, auth: {ssh_user: me}}")
    refusal = commands.run("sweep", "--cpus", 1, "--cluster", "lab.yaml", cwd=tmp_path, status=2).stderr
    assert "cpus limits a run on this machine, but this one would run on the cluster of lab.yaml" in refusal
    assert [path.name for path in tmp_path.iterdir()] == ["lab.yaml"]
