"""A large problem written out for QuTiP. It shares the stated operators with the fast path, and no arithmetic."""

import operator
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import qutip
from scipy.integrate import DOP853
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.levels.replay.qutip_model import spectrum
from shortcut_train.physics.systems.quantum.large.model import LargeModel
from shortcut_train.physics.systems.quantum.replay import eigenbasis

_MOST_DIAGONALISED = 512
Rate = Callable[[Array], Array]


class LocalJump(NamedTuple):
    """Some jump operators that share a rate. `at` gives that rate and the energy that the bath gets, at a point."""

    operators: list[csr_array]
    at: Callable[[Array], tuple[float, float]]
    bath: int | None = None
    direction: int = 1


class Equation:
    """The `start` and any `target` are kets, (levels, rank). `values` are those of the controls, or a whole point."""

    def __init__(self, model: LargeModel, start: Array, target: Array | None) -> None:
        self.model = model
        self.problem = model.problem
        statement = model.statement
        self._controls = [list(self.problem.controls).index(name) for name in statement.control_operators]
        self.hamiltonians = [
            statement.fixed_hamiltonian,
            *statement.control_operators.values(),
            *(matrix for _, matrix in statement.terms),
        ]
        self.start_kets = self._steady_or(start, "initial")
        self.target_kets = None if target is None else self._steady_or(target, "final")

    def _steady_or(self, kets: Array, end: str) -> Array:
        """A Gibbs state is found again, unless that would take too long."""
        point = self.model.points.steady_ends.get(end)
        beta = None if point is None else self.model.baths.gibbs_beta(point)
        if point is None or not beta or self.model.levels > _MOST_DIAGONALISED:
            return kets
        energies, basis = eigenbasis(qutip.Qobj(beta * self.energy(point).toarray()))
        weights = np.exp(energies[0] - energies)
        kept = weights > 1e-16
        return basis.full()[:, kept] * np.sqrt(weights[kept] / weights.sum())

    def factors(self, values: Array) -> Array:
        """On the `hamiltonians`."""
        of_terms = [float(coefficient(values)) for coefficient, _ in self.model.statement.terms]
        return np.array([1.0, *values[self._controls], *of_terms])

    def energy(self, values: Array) -> csr_array:
        return csr_array(sum(map(operator.mul, self.factors(values), self.hamiltonians)))

    @cached_property
    def local_jumps(self) -> list[LocalJump]:
        statement = self.model.statement
        jumps = []
        for bath, operators in statement.jumps.items():
            adjoints = [csr_array(each.conj().T) for each in operators]
            for direction, each in ((1, operators), (-1, adjoints)):
                jumps.append(LocalJump(each, partial(self._of_a_bath, bath, direction), bath, direction))
        for number, operators in enumerate(statement.collapse):
            jumps.append(LocalJump(operators, partial(self._of_a_collapse_term, number)))
        return jumps

    def _of_a_bath(self, bath: int, direction: int, values: Array) -> tuple[float, float]:
        contact = self.model.baths.contacts[bath]
        given = direction * float(contact.gap(values))
        return spectrum(contact, values, given), given

    def _of_a_collapse_term(self, number: int, values: Array) -> tuple[float, float]:
        return float(self.model.baths.collapse_rates[number](values)), 0.0


def along(protocol: Protocol, rate_at: Callable[[Array], Rate], start: Array) -> Iterator[Array]:
    """The unknowns after each step. `rate_at` a point gives the function from those to their rate of change."""
    unknowns = start.astype(complex)
    for first, last, duration in zip(protocol.values, protocol.along(1), protocol.durations, strict=True):
        rate = _along_a_step(rate_at, first, last, duration)
        solver = DOP853(rate, 0.0, unknowns, 1.0, rtol=1e-11, atol=1e-13)
        while solver.status == "running":
            solver.step()
        unknowns = solver.y if solver.status == "finished" else np.nan * unknowns
        yield unknowns


def _along_a_step(
    rate_at: Callable[[Array], Rate], first: Array, last: Array, duration: float
) -> Callable[[float, Array], Array]:
    """The rate of change by the share of the step, at a share and for some unknowns."""
    held = rate_at(first) if np.array_equal(first, last) else None

    def rate(share: float, unknowns: Array) -> Array:
        now = held or rate_at(first + share * (last - first))
        return duration * now(unknowns)

    return rate
