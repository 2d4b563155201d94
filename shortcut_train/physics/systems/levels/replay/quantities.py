"""The replay of a quantum or Markov problem's quantities, from QuTiP's jump operators and with SciPy's solvers.

The variance of the work comes from full counting statistics: each jump's gain term is weighted with the energy w that
it gives to its bath. The unknowns are ρ, the first moment y₁ of Σw, and then Tr y₂ and each total.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import qutip
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, gmres

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import run_replay
from shortcut_train.physics.control.goals.of_models import ModelGoals, uses
from shortcut_train.physics.control.scoring.comparison import Replay
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.levels.replay.qutip_model import QutipModel
from shortcut_train.physics.systems.levels.replay.ramps import as_real_matrices, polynomials, smooth_parts, solve_linear


def replayed_quantities(equation: QutipModel, goals: ModelGoals, protocol: Protocol, usual: Replay) -> dict[str, float]:
    """`protocol` is `clocked`, and `usual` is its replay."""
    model = equation.model
    problem = model.problem
    quantities = goals.quantities
    totals = {"entropy_production": usual.entropy_production, "work": usual.work, "heat": float(usual.heats.sum())}
    totals |= dict(zip(model.baths.heat_names, usual.heats.tolist(), strict=True))
    totals |= {
        name: float(np.trace(observable @ usual.states[-1]).real) for name, observable in quantities.finals.items()
    }
    totals["duration"] = problem.duration_for(protocol.duration)
    totals["control_work"] = usual.work
    if model.baths.has_collapse:
        ends = zip(protocol.first_and_last_jump(problem), usual.states[[0, -1]], strict=True)
        before, after = (np.trace(equation.hamiltonian(at, model.beta_scale).full() @ state).real for at, state in ends)
        totals["heat"] = (after - before) / model.beta_scale - usual.work
    counted = [*model.formulas.integrands, *quantities.counts]
    if model.baths.has_forces and uses(goals, "control_work"):
        counted.append("control_work")
    if counted or uses(goals, "work_variance"):
        totals |= _Counter(equation, goals, protocol, counted).totals(qutip.Qobj(usual.states[0]))
    if "control_work" in counted:  # so far, the work of the forces
        totals["control_work"] = usual.work - totals["control_work"]
    return quantities.from_totals(totals)


class _Counter:
    def __init__(self, equation: QutipModel, goals: ModelGoals, protocol: Protocol, counted: list[str]) -> None:
        self._equation = equation
        self._quantities = goals.quantities
        self._protocol = protocol
        self._counted = counted
        self._trace = self._row(np.eye(equation.model.levels))
        self._size = len(self._trace)
        self._blocks = 1 + uses(goals, "work_variance")
        self._units = np.array([goals.quantities.total_unit(name) for name in counted])
        self._maps: list[Callable[[Array], Array]] = []
        for first, last, duration in zip(protocol.values, protocol.along(1), protocol.durations, strict=True):
            if np.array_equal(first, last):
                self._maps.append(expm(self._generator(first, duration)[0]).dot)
            else:
                self._maps += [
                    partial(_across, series) for (series,) in smooth_parts(self._generator, first, last, duration)
                ]

    def _row(self, operator: Array) -> Array:
        """Its product with a flattened state is the operator's mean."""
        size = np.abs(operator).max() or 1  # QuTiP would take small entries for 0
        return size * self._equation.flatten(qutip.Qobj(operator / size)).conj()

    def _rate(self, name: str, values: Array, time: float) -> Array:
        equation = self._equation
        quantities = self._quantities
        if name in quantities.counts:
            return equation.current(values, time, quantities.counts[name])
        if name in quantities.integrals:
            integral = quantities.integrals[name]
            return (
                time
                * integral.integrand(values)
                * (self._trace if integral.observable is None else self._row(integral.observable))
            )
        return equation.baths(values, time)[1].sum(axis=0)

    def _generator(self, values: Array, time: float) -> tuple[Array]:
        equation = self._equation
        size = self._size
        end = self._blocks * self._size
        matrix = np.zeros((end + 1 + len(self._counted),) * 2, dtype=complex)
        liouvillian = sum(equation.bath_generators(values, time)) + equation.coherent_part(values, time)
        matrix[:end, :end] = np.kron(np.eye(self._blocks), liouvillian)
        for given, gain in equation.gains(values, time) if self._blocks > 1 else ():
            matrix[size:end, :size] += given * gain
            matrix[end, :end] += np.kron([given**2, 2 * given], self._trace @ gain)
        for row, name, unit in zip(matrix[end + 1 :], self._counted, self._units, strict=True):
            row[:size] = self._rate(name, values, time) / unit
        return (matrix,)

    def _run(self, state: Array, first: Array) -> tuple[Array, Array, Array]:
        """From ρ and y₁, to ρ, y₁ and the rest."""
        vector = np.append([state, first][: self._blocks], np.zeros(1 + len(self._counted))).astype(complex)
        for step in self._maps:
            vector = step(vector)
        state, first, rest = np.split(vector, [self._size, self._blocks * self._size])
        return state, first, rest.real

    def totals(self, start: qutip.Qobj) -> dict[str, float]:
        model = self._equation.model
        if self._blocks == 1:
            state = self._equation.flatten(start)
            rest = self._run(state, state)[2]
            variance = {}
        else:
            rest, scaled = run_replay(model.problem, self, start)
            variance = {"work_variance": max(scaled, 0) / model.beta_scale**2}
        return dict(zip(self._counted, (rest[1:] * self._units).tolist(), strict=True)) | variance

    def between_two_ends(self, start: qutip.Qobj) -> tuple[Array, float]:
        """βW is βH at the end, less βH at the start, plus Σw."""
        equation = self._equation
        model = self._equation.model
        before, after = (equation.traceless(at, model.beta_scale) for at in self._protocol.outside(model.problem))
        state, first, rest = self._run(equation.flatten(start), -equation.flatten(before @ start))
        energy = self._row(after.full())
        square = self._row((after @ after).full())
        second = rest[0] + (before @ before @ start).tr() + 2 * energy @ first + square @ state
        return rest, float((second - (self._trace @ first + energy @ state) ** 2).real)

    def of_a_cycle(self, start: qutip.Qobj) -> tuple[Array, float]:
        """The second derivative of the logarithm of the tilted period's leading eigenvalue, by perturbation theory."""
        state = self._equation.flatten(start)
        gained = self._run(state, 0 * state)[1]
        mean = (self._trace @ gained).real

        def settling(first: Array) -> Array:
            return first - self._run(0 * state, first)[1] + (self._trace @ first) * state

        operator = LinearOperator((self._size,) * 2, settling, dtype=complex)
        first = gmres(operator, gained - mean * state, rtol=1e-11, atol=1e-13, restart=self._size, maxiter=1)[0]
        rest = self._run(state, first)[2]
        return rest, float(rest[0] - mean**2)


def _across(series: Array, vector: Array) -> Array:
    """One smooth part of a ramp, whose generator has this Chebyshev `series`."""
    if not (np.iscomplex(series).any() or np.iscomplex(vector).any()):
        return _solved(series.real, vector.real).astype(complex)
    real, imaginary = np.split(_solved(as_real_matrices(series), np.append(vector.real, vector.imag)), 2)
    return real + 1j * imaginary


def _solved(series: Array, vector: Array) -> Array:
    flat = series.reshape(len(series), -1)
    return solve_linear(lambda share: (polynomials(len(flat), share) @ flat).reshape(series.shape[1:]), vector)
