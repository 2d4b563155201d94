"""A large problem's protocol as the arguments of `qutip.mesolve`. They can be pickled, so none is a lambda."""

import bisect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import qutip
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.large_operators import largest_entry
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.levels.replay.mesolve import mesolve_arguments
from shortcut_train.physics.systems.quantum.large.replay.baths import CoupledBaths
from shortcut_train.physics.systems.quantum.large.replay.equation import Equation, LocalJump

_MOST_LEVELS_OF_A_MATRIX = 128  # beyond which a pure state is handed over as a ket
_MOST_LEVELS_OF_A_MIXTURE = 2048


def sparse_mesolve_arguments(equation: Equation, protocol: Protocol, dims: tuple[int, ...] | None) -> dict[str, Any]:
    if equation.model.baths.has_couplings:
        return mesolve_arguments(_DenseOperators(equation), protocol, dims)
    sides = list(dims or [equation.model.levels])

    def changing(matrix: csr_array, factor: Callable[[Array], float]) -> list[Any]:
        """QuTiP would take small entries for 0, so the operator's size goes into the coefficient."""
        size = largest_entry(matrix) or 1.0
        return [qutip.Qobj(sparse.csr_matrix(matrix / size), dims=[sides] * 2), _Coefficient(protocol, factor, size).at]

    terms = [
        changing(matrix, partial(_factor, equation, number)) for number, matrix in enumerate(equation.hamiltonians)
    ]
    jumps = [changing(matrix, partial(_amplitude, jump)) for jump in equation.local_jumps for matrix in jump.operators]
    return {
        "H": qutip.QobjEvo(terms),
        "rho0": _start(equation.start_kets, sides),
        "tlist": protocol.times.copy(),
        "c_ops": [qutip.QobjEvo([jump]) for jump in jumps],
        # Tight, because the integrator loses digits at each jump of the controls.
        "options": {"atol": 1e-13, "rtol": 1e-11, "nsteps": 10**7, "max_step": protocol.durations.min()},
    }


def _start(kets: Array, sides: list[int]) -> qutip.Qobj:
    levels, rank = kets.shape
    if rank == 1 and levels > _MOST_LEVELS_OF_A_MATRIX:
        return qutip.Qobj(kets, dims=[sides, [1] * len(sides)])
    if levels > _MOST_LEVELS_OF_A_MIXTURE:
        raise InputError(
            f"The initial state is a mixture of {rank:,} kets of {levels:,} levels, and QuTiP would need its density "
            f"matrix. The limit for that is {_MOST_LEVELS_OF_A_MIXTURE:,} levels. Give one ket as the initial_state."
        )
    return qutip.Qobj(kets @ kets.conj().T, dims=[sides] * 2)


def _factor(equation: Equation, number: int, values: Array) -> float:
    return float(equation.factors(values)[number])


def _amplitude(jump: LocalJump, values: Array) -> float:
    return math.sqrt(jump.at(values)[0])


class _Coefficient:
    """`size` times a `factor` of the protocol's values, as a function of the time."""

    def __init__(self, protocol: Protocol, factor: Callable[[Array], float], size: float) -> None:
        self._protocol = protocol
        self._changes = protocol.along(1) - protocol.values
        self._switches = protocol.times[1:-1].tolist()
        self._factor = factor
        self._size = size
        self._last = b"", 0.0

    def at(self, t: float) -> float:
        times = self._protocol.times
        step = bisect.bisect_right(self._switches, t)
        share = min(max((t - times[step]) / (times[step + 1] - times[step]), 0.0), 1.0)
        values = self._protocol.values[step] + share * self._changes[step]
        if self._last[0] != values.tobytes():
            self._last = values.tobytes(), self._size * self._factor(values)
        return self._last[1]


class _DenseOperators:
    """It is `Operators`, for baths that follow the eigenbasis. Those that are not secular add their G to H."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation

    def start(self) -> qutip.Qobj:
        return qutip.Qobj(self._equation.start_kets @ self._equation.start_kets.conj().T)

    def hamiltonian(self, values: Array, scale: float) -> qutip.Qobj:
        baths = CoupledBaths(self._equation, values)
        shift = sum(baths.shifts.values(), np.zeros_like(baths.basis))
        energy = self._equation.energy(values).toarray()
        return qutip.Qobj(scale * (energy + baths.basis @ shift @ baths.basis.conj().T))

    def jump_operators(self, values: Array, time: float) -> list[list[qutip.Qobj]]:
        baths = CoupledBaths(self._equation, values)
        root = math.sqrt(time) * baths.basis
        return [
            [qutip.Qobj(root @ jump @ baths.basis.conj().T) for jump in baths.operators(bath)] for bath in baths.jumps
        ]

    def collapse_operators(self, values: Array, time: float) -> list[qutip.Qobj]:
        return [
            qutip.Qobj(math.sqrt(time) * _amplitude(jump, values) * matrix.toarray())
            for jump in self._equation.local_jumps
            for matrix in jump.operators
        ]
