"""A problem written out in QuTiP's operators, sharing no arithmetic with the fast path.

QuTiP takes an operator below 1e-12 for zero, so it is handed βH and rate × time, and not the user's units.
"""

import bisect
import math
from typing import Any

import numpy as np
import qutip

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.davies import EQUAL_GAPS
from shortcut_train.physics.problem import Bath, Problem
from shortcut_train.physics.protocol import Protocol


def hamiltonian(problem: Problem, values: Array, scale: float) -> qutip.Qobj:
    """`scale` × H."""
    terms = (value * control.operator for value, control in zip(values, problem.controls.values(), strict=True))
    return qutip.Qobj(scale * sum(terms, problem.fixed_hamiltonian))


def spectrum(bath: Bath, beta: float, energy: float) -> float:
    """`rate` × γ(w). An uphill jump follows from the downhill one by detailed balance."""
    if energy < 0:
        return math.exp(beta * energy) * spectrum(bath, beta, -energy)
    if bath.spectrum == "fermi":
        return bath.rate * (1 + math.tanh(beta * energy / 2)) / 2
    thermal = energy / -math.expm1(-beta * energy) if beta * energy > 0 else 1 / beta
    return bath.rate * thermal * math.exp(-energy / (bath.cutoff or math.inf))


def link_rates(problem: Problem, values: Array) -> list[Array]:
    """For each bath of a Markov system, its rates[to, from]."""
    energies = hamiltonian(problem, values, 1.0).full().diagonal().real
    matrices = [np.zeros((problem.levels, problem.levels)) for _ in problem.baths]
    for bath, beta, rates in zip(problem.baths, problem.bath_betas, matrices, strict=True):
        for link in bath.links or ():
            for to, source in (link, link[::-1]):
                rates[to, source] = spectrum(bath, beta, energies[source] - energies[to])
    return matrices


def _parts(problem: Problem, values: Array) -> tuple[qutip.Qobj, list[list[Array]]]:
    """The eigenbasis of H and, written in it, each bath's jump operators √(rate γ(w)) A(w)."""
    if problem.kind == "markov":
        one = np.eye(problem.levels)
        return qutip.Qobj(one), [
            [np.sqrt(rates[to, source]) * np.outer(one[to], one[source]) for to, source in np.argwhere(rates)]
            for rates in link_rates(problem, values)
        ]
    scaled, basis = hamiltonian(problem, values, problem.beta).eigenstates(output_type="oper")
    levels = range(problem.levels)
    groups: list[list[tuple[float, int, int]]] = []
    for jump in sorted((scaled[source] - scaled[to], to, source) for to in levels for source in levels):
        if not groups or jump[0] - groups[-1][-1][0] > EQUAL_GAPS:
            groups.append([])
        groups[-1].append(jump)
    parts: list[list[Array]] = []
    for bath, beta in zip(problem.baths, problem.bath_betas, strict=True):
        elements = (basis.dag() @ qutip.Qobj(bath.coupling) @ basis).full()
        parts.append([])
        for group in groups:
            part = np.zeros_like(elements)
            for gap, to, source in group:
                part[to, source] = math.sqrt(spectrum(bath, beta, gap / problem.beta)) * elements[to, source]
            if part.any():
                parts[-1].append(part)
    return basis, parts


def jump_operators(problem: Problem, values: Array, time: float) -> list[list[qutip.Qobj]]:
    """Each bath's jump operators, with rates multiplied by `time`."""
    basis, parts = _parts(problem, values)
    return [[basis @ qutip.Qobj(math.sqrt(time) * part) @ basis.dag() for part in bath] for bath in parts]


def bath_generators(problem: Problem, values: Array, time: float) -> list[Array]:
    """`time` × each bath's part of the generator: a rate matrix, or a superoperator."""
    if problem.kind == "markov":
        return [time * (rates - np.diag(rates.sum(axis=0))) for rates in link_rates(problem, values)]
    nothing = np.zeros((problem.levels**2,) * 2)
    baths = jump_operators(problem, values, time)
    return [qutip.liouvillian(None, jumps).full() if jumps else nothing for jumps in baths]


def steady_state(problem: Problem, values: Array) -> qutip.Qobj:
    if problem.shared_beta is not None:
        scaled = hamiltonian(problem, values, problem.shared_beta)
        weights = (scaled.eigenenergies()[0] - scaled).to("dense").expm()
        return weights / weights.tr()
    if problem.kind == "markov":
        return qutip.Qobj(np.diag(_settled(np.sum(link_rates(problem, values), axis=0))))
    scaled = hamiltonian(problem, values, problem.beta)
    basis, baths = _parts(problem, values)
    parts = np.array([part for bath in baths for part in bath])
    if np.diff(scaled.eigenenergies()).min() > EQUAL_GAPS:
        return basis @ qutip.Qobj(np.diag(_settled(np.sum(np.abs(parts) ** 2, axis=0)))) @ basis.dag()
    # The Hamiltonian's size does not matter, because a Davies steady state commutes with it.
    jumps = [basis @ qutip.Qobj(part / np.abs(parts).max()) @ basis.dag() for part in parts]
    return qutip.steadystate(scaled / (scaled.norm("max") or 1), jumps)


def _settled(rates: Array) -> Array:
    """Stationary populations, by squaring a step's transition matrix until even the rarest jump has happened.

    A linear solve, such as QuTiP's `steadystate`, loses the jumps over a barrier of more than about 20 kT.
    """
    step = rates / (2 * rates.sum(axis=0).max())
    step += np.diag(1 - step.sum(axis=0))
    for _ in range(1100):
        step = step @ step
        step /= step.sum(axis=0)
    return step[:, 0]


def mesolve_arguments(problem: Problem, protocol: Protocol) -> dict[str, Any]:
    """Keyword arguments with which `qutip.mesolve` runs the protocol."""
    systems = [hamiltonian(problem, values, 1.0) for values in protocol.values]
    jumps = [[jump for bath in jump_operators(problem, values, 1.0) for jump in bath] for values in protocol.values]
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
        # Tight, because the integrator loses digits at each jump of the controls.
        "options": {"atol": 1e-14, "rtol": 1e-12, "nsteps": 10**7, "max_step": protocol.durations.min()},
    }
