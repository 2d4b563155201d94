"""The package as users get it: installed outside the checkout, and watched from the outside."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.commands import COMMAND
from tests.references import OPTIMA

pytestmark = pytest.mark.slow
CHECKOUT = Path(__file__).parent.parent


def output(*command, cwd):
    done = subprocess.run([str(word) for word in command], cwd=cwd, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(not (CHECKOUT / ".git").exists(), reason="needs a git checkout")
@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_an_installed_copy_runs_a_sweep(tmp_path, source):
    """The new environment borrows the libraries of this one, so that the test needs no network."""
    output(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    for old in packages.glob("setuptools*"):
        shutil.rmtree(old)
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    pip, offline = [tmp_path / "venv/bin/python", "-m", "pip"], ["--no-deps", "--no-index", "--no-build-isolation"]
    wanted = f"git+{CHECKOUT.as_uri()}"
    if source == "wheel":
        output(*pip, "wheel", *offline, wanted, cwd=tmp_path)
        (wanted,) = tmp_path.glob("*.whl")
    output(*pip, "install", *offline, "--ignore-installed", wanted, cwd=tmp_path)
    home = output(pip[0], "-c", "import shortcut_train; print(shortcut_train.__file__)", cwd=tmp_path)
    assert home.startswith(str(packages))

    command = tmp_path / "venv/bin/shortcut-train"
    assert output(command, "example", cwd=tmp_path) == output(*COMMAND, "example", cwd=CHECKOUT)
    (tmp_path / "watched.py").write_text(output(command, "example", "watched_trap", cwd=tmp_path))
    (tmp_path / "jump.csv").write_text("t,centre\n0,2\n")
    jump = json.loads(output(command, "evaluate", "watched.py", "jump.csv", "--json", cwd=tmp_path))
    assert jump["objective"] == pytest.approx(2, abs=4 * jump["objective_error"])  # ½ × 2², a gallery's file at work

    (tmp_path / "qubit.toml").write_text(output(command, "example", "qubit", cwd=tmp_path))
    rows = json.loads(output(command, "sweep", "qubit.toml", "--seeds", 2, "--local", "--json", cwd=tmp_path))
    assert [row["objective"] for row in rows] == pytest.approx([OPTIMA["coherent", 1.0]] * 2)
    assert list(tmp_path.glob("runs/qubit-*/figures/protocols.pdf"))


@pytest.mark.long
@pytest.mark.parametrize("name", ["coherent", "classical", "quantum"])
def test_the_default_sweeps_meet_the_references(tmp_path, name):
    rows = json.loads(output(*COMMAND, "sweep", name, "--local", "--json", cwd=tmp_path))
    assert [row["lambda_f"] for row in rows] == [0.2, 0.4, 0.6, 0.8, 1.0, 1.2, 1.4, 1.6, 1.8]
    for row in rows:
        if optimum := OPTIMA.get((name, row["lambda_f"])):
            assert row["status"] == "reached" and row["objective"] == pytest.approx(optimum, rel=1e-5)
            assert row["rl_objective"] == pytest.approx(optimum, rel=0.01) and row["rl_distance"] <= 2e-3
        else:
            assert row["status"] == "unreachable"


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_local_sweep_addresses_nothing_but_loopback(tmp_path):
    trace = ["strace", "-f", "--seccomp-bpf", "-s0", "-e", "trace=connect,bind,sendto,sendmsg,sendmmsg", "-o", "trace"]
    output(*trace, *COMMAND, "sweep", "--lambda-f", "1", "--local", cwd=tmp_path)
    text = (tmp_path / "trace").read_text(errors="replace")
    contacts = [line for line in text.splitlines() if "AF_INET" in line and " bind(" not in line]
    addresses = set(re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', "\n".join(contacts)))
    assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert not [line for line in contacts if "htons(53)" in line]  # no name was looked up
