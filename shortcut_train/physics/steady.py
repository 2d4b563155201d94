"""Steady states: Gibbs at one temperature, the generator's null vector at several."""

from typing import TYPE_CHECKING

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.davies import (
    EQUAL_GAPS,
    adjoint,
    block_dissipator,
    couplings,
    jump_amplitudes,
    jump_rate,
)
from shortcut_train.physics.validation import BadKey

if TYPE_CHECKING:
    from shortcut_train.physics.problem import Problem


def steady_state(problem: "Problem", controls: Array) -> Array:
    """The density matrix that the system settles in at fixed `controls`; diagonal for a Markov system."""
    energies, basis = _eigenbasis(problem, controls)
    if problem.shared_beta is not None:
        weights = np.exp(-problem.shared_beta * (energies - energies.min()))
        return (basis * weights / weights.sum()) @ adjoint(basis)
    if problem.kind == "markov":
        released = energies[None, :] - energies[:, None]
        baths = zip(problem.baths, problem.bath_betas, couplings(problem), strict=True)
        return np.diag(_stationary(np.sum([jump_rate(b, beta, released) * c for b, beta, c in baths], axis=0)))
    amplitudes = jump_amplitudes(problem, energies[None], basis[None])
    rows, columns, generator = _resting_block(problem, energies, amplitudes)
    state = np.zeros_like(basis, dtype=complex)
    if len(rows) == len(energies):
        state[rows, columns] = _stationary(generator.real)
    else:
        state[rows, columns] = np.linalg.svd(generator)[2][-1].conj()
    return basis @ (state / state.trace()) @ adjoint(basis)


def target_state(problem: "Problem") -> Array | None:
    """The density matrix to arrive at, or None if the final state is free."""
    if problem.free_target or problem.explicit_target is not None:
        return problem.explicit_target
    return steady_state(problem, problem.final_controls)


def check_unique_steady_state(problem: "Problem") -> None:
    """Refuse baths that conserve something, judged by which jumps exist and not by how fast they are."""
    if problem.kind == "markov":
        reach = np.sum(couplings(problem), axis=0) + np.eye(problem.levels) > 0
        for _ in range(problem.levels.bit_length()):
            reach = reach @ reach
        if not reach[0].all():
            raise BadKey(
                "baths",
                f"leave no unique steady state: no chain of links joins state 0 to state {reach[0].argmin()}. "
                "Add a link.",
            )
        return
    if problem.shared_beta is None:
        points = {" at the initial controls": problem.initial_controls}
        if isinstance(problem.target, str) and problem.target == "steady":
            points[" at the final controls"] = problem.final_controls
    else:
        # Gibbs states are defined at any controls, so only a quantity that is always conserved is a fault.
        fractions = (np.arange(1, len(problem.controls) + 1) * np.sqrt(0.5)) % 1
        thermal = 1 / (problem.beta * np.maximum(np.abs(problem.operators).max(axis=(1, 2)), 1e-100))
        points = {
            "": problem.initial_controls
            + fractions * (thermal + np.abs(problem.final_controls - problem.initial_controls))
        }
    for where, controls in points.items():
        energies, basis = _eigenbasis(problem, controls)
        amplitudes = [(adjoint(basis) @ a @ basis)[None] / (np.abs(a).max() or 1) for a in couplings(problem)]
        generator = _resting_block(problem, energies, amplitudes)[2]
        if np.linalg.svd(generator, compute_uv=False)[-2] < 1e-13:
            raise BadKey(
                "baths",
                f"leave no unique steady state{where}: their couplings and the Hamiltonian conserve something. "
                "Add a bath whose coupling joins the levels that are cut off.",
            )


def _eigenbasis(problem: "Problem", controls: Array) -> tuple[Array, Array]:
    hamiltonian = problem.hamiltonian_at(controls)
    if problem.kind == "markov":
        return hamiltonian.diagonal(), np.eye(problem.levels)
    return np.linalg.eigh(hamiltonian)


def _resting_block(problem: "Problem", energies: Array, amplitudes: list[Array]) -> tuple[Array, Array, Array]:
    """The elements of ρ that do not rotate, and the dissipator among them."""
    level = np.cumsum(np.diff(energies, prepend=energies[0]) > EQUAL_GAPS / problem.beta)
    rows, columns = np.nonzero(level[:, None] == level[None, :])
    return rows, columns, block_dissipator(amplitudes, np.zeros(1, int), rows[None], columns[None])[0]


def _stationary(rates: Array) -> Array:
    """Stationary populations for rates[to, from], by eliminating one state after another.

    The method of Grassmann, Taksar and Heyman never subtracts, so high barriers cost no accuracy.
    """
    size = len(rates)
    flow = np.log(np.maximum(rates.T, 1e-300))
    for last in range(size - 1, 0, -1):
        flow[:last, last] -= np.logaddexp.reduce(flow[last, :last])
        flow[:last, :last] = np.logaddexp(flow[:last, :last], flow[:last, last, None] + flow[last, :last])
    logs = np.zeros(size)
    for state in range(1, size):
        logs[state] = np.logaddexp.reduce(logs[:state] + flow[:state, state])
    return np.exp(logs - np.logaddexp.reduce(logs))
