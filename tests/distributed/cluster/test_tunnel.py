"""Failures to log in, with a script in the place of ssh. tests/cluster has the real one."""

import pytest

from shortcut_train.distributed.cluster import tunnel
from shortcut_train.distributed.cluster.cluster_file import ClusterFile
from shortcut_train.errors import RunError


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo 'Permission denied (publickey).' >&2; exit 255", r"me@head.invalid: Permission denied"),
        ("read -r never", "me@head.invalid: no answer"),
        (None, "Install OpenSSH"),
    ],
)
def test_a_failed_or_endless_login_is_an_error_with_the_cause(tmp_path, monkeypatch, script, message):
    if script:
        (tmp_path / "ssh").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "ssh").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(tunnel, "LOGIN_SECONDS", 1 if "no answer" in message else 60)
    cluster = ClusterFile(tmp_path / "cluster.yaml", "lab", "head.invalid", None, "me", None, None)
    with pytest.raises(RunError, match=message), tunnel.open_tunnel(cluster):
        pass
