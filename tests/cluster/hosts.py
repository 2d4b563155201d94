"""Test hosts: machines made of Linux namespaces, on a bridge that has no route out.

Each has its own network, processes, host name, home, /tmp and /dev/shm, and one sshd. So `ray stop`,
which kills by name, reaches nothing beyond the host that runs it.
"""

import contextlib
import shlex
import subprocess
import sysconfig
from pathlib import Path

import psutil

from tests.cluster.host_files import HOME, SYSTEM_PATH, write_host_files

# From the range that is set aside for documentation, and belongs to no real machine.
LAB = {"client": "192.0.2.10", "head": "192.0.2.11", "worker1": "192.0.2.12", "worker2": "192.0.2.13"}
CENTRE = {"login": "192.0.2.20", "node1": "192.0.2.21", "node2": "192.0.2.22"}
ADDRESSES = LAB | CENTRE


def start_holder(command: list) -> subprocess.Popen:
    """Start a process that keeps namespaces alive until its input closes, and wait until it is ready."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    process = subprocess.Popen(command, text=True, env={"PATH": SYSTEM_PATH}, **pipes)
    said = ""
    while (line := process.stdout.readline()) != "ready\n":
        assert line, f"{command} failed:\n{said}"
        said += line
    return process


def ip(pid: int, *commands: str) -> None:
    """Run `ip` commands in the network namespace of a process."""
    subprocess.run(
        ["nsenter", f"--target={pid}", "--net", "ip", "-batch", "-"],
        input="\n".join(commands) + "\n",
        text=True,
        check=True,
        env={"PATH": SYSTEM_PATH},
    )


class Switch:
    """The bridge, in a network namespace of its own."""

    def __init__(self) -> None:
        self._process = start_holder(["unshare", "--net", "sh", "-c", "echo ready; exec cat"])
        self.ip("link add switch type bridge", "link set switch up")

    def ip(self, *commands: str) -> None:
        ip(self._process.pid, *commands)

    def close(self) -> None:
        self._process.communicate()


class Host:
    def __init__(self, name: str, folder: Path, switch: Switch, public_key: str, home: Path | None = None) -> None:
        """`home` is a folder that it shares with other hosts, in place of its own."""
        self.name = name
        self.address = ADDRESSES[name]
        self.home = home or folder / "home"  # as the tests see it; the host sees HOME
        self.tmp = folder / "tmp"
        self._folder = folder
        self._switch = switch
        self._boots = 0
        write_host_files(folder, name, ADDRESSES, public_key)
        self.boot()

    def boot(self) -> None:
        namespaces = ["--net", "--pid", "--mount", "--uts", "--ipc", "--fork", "--kill-child", "--mount-proc"]
        script = [Path(__file__).with_name("boot.sh"), self.name, self._folder, sysconfig.get_path("purelib")]
        self._process = start_holder(["unshare", *namespaces, "bash", *script, self.home])
        (self._init,) = psutil.Process(self._process.pid).children()
        # The kernel frees a dead host's link in its own time, so each boot takes a new name.
        self._boots += 1
        self._port = f"{self.name}-{self._boots}"
        hardware = f"02:00:00:00:00:{self.address.rpartition('.')[2]}"
        self._switch.ip(
            f"link add {self._port} type veth peer name eth0 address {hardware} netns {self._init.pid}",
            f"link set {self._port} master switch up",
        )
        ip(self._init.pid, f"address add {self.address}/24 dev eth0", "link set eth0 up")

    @property
    def is_on(self) -> bool:
        return self._process.poll() is None

    def processes(self) -> dict[psutil.Process, str]:
        """The name of each."""
        names = {}
        for process in self._init.children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                names[process] = process.name()
        return names

    def runs(self, program: str) -> bool:
        return program in self.processes().values()

    def unplug(self) -> None:
        """Packets vanish without an answer, as they do when a cable is pulled."""
        self._switch.ip(f"link set {self._port} nomaster")

    def plug_in(self) -> None:
        self._switch.ip(f"link set {self._port} master switch")

    def power_off(self) -> None:
        """End every process of the host at once, with no goodbye to its peers."""
        if self.is_on:
            self.unplug()
            self._init.kill()
            self._process.communicate()

    def start(self, command: str, **streams) -> subprocess.Popen:
        """Start a shell command as the host's user would type it, in their home folder."""
        shell = ["bash", "--login", "-c", f"cd && {command}"]
        return subprocess.Popen(
            ["nsenter", f"--target={self._init.pid}", "--net", "--pid", "--mount", "--uts", "--ipc", *shell],
            env={"PATH": SYSTEM_PATH, "HOME": HOME},
            stdin=subprocess.DEVNULL,
            text=True,
            **streams,
        )

    def run(self, command: str, *, status: int | None = 0, timeout: float = 400) -> str:
        """Standard output and error of a command, which must exit with `status`."""
        # A file and not a pipe: ssh's lingering connection would hold a pipe open.
        log = self._folder / "command.log"
        with log.open("w") as output:
            process = self.start(command, stdout=output, stderr=output)
            try:
                process.wait(timeout)
            except subprocess.TimeoutExpired:
                raise AssertionError(f"{self.name}: `{command}` did not end:\n{log.read_text()}") from None
        text = log.read_text()
        log.unlink()
        assert status in (None, process.returncode), (
            f"{self.name}: `{command}` exited with {process.returncode}:\n{text}"
        )
        return text

    def python(self, code: str) -> str:
        return self.run(f"python3 -c {shlex.quote(code)}")
