"""A computing centre of test hosts: a login node and two compute nodes that share a home folder, under real Slurm."""

import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.cluster.cluster import wait_until
from tests.cluster.host_files import HOME, USER
from tests.cluster.hosts import CENTRE, Host, Switch
from tests.cluster.lab import install_checkout
from tests.distributed.slow_agent import SLOW_AGENT

# It binds no task to CPUs and enforces no memory limit: control groups would reach beyond the hosts' namespaces.
SLURM_CONF = f"""\
ClusterName=centre
SlurmctldHost=login({CENTRE["login"]})
SlurmUser={USER}
SlurmdUser={USER}
StateSaveLocation=/run/slurm
SlurmdSpoolDir=/run/slurm
SlurmctldLogFile=/run/host/slurmctld.log
SlurmdLogFile=/run/host/slurmd.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=2000
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MessageTimeout=60
ReturnToService=2
NodeName=node1 NodeAddr={CENTRE["node1"]} CPUs=4 RealMemory=16000
NodeName=node2 NodeAddr={CENTRE["node2"]} CPUs=4 RealMemory=16000
PartitionName=all Nodes=ALL Default=YES
"""

# On a PYTHONPATH, this makes the shared home folder a file system that has no locks.
NO_FLOCK = f"""\
import fcntl, os

def flock(file, operation, real=fcntl.flock):
    if os.readlink(f"/proc/self/fd/{{file if isinstance(file, int) else file.fileno()}}").startswith("{HOME}"):
        raise OSError(524, os.strerror(524))
    return real(file, operation)

fcntl.flock = flock
"""
WITHOUT_FLOCK = f"export PYTHONPATH={HOME}/no_flock"
# Likewise a file system whose locks hold on one node only: each job has its own node, so they all succeed.
LOCAL_FLOCK = NO_FLOCK.replace("raise OSError(524, os.strerror(524))", "return None")
# Three trials. While the file $HOLD exists, only the first can end.
TRAP_SWEEP = "shortcut-train sweep trap.py --vary duration=1,2,3 --episodes 25600 --batch 128"


@dataclass(frozen=True)
class Centre:
    login: Host
    node1: Host
    node2: Host

    @property
    def nodes(self) -> tuple[Host, Host]:
        return self.node1, self.node2

    @property
    def home(self) -> Path:
        return self.login.home

    def submit(self, options: str, script: str) -> "Job":
        file = self.home / f"{secrets.token_hex(4)}.sh"
        file.write_text(f"#!/bin/bash\n#SBATCH {options}\n{script}\n")
        return Job(self, self.login.run(f"sbatch --parsable --open-mode=append {file.name}").strip())

    def processes(self) -> list[str]:
        """Those on the compute nodes that an idle node does not have."""
        running = [name for node in self.nodes for name in node.processes().values()]
        return [name for name in running if name not in ("cat", "sshd", "munged", "slurmd")]

    def temporary_files(self) -> list[Path]:
        return [file for host in (self.login, *self.nodes) for file in host.tmp.iterdir()]

    def wait_until_idle(self) -> None:
        wait_until(lambda: not self.login.run("squeue --noheader") and not self.processes(), "the nodes were idle")

    def notes(self, job: "Job") -> list[list[str]]:
        """For each batch of trap.py that this job has run: its host, and the threads that were allowed."""
        return [line.split() for file in self.home.glob(f"notes/{job.id}-*") for line in file.read_text().splitlines()]


@dataclass(frozen=True)
class Job:
    centre: Centre
    id: str

    @property
    def output(self) -> str:
        log = self.centre.home / f"slurm-{self.id}.out"
        return log.read_text() if log.exists() else ""

    @property
    def state(self) -> str:
        return re.search(r"JobState=(\w+)", self.centre.login.run(f"scontrol show job {self.id}"))[1]

    @property
    def ended(self) -> bool:
        return self.state not in ("PENDING", "RUNNING", "COMPLETING")

    def until(self, condition, what: str) -> None:
        wait_until(condition, what, unless_ended=self)

    def until_held(self, run: Path) -> None:
        """The first trial of TRAP_SWEEP has ended, and the second has a checkpoint."""
        files = ("trials/0_*/result.json", "trials/1_*/checkpoint.safetensors")
        self.until(lambda: all(any(run.glob(file)) for file in files), "a trial had ended and another had begun")

    def finish(self, state: str = "COMPLETED") -> str:
        wait_until(lambda: self.ended, f"job {self.id} ended")
        assert self.state == state and "Traceback" not in self.output, self.output
        return self.output


@contextmanager
def build_centre(folder: Path) -> Iterator[Centre]:
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder)
        switch, home, hosts = Switch(), folder / "login/home", {}
        stack.callback(switch.close)
        for name in CENTRE:
            hosts[name] = Host(name, folder / name, switch, public_key="", home=home)
            stack.callback(hosts[name].power_off)
        centre = Centre(**hosts)
        install_checkout(centre.login)
        shutil.copy(Path(__file__).with_name("held_trap.py"), home / "trap.py")
        (home / "notes").mkdir()
        for name, code in {"no_flock": NO_FLOCK, "local_flock": LOCAL_FLOCK, "slow_agent": SLOW_AGENT}.items():
            (home / name).mkdir()
            (home / name / "sitecustomize.py").write_text(code)
        (home / "slurm.conf").write_text(SLURM_CONF)
        (home / "munge.key").write_bytes(secrets.token_bytes(128))
        with (home / ".bashrc").open("a") as profile:
            profile.write(f"export SLURM_CONF={HOME}/slurm.conf\nunset RAY_OVERRIDE_RESOURCES\n")
        munge = f"munged --force --key-file={HOME}/munge.key --log-file=/run/munge/log --seed-file=/run/munge/seed"
        for host in hosts.values():
            daemon = "slurmctld" if host is centre.login else "slurmd"
            host.run(f"mkdir /run/munge /run/slurm && {munge} && {daemon}")
        wait_until(lambda: centre.login.run("sinfo --noheader --format='%D %T'") == "2 idle\n", "Slurm was up")
        yield centre
