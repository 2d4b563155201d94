"""What a test host has on its disk when it first boots."""

import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

USER = "physicist"
HOME = "/run/host/home"
SYSTEM_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"

PROFILE = f"""\
export PATH=/run/host/bin:{SYSTEM_PATH} LANG=C.UTF-8
# There is no package index here. Oddly, 0 is the value that turns pip's build isolation off.
export PIP_CONFIG_FILE=/dev/null PIP_NO_INDEX=1 PIP_NO_BUILD_ISOLATION=0 PIP_DISABLE_PIP_VERSION_CHECK=1
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
# The same small hosts, whatever the size of the machine under them.
export RAY_OVERRIDE_RESOURCES='{{"CPU": 2}}' RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES=200000000
"""

SSHD_CONFIG = """\
HostKey /run/host/etc/host_key
PidFile none
UsePAM no
StrictModes no
PasswordAuthentication no
PermitRootLogin prohibit-password
"""


def make_key(path: Path) -> str:
    """Write a new private key, and return its public half."""
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return path.with_name(f"{path.name}.pub").read_text()


def write_host_files(folder: Path, name: str, addresses: dict[str, str], public_key: str) -> None:
    # As on Debian, a host's own name is a loopback address, which is of no use to its peers.
    names = addresses | {name: "127.0.1.1", "localhost": "127.0.0.1"}
    files = {
        # User id 0, because the interpreter may lie in a folder that only root can read.
        "etc/passwd": f"{USER}:*:0:0::{HOME}:/bin/bash\nsshd:*:100:65534::/run/sshd:/usr/sbin/nologin\n",
        "etc/hosts": "".join(f"{address} {host}\n" for host, address in names.items()),
        "etc/nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
        "etc/profile": PROFILE,
        "etc/sshd_config": SSHD_CONFIG,
        "home/.profile": ". ~/.bashrc\n",
        "home/.bashrc": "",
        "home/.ssh/authorized_keys": public_key,
        # With this file, Ray does not look for a cloud's metadata service. `ray up` replaces it.
        "home/ray_bootstrap_config.yaml": "{}\n",
    }
    for path, text in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text)
    make_key(folder / "etc/host_key")
    (folder / "tmp").mkdir()
    (folder / "bin").mkdir()
    (folder / "bin/python3").symlink_to(Path(sys.executable).resolve())


def lend_dependencies(home: Path, environment: str) -> None:
    """Make a virtual environment that has all that the tests' own has, but for this package.

    Installing torch and Ray on four hosts would take longer than the tests do.
    """
    folder = home / environment
    venv.create(folder, symlinks=True)
    libraries = Path(sysconfig.get_path("purelib", vars={"base": str(folder)}))
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "shortcut_train" not in entry.name and entry.name != "__pycache__":
            (libraries / entry.name).symlink_to(f"/run/libraries/{entry.name}")
    ray = folder / "bin/ray"
    ray.write_text(f"#!{HOME}/{environment}/bin/python\nfrom ray.scripts.scripts import main\nmain()\n")
    ray.chmod(0o755)
