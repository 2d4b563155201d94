"""A protocol as the arguments of `qutip.mesolve`. They can be pickled, so there is no lambda among them."""

import bisect
import typing
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.protocol import Protocol


class Operators(typing.Protocol):
    """What is needed of a `QutipModel`."""

    def start(self) -> qutip.Qobj: ...

    def hamiltonian(self, values: Array, scale: float) -> qutip.Qobj: ...

    def jump_operators(self, values: Array, time: float) -> list[list[qutip.Qobj]]: ...

    def collapse_operators(self, values: Array, time: float) -> list[qutip.Qobj]: ...


class _Operators:
    """The Hamiltonian at a time, followed by the jump operators."""

    def __init__(self, equation: Operators, protocol: Protocol, dims: tuple[int, ...] | None) -> None:
        self._equation = equation
        self._protocol = protocol
        self._dims = dims
        self._changes = protocol.along(1) - protocol.values  # within each step
        self._switches = protocol.times[1:-1].tolist()
        self._last: tuple[bytes, list[qutip.Qobj]] = b"", []
        # On a ramp, gaps that are equal at some special place must not set the count. So no simple share is taken.
        samples = np.unique(np.vstack([protocol.along(0.382), protocol.along(0.707)]), axis=0)
        self.count = max(len(self._at(values)) for values in samples)

    def shaped(self, operator: qutip.Qobj) -> qutip.Qobj:
        return qutip.Qobj(operator.data, dims=[list(self._dims)] * 2) if self._dims else operator

    def _at(self, values: Array) -> list[qutip.Qobj]:
        jumps = [jump for bath in self._equation.jump_operators(values, 1.0) for jump in bath]
        jumps += self._equation.collapse_operators(values, 1.0)
        # Should there be more than were counted, the surplus is the weakest: rounding errors.
        return [self._equation.hamiltonian(values, 1.0), *sorted(jumps, key=lambda jump: -jump.norm("max"))]

    def __call__(self, t: float) -> list[qutip.Qobj]:
        protocol = self._protocol
        step = bisect.bisect_right(self._switches, t)
        share = (t - protocol.times[step]) / (protocol.times[step + 1] - protocol.times[step])
        values = protocol.values[step] + share * self._changes[step]
        if self._last[0] != values.tobytes():
            operators = self._at(values)
            operators += [qutip.qzero_like(operators[0])] * (self.count - len(operators))
            self._last = values.tobytes(), [self.shaped(operator.to("dense")) for operator in operators]
        return self._last[1]


@dataclass(eq=False)
class _Operator:
    operators: _Operators
    index: int

    def __call__(self, t: float) -> qutip.Qobj:
        return self.operators(t)[self.index]


def mesolve_arguments(equation: Operators, protocol: Protocol, dims: tuple[int, ...] | None) -> dict[str, Any]:
    operators = _Operators(equation, protocol, dims)
    system, *jumps = (qutip.QobjEvo(_Operator(operators, index)) for index in range(operators.count))
    # Tight, because the integrator loses digits at each jump of the controls. But operators that change all the time
    # are dear to build.
    are_reused = np.array_equal(protocol.values, protocol.along(1))
    accuracy = {"atol": 1e-14, "rtol": 1e-12} if are_reused else {"atol": 1e-12, "rtol": 1e-10}
    return {
        "H": system,
        "rho0": operators.shaped(equation.start()),
        "tlist": protocol.times.copy(),
        "c_ops": jumps,
        "options": accuracy | {"nsteps": 10**7, "max_step": protocol.durations.min()},
    }
