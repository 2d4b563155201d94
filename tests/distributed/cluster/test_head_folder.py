"""The copying rules, with the real rsync and a local folder standing in for the head's home."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from shortcut_train.distributed.cluster.head_folder import HeadFolder
from shortcut_train.distributed.cluster.tunnel import Tunnel
from shortcut_train.results.progress import Progress

pytestmark = pytest.mark.skipif(not shutil.which("rsync"), reason="needs rsync")

REACHED, FAILED = '{"status": "reached"}', '{"status": "failed"}'


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shell = tmp_path / "shell"
    shell.write_text('cd "$(dirname "$0")" && shift && exec sh -c "$*"')
    monkeypatch.setattr(Tunnel, "_shell", ["sh", str(shell)])
    tunnel = Tunnel("head", "", Path(), SimpleNamespace(wait=lambda seconds: None), Path())
    run = tmp_path / "my run: $HOME's"
    run.mkdir()
    head_folder = HeadFolder(tunnel, run, "abc123")
    head_folder.create()
    return head_folder


@pytest.fixture
def there(folder, tmp_path):
    return tmp_path / folder.path


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def read(root):
    files = [path for path in root.rglob("*") if path.is_file()]
    return {path.relative_to(root).as_posix(): path.read_text() for path in files}


def test_sending_leaves_the_head_with_this_machines_trials_and_nothing_private(folder, there):
    record = {"run.json": "{}", "trials/a/result.json": REACHED, "trials/b/checkpoint.safetensors": "new"}
    write(folder.run, record | {".lock": "", "notes.txt": "", "trials/b/.policy.1.partial": ""})
    write(there, {"trials/b/checkpoint.safetensors": "old", "trials/c/result.json": REACHED})
    Progress(error="of an earlier job").write(there)
    folder.send(b"pickle")
    assert read(there) == record
    assert there.with_suffix(".pickle").read_bytes() == b"pickle"


@pytest.mark.parametrize("name", ["lambda_f=0.2_seed=0", "rate[0]=1 *"])
def test_a_trial_that_is_finished_here_is_never_touched(folder, there, name):
    finished = {f"trials/{name}/result.json": REACHED, f"trials/{name}/protocol.csv": "ours"}
    write(folder.run, finished)
    write(there, {f"trials/{name}/{file}": "theirs" for file in ("result.json", "protocol.csv", "extra")})
    folder.fetch_trials()
    assert read(folder.run) == finished


def test_a_trial_that_ends_replaces_its_failure_and_its_checkpoint(folder, there):
    write(folder.run, {"trials/a/result.json": FAILED, "trials/a/checkpoint.safetensors": "1"})
    files = {
        "trials/a/result.json": REACHED,
        "trials/a/protocol.csv": "a",
        "trials/b/checkpoint.safetensors": "b",
    }
    write(there, files | {"trials/b/.checkpoint.safetensors.7.partial": ""})
    folder.fetch_trials()
    assert read(folder.run) == files


def test_a_trial_that_ends_during_a_copy_is_not_finished_here_until_it_is_whole(folder, there, monkeypatch):
    rsync = Tunnel.rsync
    files = {"trials/a/protocol.csv": "a", "trials/a/result.json": REACHED}

    def rsync_then_end_the_trial(*arguments, **options):
        rsync(*arguments, **options)
        write(there, files)

    monkeypatch.setattr(Tunnel, "rsync", rsync_then_end_the_trial)
    folder.fetch_trials()
    assert "trials/a/result.json" not in read(folder.run)
    folder.fetch_trials()
    assert read(folder.run) == files


def test_a_reader_that_holds_an_event_file_open_sees_it_grow(folder, there):
    write(there, {"tune/a/events.out": "one", "tune/ray/a/events.out": "", "tune/ray/tuner.pkl": ""})
    folder.fetch_events()
    with (folder.run / "tune/a/events.out").open() as reader:
        assert reader.read() == "one"
        write(there, {"tune/a/events.out": "one two"})
        folder.fetch_events()
        assert reader.read() == " two"
    assert not (folder.run / "tune/ray").exists()


def test_progress_is_none_until_the_driver_has_written_it(folder, there):
    assert folder.progress() is None
    Progress(total=3, notes=("waiting",)).write(there)
    assert folder.progress() == Progress(total=3, notes=("waiting",))
