"""One gradient of a large quantum problem, by this package and by dynamiqs. It prints a line of JSON for each method.

It is a process of its own, which keeps to one core, since JAX would start a thread on each.
"""

import json
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import shortcut_train as st
from benchmarks.measure import PROBLEMS
from shortcut_train.physics.systems.catalogue import system_of

ROUNDS = 7
CHECKPOINTS = 1024  # far more than its default, so that dynamiqs seldom has to integrate a stretch again
Gradient = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Task:
    """A problem file's physics, written out again. The objective is the final mean of the `observable`."""

    fixed: qutip.Qobj
    controlled: list[qutip.Qobj]
    jumps: list[qutip.Qobj]
    start: qutip.Qobj
    observable: qutip.Qobj


def fock_state() -> Task:
    q, a = qutip.destroy(3) & qutip.qeye(10), qutip.qeye(3) & qutip.destroy(10)
    n = q.dag() * q
    return Task(
        fixed=-4 * n * (n - 1) + q * a.dag() + q.dag() * a,
        controlled=[(q + q.dag()) / 2, n],
        jumps=[0.01**0.5 * a, 0.02**0.5 * q],
        start=qutip.basis([3, 10], [0, 0]),
        observable=qutip.qeye(3) & qutip.fock_dm(10, 3),
    )


def dicke_battery() -> Task:
    a = qutip.destroy(65) & qutip.qeye(17)
    x, z = (qutip.qeye(65) & qutip.jmat(8, axis) for axis in "xz")
    return Task(a.dag() * a + z, [2 * (a + a.dag()) * x], [], qutip.basis([65, 17], [16, 16]), z / 8)


TASKS = {"fock_state": fock_state, "dicke_battery": dicke_battery}


def reference(task: Task, values: np.ndarray, step: float) -> np.ndarray:
    """The gradient to rounding. The exponential of [[G, E], [0, G]] holds the derivative of exp(G) along E."""

    def matrix(operator: qutip.Qobj) -> sparse.csr_array:
        return sparse.csr_array(operator.to("csr").data_as("csr_matrix"))

    if task.jumps:
        fixed = step * matrix(qutip.liouvillian(task.fixed, task.jumps))
        parts = [step * matrix(qutip.liouvillian(each)) for each in task.controlled]
        states = [task.start.proj().full().ravel("F")]
    else:
        fixed, *parts = (-1j * step * matrix(each) for each in (task.fixed, *task.controlled))
        states = [task.start.full().ravel()]
    generators = [sum((value * part for value, part in zip(row, parts, strict=True)), fixed) for row in values]
    for generator in generators:
        states.append(expm_multiply(generator, states[-1]))
    costate = task.observable.full().ravel("F") if task.jumps else 2 * matrix(task.observable) @ states[-1]
    gradient = np.zeros_like(values)
    for number, generator in reversed(list(enumerate(generators))):
        for control, part in enumerate(parts):
            blocks = sparse.block_array([[generator, part], [None, generator]], format="csr")
            change = expm_multiply(blocks, np.append(0 * costate, states[number]))[: len(costate)]
            gradient[number, control] = np.vdot(costate, change).real
        costate = expm_multiply(generator.conj().T, costate)
    return gradient


def by_dynamiqs(task: Task, values: np.ndarray, duration: float, choice: str) -> Gradient:
    """A `choice` such as "Tsit5 dia 1e-6" names the method, the layout of the operators and the tolerance."""
    import dynamiqs as dq
    import jax

    dq.set_precision("double")
    method, layout, tolerance = choice.split()
    settings: dict[str, Any] = {
        "method": getattr(dq.method, method)(rtol=float(tolerance), atol=float(tolerance)),
        "gradient": dq.gradient.BackwardCheckpointed(CHECKPOINTS),
        "save_states": False,
        "progress_meter": False,
    }

    def converted(operators: list[qutip.Qobj]) -> list[Any]:
        return [dq.asqarray(operator.full(), layout=getattr(dq, layout)) for operator in operators]

    fixed, observable, *controlled = converted([task.fixed, task.observable, *task.controlled])
    jumps = converted(task.jumps)
    start = dq.asqarray(task.start.full())
    times = np.linspace(0, duration, len(values) + 1)

    def objective(values: Any) -> Any:
        hamiltonian = sum((dq.pwc(times, *pair) for pair in zip(values.T, controlled, strict=True)), fixed)
        if jumps:
            solved = dq.mesolve(hamiltonian, jumps, start.todm(), times[[0, -1]], **settings)
        else:
            solved = dq.sesolve(hamiltonian, start, times[[0, -1]], **settings)
        return dq.expect(observable, solved.final_state).real

    compiled = jax.jit(jax.value_and_grad(objective))
    return lambda: np.asarray(compiled(values)[1])


def cpu_time(work: Gradient) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def measurements(name: str, choices: list[str]) -> Iterator[dict[str, Any]]:
    """At a random protocol within the bounds. Ours comes first."""
    problem = st.load_problem(PROBLEMS / f"{name}.toml")
    task = TASKS[name]()
    low, high = np.transpose([control.bounds for control in problem.controls.values()])
    values = np.random.default_rng(0).uniform(low, high, (problem.steps, len(low)))
    exact = reference(task, values, problem.duration / problem.steps)
    program = system_of(problem).program()
    factors = program.cost.unit / program.landscape.units  # a program has units of its own
    gradients = {"ours": lambda: factors * program.derivatives(values).gradient.reshape(values.shape)}
    gradients |= {choice: by_dynamiqs(task, values, problem.duration, choice) for choice in choices}
    first_calls = [cpu_time(gradient) for gradient in gradients.values()]
    rounds = [[cpu_time(gradient) for gradient in gradients.values()] for _ in range(ROUNDS)]
    for (choice, gradient), first, *times in zip(gradients.items(), first_calls, *rounds, strict=True):
        seconds = statistics.median(times)
        error = np.linalg.norm(gradient() - exact) / np.linalg.norm(exact)
        yield {"choice": choice, "seconds": seconds, "compiling": first - seconds, "error": error}


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for measurement in measurements(sys.argv[1], sys.argv[2:]):
        print(json.dumps(measurement))
