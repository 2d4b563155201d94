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
        return Job(self, self.login.run(f"sbatch --parsable {file.name}").strip())

    def leftovers(self) -> list[str]:
        """The processes and temporary files on the compute nodes, other than those of an idle node."""
        running = [name for node in self.nodes for name in node.processes().values()]
        files = [file.name for node in self.nodes for file in node.tmp.glob("st-*")]
        return [name for name in running if name not in ("cat", "sshd", "munged", "slurmd")] + files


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
