"""Large Markov networks: a gradient beside SciPy's forward run, memory, and where the sparse method begins to pay."""

import os
import subprocess
import sys
import tomllib
from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import expm_multiply
from scipy.special import expit, softmax

import shortcut_train as st
from benchmarks.measure import PROBLEMS, Row, duration, timed, timed_in_turn
from benchmarks.release import timed_command
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.physics.systems.markov.network import system

DISORDER = 0.1  # of the fields that leave a ring no symmetry, so that no states can be merged


def ring(spins: int, disorder: float) -> st.Problem:
    keys = tomllib.loads((PROBLEMS / "ising_ring.toml").read_text(encoding="utf-8"))
    keys["parameters"]["N"] = spins
    keys["hamiltonian"] += f" - {disorder} * sum(sin(i^2 + 1) * s[i] for i in range(N))"
    return st.Problem(**keys)


def scipys_forward_run(spins: int, disorder: float, values: np.ndarray, step: float) -> Callable[[], np.ndarray]:
    """It gives the final magnetisation. The generators are built beforehand, and that is not timed."""
    states = np.arange(2**spins)
    signs = 1 - 2 * (states[:, None] >> np.arange(spins) & 1)
    source = states.repeat(spins)
    target = (states[:, None] ^ 1 << np.arange(spins)).ravel()

    def energies(field: float, coupling: float) -> np.ndarray:
        fields = field + disorder * np.sin(np.arange(spins) ** 2 + 1)
        return -signs @ fields - coupling * (signs * np.roll(signs, 1, axis=1)).sum(axis=1)

    generators = []
    for energy in (energies(*row) for row in values):
        gains = coo_array((step * expit(energy[source] - energy[target]), (target, source))).tocsr()
        generators.append((gains - diags_array(gains.sum(axis=0))).tocsr())
    start = softmax(-energies(-0.5, 1))

    def run() -> np.ndarray:
        state = start
        for generator in generators:
            state = expm_multiply(generator, state)
        return state @ signs.mean(axis=1)

    return run


def gradients() -> Iterator[Row]:
    of_a_link = {}
    for disorder, spins in ((0, 12), (0, 16), (DISORDER, 12), (DISORDER, 16)):
        problem = ring(spins, disorder)
        program = system_of(problem).program()
        values = program.space.straight
        forward = scipys_forward_run(spins, disorder, values, problem.duration / problem.steps)
        magnetisation = system_of(problem).evaluate(program.space.protocol(values)).trajectory["s_mean"][-1]
        assert abs(forward() - magnetisation) < 1e-10
        program.derivatives(values)
        ours, theirs = timed_in_turn([lambda program=program, values=values: program.derivatives(values), forward], 5)
        of_a_link[spins] = ours / (spins * 2**spins)
        what = f"A gradient at {2**spins:,} states{', without a symmetry' if disorder else ''}"
        other = f"{duration(theirs)} for expm_multiply, forwards only"
        yield Row(what, duration(ours), other, f"{ours / theirs:.2f} × the time", "≤ 1", ours <= theirs)
    growth = of_a_link[16] / of_a_link[12]
    ours, other = (f"{1e9 * of_a_link[spins]:.0f} ns at {2**spins:,} states" for spins in (16, 12))
    yield Row("That gradient's time for each jump", ours, other, f"{growth:.2f} × the time", "≤ 2", growth <= 2)


def memory() -> Iterator[Row]:
    """Of a process that takes a gradient, and scores a protocol with its replay."""
    with subprocess.Popen([sys.executable, "-m", "benchmarks.networks"]) as process:
        gigabytes = os.wait4(process.pid, 0)[2].ru_maxrss / 2**20
    yield Row("Memory at 65,536 states without a symmetry", f"{gigabytes:.2f} GB", "–", "–", "< 3 GB", gigabytes < 3)


def whole_command() -> Iterator[Row]:
    commands = [("train", str(PROBLEMS / "ising_block.toml")), ("train", "coherent")]
    code = PROBLEMS.parents[2]
    ours, other = timed_in_turn([lambda words=words: timed_command(code, *words) for words in commands], 3)
    ratio = ours / other
    yield Row(
        "train ising_block", duration(ours), f"{duration(other)} for coherent", f"{ratio:.1f} ×", "≤ 6", ratio <= 6
    )


def dense_or_sparse() -> Iterator[Row]:
    """Whole searches on each side of the size at which the method changes."""
    keys = tomllib.loads((PROBLEMS / "collective_erasure.toml").read_text(encoding="utf-8"))
    for states in (system.MOST_DENSE // 2, system.MOST_DENSE, 2 * system.MOST_DENSE):
        problem = st.Problem(**keys | {"parameters": {"N": states - 1}})
        times = []
        for most_dense in (0, states):
            with mock.patch.object(system, "MOST_DENSE", most_dense):
                times.append(timed(lambda problem=problem: st.train(problem, episodes=0)))
        sparse, dense = times
        other = f"{duration(dense)} with maps"
        yield Row(f"A sparse search on {states} states", duration(sparse), other, f"{sparse / dense:.2f} × the time")


def networks() -> Iterator[Row]:
    for rows in (gradients, memory, whole_command, dense_or_sparse):
        yield from rows()


if __name__ == "__main__":
    largest = ring(16, DISORDER)
    its_program = system_of(largest).program()
    its_program.derivatives(its_program.space.straight)
    st.evaluate(largest, its_program.space.protocol(its_program.space.straight))
