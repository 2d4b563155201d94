"""Exponential means of linear Langevin equations, for learning and refinement.

They are not linear in any finite state. So they are found for a whole protocol at once, and then put in their flows.
Each flow holds its mean over that mean's unit, or else a mark below 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.boundary import InitialState
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.control.exact.program import ExactProgram
from shortcut_train.physics.control.exact.states import Physics
from shortcut_train.physics.control.exact.tilts import LARGEST_EXPONENT
from shortcut_train.physics.control.goals.of_models import statistics_of
from shortcut_train.physics.control.spaces.base import ControlSpace
from shortcut_train.physics.numerics.flows import total_of
from shortcut_train.physics.numerics.stencil import Stencil
from shortcut_train.physics.numerics.tangents import SecondOrder, StepMaps, Tangents
from shortcut_train.physics.systems.phase_space.dynamics import Moments
from shortcut_train.physics.systems.phase_space.riccati import Kernel, Riccati

_DIVERGES = -1.0
_TOO_LARGE = -2.0
_ACCURACY = 1e-7  # of the logarithm, between some pieces of a ramp and twice as many
_LEARNING_ACCURACY = 1e-3
_MOST_PIECES = 64
# The commutator-free Magnus method of order 4 has two stretches in a piece, with these means of two Gauss points.
_GAUSS_POINTS = 0.5 + np.array([-1, 1]) / 12**0.5
_MAGNUS = 0.25 + np.array([[1, -1], [-1, 1]]) / 12**0.5


def check_finite(name: str, flow: float) -> None:
    """Raises an InputError if the `flow` of that exponential mean holds a mark."""
    if flow == _TOO_LARGE:
        raise InputError(
            f"quantities.{name} is too large to compute with for this protocol, since the work spreads over very many "
            "k_B T. Take an exp_work nearer to 0, or a slower protocol."
        )
    if flow < 0:
        raise InputError(
            f"quantities.{name} diverges for this protocol: in the tail of the work's distribution, exp(−sβW) grows "
            "faster than the probability falls. Take an exp_work nearer to 0, or change the stiffness more slowly."
        )


class _Stretches(NamedTuple):
    """The stretches of a batch of protocols in their order, each (stretches, batch, rows, rows).

    Each kernel is that of J − `shifts`, which leaves of the heat only what the energy does not account for.
    """

    kernels: Kernel
    shifts: Array
    steps: Array  # (stretches,): to which each belongs


class _ExponentialMean:
    """One quantity's. `arguments` are those of a batch of protocols, (batch, steps, p)."""

    def __init__(self, system: Physics, integrator: Integrator, start: Array, name: str) -> None:
        moments = integrator.dynamics.base
        assert isinstance(moments, Moments)
        self._system = system
        self._integrator = integrator
        self._moments = moments
        self._tally = statistics_of(system.goals).exponentials[name]
        self._unit = system.goals.quantities.total_unit(name)
        self._first, self._last = (-2 * self._tally.stored * system.energy_at(end) for end in system.model.points.ends)
        matrix = integrator.dynamics.decode(start)
        self._constant = moments.decode(moments.trace)  # wwᵀ of a state that has only w₀
        self._start = Kernel(matrix @ self._constant, matrix - np.outer(matrix[0], matrix[0]), 0 * matrix)
        self.flow = integrator.dynamics.flows.index(total_of(name))

    def _equation(self, points: Array, lengths: Array) -> Riccati:
        terms = self._moments.equations(points.reshape(-1, points.shape[-1]))
        taken = -self._tally.released  # the tally's factor on the heat that the system takes
        source = -2 * taken * terms.heat - taken**2 * terms.heat_noise
        parts = (terms.drift + taken * terms.heat_kicks, terms.diffusion, source)
        return Riccati(
            *(lengths[..., None, None] * part.reshape(*points.shape[:-1], *part.shape[1:]) for part in parts)
        )

    def _stretches(self, arguments: Array, pieces: int) -> _Stretches:
        points, lengths = self._integrator.steps.resolve_all(arguments)
        steps = np.arange(points.shape[1])
        if self._are_held(points):
            centres = points.swapaxes(0, 1)
            equation = self._equation(centres, lengths.T)
        else:
            ramps, lengths = self._integrator.parts.of_protocol(points, lengths)
            equation, centres = self._along_ramps(ramps.swapaxes(0, 1), lengths.T, pieces)
            steps = self._integrator.parts.step.repeat(2 * pieces)
        shifts = -2 * self._tally.released * self._system.energy_at(centres)
        return _Stretches(Kernel.solving(equation.about(shifts)), shifts, steps)

    def _are_held(self, points: Array) -> bool:
        return points.shape[-1] == len(self._system.model.points.initial)

    def _along_ramps(self, ramps: Array, lengths: Array, pieces: int) -> tuple[Riccati, Array]:
        """The equation of each stretch and the point that it stands for, from `ramps` (parts, batch, 2 p)."""
        first, last = np.split(ramps[:, None, None], 2, axis=-1)
        shares = (np.arange(pieces)[:, None] + _GAUSS_POINTS) / pieces
        points = first + shares[..., None, None] * (last - first)  # (parts, pieces, 2, batch, p)

        def mixed(values: Array) -> Array:
            return np.einsum("sg,kpg...->kps...", _MAGNUS, values).reshape(-1, *values.shape[3:])

        return Riccati(*map(mixed, self._equation(points, lengths[:, None, None] / pieces))), 2 * mixed(points)

    def _backwards(self, stretches: _Stretches) -> tuple[list[Array], list[Kernel]]:
        """J after each stretch; and the start's kernel and each stretch's, given all that follows."""
        later = [self._last + 0 * stretches.shifts[0]]
        kernels = []
        for index, shift in reversed(list(enumerate(stretches.shifts))):
            kernels.append(stretches.kernels.at(index).before(later[-1] - shift))
            later.append(kernels[-1].weight + shift)
        kernels.append(self._start.before(later.pop() - self._first))
        return later[::-1], kernels[::-1]

    def _of_start(self, kernel: Kernel) -> Array:
        exponents = -kernel.weight[..., 0, 0] / 2 - np.log(self._unit)
        marks = np.where(np.isnan(exponents), _DIVERGES, _TOO_LARGE)
        return np.where(exponents < LARGEST_EXPONENT, np.exp(exponents), marks)

    @np.errstate(all="ignore")
    def values(self, arguments: Array, pieces: int) -> Array:
        return self._of_start(self._backwards(self._stretches(arguments, pieces))[1][0])

    def converged(self, arguments: Array, accuracy: float = _ACCURACY) -> tuple[float, int]:
        """The value of one protocol (steps, p), and the pieces of a ramp that it needs."""
        pieces = 1
        value = self.values(arguments[None], pieces)[0]
        is_exact = self._are_held(self._integrator.steps.resolve_all(arguments)[0])
        while not is_exact and pieces < _MOST_PIECES:
            pieces *= 2
            coarser, value = value, self.values(arguments[None], pieces)[0]
            is_exact = abs(value - coarser) <= accuracy * abs(value)
        return float(value), pieces

    @np.errstate(all="ignore")
    def slopes(self, stencil: Stencil, pieces: int) -> Array:
        """(steps, p). A change of J at some time counts with ⟨wwᵀ⟩ of the weighted paths at that time."""
        steps = np.arange(len(stencil.arguments))
        stretches = self._stretches(stencil.places(steps).swapaxes(0, 1), pieces)
        centre = _Stretches(Kernel(*(part[:, :1] for part in stretches.kernels)), stretches.shifts[:, :1], steps)
        later, kernels = self._backwards(centre)
        moments = [self._constant]
        for kernel in kernels[:-1]:
            moments.append(kernel.map @ moments[-1] @ kernel.map.mT + kernel.covariance)
        earlier = stretches.kernels.before(np.array(later) - stretches.shifts).weight + stretches.shifts
        changes = np.zeros((len(steps), earlier.shape[1] - 1))
        np.add.at(changes, stretches.steps, -np.sum((earlier[:, 1:] - earlier[:, :1]) * moments[1:], axis=(2, 3)) / 2)
        slopes = self._of_start(kernels[0]) * stencil.derivatives(changes[..., None], steps)[0][..., 0]
        return np.nan_to_num(slopes, posinf=0, neginf=0)


class _FirstOrder(NamedTuple):
    """`Tangents` that have no second derivatives."""

    path: Array
    slopes: Array
    basis: None = None

    def end_slopes(self) -> Array:
        return self.slopes

    def expand(self, ends: Array) -> tuple[Array, Callable[[Array], SecondOrder]]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _WithExponentials(InitialState):
    system: Physics
    causal: ClassVar[bool] = False  # since the means are known only at the end

    @cached_property
    def _means(self) -> list[_ExponentialMean]:
        names = statistics_of(self.system.goals).exponentials
        return [_ExponentialMean(self.system, self.integrator, self.state, name) for name in names]

    @cached_property
    def _learning_pieces(self) -> int:
        return max(mean.converged(self.probe, _LEARNING_ACCURACY)[1] for mean in self._means)

    def _completed(self, end: Array, arguments: Array) -> Array:
        for mean in self._means:
            end[mean.flow] = mean.converged(arguments)[0]
        return end

    def ends(self, arguments: Array) -> Array:
        ends = super().ends(arguments)
        for mean in self._means:
            ends[:, mean.flow] = mean.values(arguments, self._learning_pieces)
        return ends

    def path(self, arguments: Array, *, checked: bool = False) -> Array:
        path = super().path(arguments)
        self._completed(path[-1], arguments)
        return path

    def end(self, arguments: Array, step_maps: StepMaps) -> Array:
        return self._completed(super().end(arguments, step_maps), arguments)

    def exact_end(self, arguments: Array) -> Array:
        return self._completed(super().exact_end(arguments), arguments)

    def tangents(self, stencil: Stencil, step_maps: StepMaps) -> Tangents:
        linear = super().tangents(stencil, step_maps)
        found = _FirstOrder(linear.path, linear.end_slopes())
        for mean in self._means:
            found.path[-1, mean.flow], pieces = mean.converged(stencil.arguments)
            found.slopes[..., mean.flow] = mean.slopes(stencil, pieces)
        return found


class ExponentialDiscretisation(Discretisation):
    def _use(self, integrator: Integrator, space: ControlSpace) -> None:
        super()._use(integrator, space)
        self.boundary = _WithExponentials(integrator, self.start, self.boundary.probe, self.system)


class FirstOrderProgram(ExactProgram):
    second_order = None
