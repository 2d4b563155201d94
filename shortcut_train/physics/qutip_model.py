"""A problem written out in QuTiP's operators, sharing no arithmetic with the fast path."""

import bisect
import math
from typing import Any

import numpy as np
import qutip

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.davies import EQUAL_GAPS
from shortcut_train.physics.problem import Bath, Problem
from shortcut_train.physics.protocol import Protocol


def hamiltonian(problem: Problem, values: Array) -> qutip.Qobj:
    total = qutip.Qobj(problem.fixed_hamiltonian)
    for control, value in zip(problem.controls.values(), values, strict=True):
        total = total + float(value) * qutip.Qobj(control.operator)
    return total


def spectrum(bath: Bath, beta: float, energy: float) -> float:
    """`rate` × γ(w). An uphill jump follows from the downhill one by detailed balance."""
    if energy < 0:
        return math.exp(beta * energy) * spectrum(bath, beta, -energy)
    if bath.spectrum == "fermi":
        return bath.rate * (1 + math.tanh(beta * energy / 2)) / 2
    thermal = energy / -math.expm1(-beta * energy) if beta * energy > 0 else 1 / beta
    return bath.rate * thermal * math.exp(-energy / (bath.cutoff or math.inf))


def link_rates(bath: Bath, beta: float, energies: Array) -> list[tuple[int, int, float]]:
    """(to, from, rate) for both directions of each of a Markov bath's links."""
    jumps = [jump for first, second in bath.links or () for jump in ((first, second), (second, first))]
    return [(to, source, spectrum(bath, beta, energies[source] - energies[to])) for to, source in jumps]


def jump_operators(problem: Problem, system: qutip.Qobj) -> list[list[qutip.Qobj]]:
    """For each bath, its jump operators √(rate γ(w)) A(w) under the Hamiltonian `system`."""
    baths = list(zip(problem.baths, problem.bath_betas, strict=True))
    if problem.kind == "markov":
        rates = [link_rates(bath, beta, system.diag().real) for bath, beta in baths]
        return [
            [math.sqrt(rate) * qutip.projection(problem.levels, to, source) for to, source, rate in jumps]
            for jumps in rates
        ]
    energies, basis = system.eigenstates(output_type="oper")
    levels = range(problem.levels)
    groups: list[list[tuple[float, int, int]]] = []
    for jump in sorted((energies[source] - energies[to], to, source) for to in levels for source in levels):
        if not groups or jump[0] - groups[-1][-1][0] > EQUAL_GAPS / problem.beta:
            groups.append([])
        groups[-1].append(jump)
    operators: list[list[qutip.Qobj]] = []
    for bath, beta in baths:
        elements = (basis.dag() @ qutip.Qobj(bath.coupling) @ basis).full()
        operators.append([])
        for group in groups:
            part = np.zeros_like(elements)
            for energy, to, source in group:
                part[to, source] = math.sqrt(spectrum(bath, beta, energy)) * elements[to, source]
            if part.any():
                operators[-1].append(basis @ qutip.Qobj(part) @ basis.dag())
    return operators


def bath_generators(problem: Problem, system: qutip.Qobj) -> list[qutip.Qobj]:
    """Each bath's part of the generator: a rate matrix, or a superoperator."""
    if problem.kind == "lindblad":
        nothing = qutip.spre(qutip.qzero_like(system))
        return [qutip.liouvillian(None, jumps) if jumps else nothing for jumps in jump_operators(problem, system)]
    generators = []
    for bath, beta in zip(problem.baths, problem.bath_betas, strict=True):
        matrix = np.zeros((problem.levels, problem.levels))
        for to, source, rate in link_rates(bath, beta, system.diag().real):
            matrix[to, source] += rate
            matrix[source, source] -= rate
        generators.append(qutip.Qobj(matrix))
    return generators


def steady_state(problem: Problem, values: Array) -> qutip.Qobj:
    system = hamiltonian(problem, values)
    if problem.shared_beta is not None:
        weights = (-problem.shared_beta * (system - system.eigenenergies()[0])).to("dense").expm()
        return weights / weights.tr()
    jumps = [jump for bath in jump_operators(problem, system) for jump in bath]
    # QuTiP's solver wants a generator near 1 in size, whatever the units. The Hamiltonian's own size
    # does not matter, because a Davies steady state commutes with it.
    size = max(jump.norm("max") for jump in jumps)
    return qutip.steadystate(system / (system.norm("max") or 1), [jump / size for jump in jumps])


def mesolve_arguments(problem: Problem, protocol: Protocol) -> dict[str, Any]:
    """Keyword arguments with which `qutip.mesolve` runs the protocol."""
    systems = [hamiltonian(problem, values) for values in protocol.values]
    jumps = [[jump for bath in jump_operators(problem, system) for jump in bath] for system in systems]
    zero = qutip.qzero_like(systems[0])
    switches = protocol.times[1:-1].tolist()

    def in_steps(operators: list[qutip.Qobj]) -> qutip.QobjEvo:
        return qutip.QobjEvo(lambda t: operators[bisect.bisect_right(switches, t)])

    return {
        "H": in_steps(systems),
        "rho0": steady_state(problem, problem.initial_controls),
        "tlist": protocol.times.copy(),
        "c_ops": [
            in_steps([step[index] if index < len(step) else zero for step in jumps])
            for index in range(max(map(len, jumps)))
        ],
        "options": {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**7, "max_step": protocol.durations.min()},
    }
