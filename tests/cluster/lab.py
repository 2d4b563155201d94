"""A physicist's laptop with a checkout on it, and three machines that have never seen the package."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.cluster.host_files import USER, lend_dependencies, make_key
from tests.cluster.hosts import LAB, Host, Switch

REPOSITORY = Path(__file__).parents[2]
FILLED_IN = {
    "head.invalid": "head",
    "worker1.invalid": "worker1",
    "worker2.invalid": LAB["worker2"],
    "your-user-name": USER,
    "~/.ssh/shortcut-train": "~/.ssh/lab",
}
PRIVATE_FILES = (".git/private", ".venv/private", "runs/private", "private")


@dataclass(frozen=True)
class Lab:
    client: Host
    head: Host
    worker1: Host
    worker2: Host

    @property
    def nodes(self) -> tuple[Host, ...]:
        return self.head, self.worker1, self.worker2

    @property
    def checkout(self) -> Path:
        return self.client.home / "checkout"


@contextmanager
def build_lab(folder: Path) -> Iterator[Lab]:
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder)
        public_key = make_key(folder / "key")
        switch = Switch()
        stack.callback(switch.close)
        hosts = {}
        for name in LAB:
            hosts[name] = Host(name, folder / name, switch, public_key)
            stack.callback(hosts[name].power_off)
        lab = Lab(**hosts)
        for node in lab.nodes:
            lend_dependencies(node.home, ".shortcut-train/venv")
        shutil.move(folder / "key", lab.client.home / ".ssh/lab")
        _check_out(lab)
        yield lab


def install_checkout(host: Host) -> None:
    """Copy the package to ~/checkout, and install it into a virtual environment that the host's logins activate."""
    checkout, ignored = host.home / "checkout", shutil.ignore_patterns("__pycache__")
    shutil.copytree(REPOSITORY / "shortcut_train", checkout / "shortcut_train", ignore=ignored)
    for name in ("pyproject.toml", "constraints.txt", "README.md", "LICENSE"):
        shutil.copy(REPOSITORY / name, checkout)
    lend_dependencies(host.home, "checkout/.venv")
    (host.home / ".bashrc").write_text('export PATH="$HOME/checkout/.venv/bin:$PATH"\n')
    host.run("python -m pip install --quiet --no-deps --editable checkout")


def _check_out(lab: Lab) -> None:
    install_checkout(lab.client)
    shutil.copy(Path(__file__).with_name("paced_trap.py"), lab.checkout / "trap.py")
    text = (REPOSITORY / "cluster.yaml").read_text()
    for placeholder, value in FILLED_IN.items():
        assert text.count(placeholder) == 1
        text = text.replace(placeholder, value)
    (lab.checkout / "cluster.yaml").write_text(text)
    for name in PRIVATE_FILES:
        (lab.checkout / name).parent.mkdir(exist_ok=True)
        (lab.checkout / name).touch()
