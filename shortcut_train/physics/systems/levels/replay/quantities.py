"""The replay of a quantum or Markov problem's quantities, from QuTiP's jump operators and with SciPy's solvers.

Means, variances and exponential means of tallies come from full counting statistics, in which each jump's gain term has
its own weight. Each of them is followed by itself.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import qutip
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, gmres

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import run_replay
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of, uses
from shortcut_train.physics.control.goals.tallies import Tally
from shortcut_train.physics.control.scoring.comparison import Replay
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.levels.replay.qutip_model import QutipModel
from shortcut_train.physics.systems.levels.replay.ramps import as_real_matrices, polynomials, smooth_parts, solve_linear

Generator = Callable[[Array, float], Array]  # from a point and a time, to their product
Map = Callable[[Array], Array]
_ROUNDING = 1e-14
_MOST_GROWTH = 1e3  # of a tilted generator, from the middle of a piece of a ramp to its ends
_MOST_PIECES = 16
_TERMS = 12  # of the exponential's series, at a norm of ¼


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
    start = qutip.Qobj(usual.states[0])
    statistics = statistics_of(goals)
    counted = [*model.formulas.integrands, *statistics.means]
    if model.baths.has_forces and uses(goals, "control_work"):
        counted.append("control_work")
    if counted:
        totals |= _integrals(equation, goals, protocol, start, counted)
    if "control_work" in counted:  # so far, the work of the forces
        totals["control_work"] = usual.work - totals["control_work"]
    for name, tally in statistics.variances.items():
        variance = run_replay(problem, _Variance(equation, protocol, tally), start)
        totals[name] = max(variance, 0) * quantities.total_unit(name)
    for name, tally in statistics.exponentials.items():
        totals[name] = _exponential_mean(equation, protocol, tally, start)
    return quantities.from_totals(totals)


def _row(equation: QutipModel, operator: Array | None = None) -> Array:
    """Its product with a flattened state is the operator's mean, or else the trace."""
    operator = np.eye(equation.model.levels) if operator is None else operator
    size = np.abs(operator).max() or 1  # QuTiP would take small entries for 0
    return size * equation.flatten(qutip.Qobj(operator / size)).conj()


def _liouvillian(equation: QutipModel, values: Array, time: float) -> Array:
    return sum(equation.bath_generators(values, time)) + equation.coherent_part(values, time)


def _maps_of_step(generator: Generator, first: Array, last: Array, duration: float) -> list[Map]:
    if np.array_equal(first, last):
        return [expm(generator(first, duration)).dot]
    parts = smooth_parts(lambda values, time: (generator(values, time),), first, last, duration)
    return [partial(_across, series) for (series,) in parts]


def _maps(generator: Generator, protocol: Protocol) -> list[Map]:
    steps = zip(protocol.values, protocol.along(1), protocol.durations, strict=True)
    return [part for step in steps for part in _maps_of_step(generator, *step)]


def _through(maps: list[Map], *parts: Array) -> Array:
    """What the `maps` make of the vector that has these `parts`."""
    vector = np.concatenate(parts).astype(complex)
    for step in maps:
        vector = step(vector)
    return vector


def _integrals(
    equation: QutipModel, goals: ModelGoals, protocol: Protocol, start: qutip.Qobj, names: list[str]
) -> dict[str, float]:
    """The totals whose rates are linear in ρ. For the controls' work, it is that of the forces."""
    quantities = goals.quantities
    trace = _row(equation)
    means = statistics_of(goals).means
    units = np.array([quantities.total_unit(name) for name in names])

    def rate(name: str, values: Array, time: float) -> Array:
        if tally := means.get(name):
            return sum((tally.weights(jump) * trace @ gain for jump, gain in equation.gains(values, time)), 0 * trace)
        if integral := quantities.integrals.get(name):
            return time * integral.integrand(values) * _row(equation, integral.observable)
        return equation.baths(values, time)[1].sum(axis=0)

    def generator(values: Array, time: float) -> Array:
        rates = np.array([rate(name, values, time) for name in names]) / units[:, None]
        return np.pad(np.vstack([_liouvillian(equation, values, time), rates]), ((0, 0), (0, len(names))))

    end = _through(_maps(generator, protocol), equation.flatten(start), 0 * units)
    return dict(zip(names, (end[len(trace) :].real * units).tolist(), strict=True))


class _Variance:
    """The unknowns are ρ, the first moment y of the sum of the jumps' weights, and the second moment of that sum."""

    def __init__(self, equation: QutipModel, protocol: Protocol, tally: Tally) -> None:
        self._equation = equation
        self._protocol = protocol
        self._tally = tally
        self._trace = _row(equation)
        self._size = len(self._trace)
        self._maps = _maps(self._generator, protocol)

    def _generator(self, values: Array, time: float) -> Array:
        size = self._size
        matrix = np.zeros((2 * size + 1,) * 2, dtype=complex)
        matrix[:-1, :-1] = np.kron(np.eye(2), _liouvillian(self._equation, values, time))
        for jump, gain in self._equation.gains(values, time):
            weight = self._tally.weights(jump)
            matrix[size:-1, :size] += weight * gain
            matrix[-1, :-1] += np.kron([weight**2, 2 * weight], self._trace @ gain)
        return matrix

    def _run(self, state: Array, first: Array) -> tuple[Array, Array, float]:
        """From ρ and y, to all three unknowns."""
        end = _through(self._maps, state, first, np.zeros(1))
        return end[: self._size], end[self._size : -1], float(end[-1].real)

    def between_two_ends(self, start: qutip.Qobj) -> float:
        """The tally also has the energy at the end, less that at the start."""
        equation = self._equation
        before, after = (equation.traceless(at, self._tally.stored) for at in self._protocol.outside(equation.problem))
        state, first, second = self._run(
            equation.flatten(start), -equation.flatten(before @ start + start @ before) / 2
        )
        energy = _row(equation, after.full())
        square = _row(equation, (after @ after).full())
        whole = second + (before @ before @ start).tr() + 2 * energy @ first + square @ state
        return float((whole - (self._trace @ first + energy @ state) ** 2).real)

    def of_a_cycle(self, start: qutip.Qobj) -> float:
        """The second derivative of the logarithm of the tilted period's leading eigenvalue, by perturbation theory."""
        state = self._equation.flatten(start)
        gained = self._run(state, 0 * state)[1]
        mean = (self._trace @ gained).real

        def settling(first: Array) -> Array:
            return first - self._run(0 * state, first)[1] + (self._trace @ first) * state

        operator = LinearOperator((self._size,) * 2, settling, dtype=complex)
        first = gmres(operator, gained - mean * state, rtol=1e-11, atol=1e-13, restart=self._size, maxiter=1)[0]
        return float(self._run(state, first)[2] - mean**2)


@np.errstate(over="ignore", invalid="ignore")  # an overflow shows as a disagreement
def _exponential_mean(equation: QutipModel, protocol: Protocol, tally: Tally, start: qutip.Qobj) -> float:
    """The tilted state is kept between factors of exp(H × a constant), so that it is about as large as a state."""
    trace = _row(equation)
    beta = equation.model.beta_scale
    initial, final = protocol.outside(equation.problem)

    def weighting(values: Array, factor: float) -> Array:
        return equation.sandwich(expm(factor / (2 * beta) * equation.traceless(values, beta).full()))

    offsets = [equation.hamiltonian(at, beta).tr().real / (beta * equation.model.levels) for at in (initial, final)]
    exponent = tally.stored * (offsets[1] - offsets[0])
    state = weighting(initial, -tally.stored) @ equation.flatten(start)
    steps = zip(protocol.values, protocol.along(1), protocol.durations, strict=True)
    for first, last, duration in (piece for step in steps for piece in _pieces(equation, tally, *step)):
        basis, factors = _frame(equation, tally, (first + last) / 2)
        turn = equation.sandwich(basis.conj().T)
        generator = partial(_tilted_generator, equation, tally, basis, factors)
        state = factors * (turn @ state)
        size = np.abs(state).max()
        exponent += np.log(size)
        if np.array_equal(first, last):
            state = _exponential_by_products(generator(first, duration)) @ (state / size)
        else:
            state = _through(_maps_of_step(generator, first, last, duration), state / size)
        state = turn.conj().T @ (state / factors)
    return float(np.exp(exponent) * (trace @ weighting(final, tally.stored) @ state).real)


def _frame(equation: QutipModel, tally: Tally, values: Array) -> tuple[Array, Array]:
    """The eigenbasis of H, and the factors that make a tilted state in it about as large as a state."""
    beta = equation.model.beta_scale
    energies, basis = np.linalg.eigh(equation.traceless(values, beta).full())
    return basis, equation.sandwich(np.diag(np.exp(tally.released / (2 * beta) * energies))).diagonal()


def _pieces(
    equation: QutipModel, tally: Tally, first: Array, last: Array, duration: float
) -> list[tuple[Array, Array, float]]:
    """Of a step, each so short that the `_frame` of its middle suits all of it.

    Away from there, the generator has terms that cancel, and that grow as the square of the distance.
    """
    if np.array_equal(first, last):
        return [(first, last, duration)]
    middle = (first + last) / 2
    generator = partial(_tilted_generator, equation, tally, *_frame(equation, tally, middle))
    usual, *at_the_ends = (np.abs(generator(values, duration)).max() for values in (middle, first, last))
    count = int(np.fmin(1 + np.sqrt(max(at_the_ends) / (_MOST_GROWTH * (1 + usual))), _MOST_PIECES))
    return [(start, end, duration / count) for start, end in pairwise(np.linspace(first, last, count + 1))]


def _tilted_generator(
    equation: QutipModel, tally: Tally, basis: Array, factors: Array, values: Array, time: float
) -> Array:
    """For a state that is written in that `basis`, with these `factors` on its entries.

    Its terms span many decades. They are added in the eigenbasis of H, where rounding can be told from a small term.
    """
    own = np.linalg.eigh(equation.traceless(values, equation.model.beta_scale).full())[1]
    turn = equation.sandwich(own.conj().T)

    def turned(matrix: Array, rounding: Array) -> Array:
        matrix = turn @ matrix @ turn.conj().T
        return np.where(np.abs(matrix) > rounding, matrix, 0)

    plain = _liouvillian(equation, values, time)
    losses = plain
    tilted = np.zeros_like(plain, dtype=complex)
    for jump, gain in equation.gains(values, time):
        losses = losses - gain
        tilted += np.exp(tally.weights(jump)) * turned(gain, _ROUNDING * np.abs(gain).max())
    tilted += turned(losses, _ROUNDING * np.abs(plain).max() * (1 - np.eye(len(plain))))
    onwards = equation.sandwich(basis.conj().T @ own)
    return factors[:, None] * (onwards @ tilted @ onwards.conj().T) / factors


def _exponential_by_products(generator: Array) -> Array:
    """Taylor's series and squarings. SciPy's `expm` solves a linear system, which swamps the smallest entries."""
    identity = np.eye(len(generator))
    halvings = np.frexp(max(4 * np.abs(generator).sum(axis=0).max(), len(generator)))[1]
    whole = identity
    for order in range(_TERMS, 0, -1):
        whole = identity + generator / (order * 2.0**halvings) @ whole
    for _ in range(halvings):
        whole = whole @ whole
    return whole


def _across(series: Array, vector: Array) -> Array:
    """One smooth part of a ramp, whose generator has this Chebyshev `series`."""
    if not (np.iscomplex(series).any() or np.iscomplex(vector).any()):
        return _solved(series.real, vector.real).astype(complex)
    real, imaginary = np.split(_solved(as_real_matrices(series), np.append(vector.real, vector.imag)), 2)
    return real + 1j * imaginary


def _solved(series: Array, vector: Array) -> Array:
    flat = series.reshape(len(series), -1)
    return solve_linear(lambda share: (polynomials(len(flat), share) @ flat).reshape(series.shape[1:]), vector)
