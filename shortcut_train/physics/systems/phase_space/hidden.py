"""The replay of linear equations under feedback: each trajectory is a point in phase space.

The point after a step is drawn from its exact distribution, so no time step biases it. For the oscillator the points
sample the Wigner function. As in equations.py, the coefficients are differences of the user's own formulas, a state is
w = (1, (z − centre) / scales), and a form F stands for w·Fw.
"""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.hidden import Trajectories, solved
from shortcut_train.physics.control.feedback.plant import Draws, Totals
from shortcut_train.physics.control.goals.of_models import HEAT_MEASUREMENT, ModelGoals
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, HEAT
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.oscillator.model import OscillatorModel
from shortcut_train.physics.systems.phase_space.linear import Gaussian
from shortcut_train.physics.systems.phase_space.model import PhaseSpaceModel


class _Equation(NamedTuple):
    """dw = `drift` w dt + noise, for each episode."""

    drift: Array  # (episodes, rows, rows)
    diffusion: Array  # (episodes, rows): the diagonal
    heats: list[Array]  # the form of each bath's heat current


class _HiddenPoints(Trajectories):
    model: PhaseSpaceModel

    def __init__(self, goals: ModelGoals, reference: Gaussian) -> None:
        super().__init__(goals)
        self._reference = reference
        self._scales = np.linalg.norm(reference.root, axis=1)
        self._rows = 1 + len(self._scales)
        self._axes = np.eye(self._rows)
        self.effort = 12 + self._rows**6 / 600

    @abstractmethod
    def _equation(self, points: Array) -> _Equation: ...

    @abstractmethod
    def _energy_form(self, points: Array) -> Array: ...

    @abstractmethod
    def _gibbs(self, point: Array) -> tuple[Array, Array] | None:
        """The mean and the covariance of the steady state, if that is a Gibbs state."""

    def _values(self, formula: Expression, offsets: Array, points: Array) -> Array:
        """At `offsets` (..., variables) from the centre, in units of the scales. The `points` broadcast with them."""
        scope = self.problem.scope
        variables = (self._reference.mean + self._scales * offsets) / np.moveaxis(self.model.masses_at(points), 0, -1)
        names = (
            scope.constants
            | scope.named(points)
            | dict(zip(self.model.variables, np.moveaxis(variables, -1, 0), strict=True))
        )
        return np.broadcast_to(formula.formula(names), variables.shape[:-1])

    def _form(self, formula: Expression, points: Array) -> Array:
        steps = self._axes[:, 1:]
        values = self._values(formula, steps[:, None] + steps, points[:, None, None])
        form = (values - values[:, :1] - values[:, :, :1] + values[:, :1, :1]) / 2
        form[:, 0] = form[:, :, 0] = (values[:, 0] - values[:, :1, 0] - form.diagonal(axis1=1, axis2=2)) / 2
        form[:, 0, 0] = values[:, 0, 0]
        return form

    def _slopes(self, formula: Expression, points: Array) -> Array:
        """(episodes, rows), of a linear formula."""
        return self._form(formula, points)[:, 0] * (2 - self._axes[0])

    def _drawn(self, means: Array, covariances: Array, draws: Draws) -> Array:
        variances, axes = np.linalg.eigh(covariances)
        kicks = np.sqrt(variances.clip(0)) * draws.normal(*means.shape)
        return np.column_stack([np.ones(len(means)), means + np.matvec(axes, kicks)])

    def start(self, episodes: int, draws: Draws) -> Array:
        if self.problem.steady_start:
            mean, covariance = self._gibbs(self.model.points.initial) or self._steady(self.model.points.initial)
        else:
            given = self.model.stated_gaussian or self._reference
            root = given.root / self._scales[:, None]
            mean, covariance = (given.mean - self._reference.mean) / self._scales, root @ root.T
        return self._drawn(np.tile(mean, (episodes, 1)), covariance, draws)

    def _steady(self, point: Array) -> tuple[Array, Array]:
        drift, diffusion, _ = self._equation(point[None])
        matrix = drift[0, 1:, 1:]
        covariance = scipy.linalg.solve_continuous_lyapunov(matrix, -np.diag(diffusion[0, 1:]))
        return np.linalg.solve(matrix, -drift[0, 1:, 0]), covariance

    def energy(self, state: Array, points: Array) -> Array:
        return np.vecdot(state, np.matvec(self._energy_form(points), state))

    def mean(self, state: Array, observable: Any, points: Array) -> Array:
        return self._values(observable, state[:, 1:], points)

    def advanced(self, state: Array, points: Array, step: int, draws: Draws, all_books: bool) -> tuple[Array, Totals]:
        baths = self.model.baths
        episodes = len(state)
        drift, diffusion, heats = self._equation(points)
        generators = np.einsum("nac,bd->nabcd", drift, self._axes) + np.einsum("ac,nbd->nabcd", self._axes, drift)
        generators[..., 0, 0] += diffusion[:, :, None] * self._axes

        nothing = np.zeros_like(drift)
        flows = (
            _column(contact.beta(points))[..., None] * heat for contact, heat in zip(baths.contacts, heats, strict=True)
        )
        forms = {HEAT: sum(heats, nothing), ENTROPY_FLOW: sum(flows, nothing)} | dict(
            zip(baths.heat_names, heats, strict=True)
        )
        for name, (factor, observable) in self.integrands(points).items():
            form = _outer(self._axes[:1], self._axes[:1]) if observable is None else self._form(observable, points)
            forms[name] = factor[:, None, None] * form

        rates = {name: form.reshape(episodes, -1) for name, form in forms.items()}
        start = _outer(state, state).reshape(episodes, -1)
        end, totals = solved(generators.reshape(episodes, self._rows**2, -1), rates, start, self.schedule.interval)
        moments = end.reshape(drift.shape)
        means = moments[:, 0, 1:]
        return self._drawn(means, moments[:, 1:, 1:] - _outer(means, means), draws), totals


class HiddenLangevin(_HiddenPoints):
    model: LangevinModel

    def _energy_form(self, points: Array) -> Array:
        form = self._form(self.model.energy, points)
        for axis in self.model.axes:
            if axis.mass and axis.momentum:
                form[:, 1 + axis.momentum, 1 + axis.momentum] = self._scales[axis.momentum] ** 2 / (
                    2 * axis.mass(points)
                )
        return form

    def _gibbs(self, point: Array) -> tuple[Array, Array] | None:
        beta = self.model.baths.gibbs_beta(point)
        if not beta or any(self._slopes(axis.force, point[None]).any() for axis in self.model.axes):
            return None
        energy = self._energy_form(point[None])[0]
        return np.linalg.solve(energy[1:, 1:], -energy[1:, 0]), np.linalg.inv(2 * beta * energy[1:, 1:])

    def _equation(self, points: Array) -> _Equation:
        potential = self._form(self.model.energy, points)
        scales = np.append(1, self._scales)
        one = _outer(self._axes[:1], self._axes[:1])
        drift = np.zeros_like(potential)
        diffusion = np.zeros(potential.shape[:2])
        heats = []
        for x, axis in enumerate(self.model.axes, start=1):
            force = -2 * potential[:, x] / scales[x] + (self._slopes(axis.force, points) if axis.force.given else 0)
            friction = _column(axis.friction(points))
            temperature = 1 / _column(axis.beta(points))
            if axis.mass and axis.momentum:
                p = 1 + axis.momentum
                mass = _column(axis.mass(points))
                drift[:, x] = velocity = self._axes[p] * scales[p] / mass
                drift[:, p] = force - friction * velocity
                diffusion[:, p, None] = 2 * friction * temperature
                heat = friction[..., None] * ((temperature / mass)[..., None] * one - _outer(velocity, velocity))
            else:
                drift[:, x] = velocity = force / friction
                diffusion[:, x, None] = 2 * temperature / friction
                heat = -_outer(force, velocity) - (temperature * velocity[:, x, None] / scales[x])[..., None] * one
            heats.append(np.broadcast_to(heat, drift.shape))
        return _Equation(drift / scales[:, None], diffusion / scales**2, heats)


class HiddenOscillator(_HiddenPoints):
    model: OscillatorModel

    def _frequencies(self, points: Array) -> Array:
        return np.broadcast_to(self.model.omega(points), len(points))

    def _energy_form(self, points: Array) -> Array:
        omega = self._frequencies(points)
        diagonal = np.column_stack([0 * omega, (omega * self._scales[0]) ** 2, self._scales[1] ** 2 + 0 * omega]) / 2
        return diagonal[:, :, None] * self._axes

    def _thermal(self, points: Array, beta: Array | float) -> Array:
        """(episodes, 3): 0, and then ⟨q²⟩ and ⟨p²⟩ over their scales."""
        omega = self._frequencies(points)
        quanta = 0.5 + np.exp(-beta * omega) / -np.expm1(-beta * omega)
        return np.column_stack([0 * omega, quanta / omega, quanta * omega]) / np.append(1, self._scales**2)

    def _gibbs(self, point: Array) -> tuple[Array, Array] | None:
        beta = self.problem.beta if self.model.baths.closed else self.model.baths.gibbs_beta(point)
        return None if beta is None else (np.zeros(2), np.diag(self._thermal(point[None], beta)[0, 1:]))

    def _equation(self, points: Array) -> _Equation:
        energy = self._energy_form(points)
        drift = np.zeros_like(energy)
        drift[:, 1, 2] = ratio = self._scales[1] / self._scales[0]
        drift[:, 2, 1] = -(self._frequencies(points) ** 2) / ratio
        diffusion = np.zeros(energy.shape[:2])
        heats = []
        for contact in self.model.baths.contacts:
            rate = _column(contact.rate(points))
            thermal = self._thermal(points, contact.beta(points))
            drift -= rate[..., None] / 2 * np.diag([0, 1, 1])
            diffusion += rate * thermal
            heat = -energy
            heat[:, 0, 0] = np.vecdot(energy.diagonal(axis1=1, axis2=2), thermal)
            heats.append(rate[..., None] * heat)
        return _Equation(drift, diffusion, heats)

    def measured(
        self, state: Array, number: int, points: Array, draws: Draws, all_books: bool
    ) -> tuple[Array, Array, Totals]:
        """A reading of aq + bp kicks (q, p) along (b, −a), with the spread 1/2σ."""
        _, readings, _ = super().measured(state, number, points, draws, all_books)
        a, b = (self._slopes(self.model.observables.measured[number], points)[:, 1:] / self._scales).T
        kicks = draws.normal(len(state)) / (2 * self.schedule.noise(number, points))
        after = state + np.column_stack([0 * kicks, b * kicks / self._scales[0], -a * kicks / self._scales[1]])
        return after, readings, {HEAT_MEASUREMENT: self.energy(after, points) - self.energy(state, points)}


def _column(values: Array | float) -> Array:
    return np.reshape(values, (-1, 1))


def _outer(first: Array, second: Array) -> Array:
    return first[:, :, None] * second[:, None]
