"""Run the benchmarks side by side and write one table."""

import argparse
import platform
from pathlib import Path

from benchmarks import (
    apparatus,
    comparisons,
    cycles,
    devices,
    direct,
    information,
    langevin,
    large_quantum,
    networks,
    objectives,
    particles,
    peers,
    release,
    scaling,
    search,
    simulators,
)
from shortcut_train.distributed.cpus import available_cpus
from shortcut_train.trial.threads import one_thread


def main() -> None:
    groups = {
        "ppo": lambda: peers.against_ppo(arguments.ppo_seconds, arguments.ppo_seeds),
        "feedback": lambda: peers.feedback_against_ppo(arguments.ppo_seconds, arguments.ppo_seeds),
        "demon": lambda: information.against_ppo_and_sac(arguments.ppo_seconds, arguments.ppo_seeds),
        "demon-trial": information.whole_trial,
        "learning": peers.learning,
        "direct": direct.direct_solve,
        "waiting": release.waiting,
        "oscillators": release.oscillators,
        "particle": particles.double_well,
        "networks": networks.networks,
        "comparisons": comparisons.comparisons,
        "linear": langevin.linear,
        "compiled": langevin.against_simulators,
        "chains": langevin.chains,
        "cycle": cycles.refrigerator,
        "search": search.drawn_problems,
        "time-limit": search.slow_problems,
        "starts": search.two_actors,
        "learning-first": search.learning_first,
        "objectives": objectives.beside_plain_problems,
        "apparatus": apparatus.beside_plain_ramps,
        "grape": devices.beside_grape,
        "dynamiqs": large_quantum.beside_dynamiqs,
        "subsystems": large_quantum.whole_commands,
        "members": devices.members,
        "levels": peers.eight_levels,
        "sweeps": scaling.sweeps,
        "actors": scaling.actors,
        "simulators": lambda: simulators.against_pycma(arguments.simulator_seeds),
        "overhead": simulators.overhead,
        "ising-actors": simulators.ising_actors,
        "sizes": scaling.sizes,
        "messages": scaling.messages,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=groups, default=list(groups))
    parser.add_argument("--ppo-seconds", type=float, default=600)
    parser.add_argument("--ppo-seeds", type=int, default=5)
    parser.add_argument("--simulator-seeds", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/bench.md"))
    arguments = parser.parse_args()

    lines = [
        f"{available_cpus()} CPUs, {platform.machine()}, Python {platform.python_version()}\n",
        "| what | shortcut-train | beside it | ratio | target | |",
        "|" + " --- |" * 6,
    ]
    print(*lines, sep="\n", flush=True)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        with one_thread():
            rows = [row.markdown() for row in groups[name]()]
        print(*rows, sep="\n", flush=True)
        lines += rows
        arguments.out.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
