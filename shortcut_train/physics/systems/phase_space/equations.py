"""The equations of the moments once more, for the replay. They use neither SymPy nor the fast path's matrices.

The coefficients are differences of the user's own formulas, which are exact for a polynomial of degree 2. Everything is
in w = (1, (z − centre) / scales), and a form F stands for w·Fw.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.oscillator.model import OscillatorModel
from shortcut_train.physics.systems.phase_space.linear import Gaussian
from shortcut_train.physics.systems.phase_space.model import PhaseSpaceModel


class Terms(NamedTuple):
    """Of dw = `drift` w dt + noise."""

    drift: Array
    diffusion: Array  # the diagonal
    heats: list[Array]  # the form of each bath's heat current
    force_power: Array
    heat_slopes: Array | None = None  # each row is the heat of a classical bath's kick to that entry, over its size
    stored: Sequence[Array] = ()  # if given, each bath's heat also has the change of the mean of its form here


class Equations(ABC):
    stiff = False  # whether the rates are too far apart for SciPy's matrix exponential

    def __init__(self, model: PhaseSpaceModel, reference: Gaussian) -> None:
        self.model = model
        self.problem = model.problem
        self.scales = np.linalg.norm(reference.root, axis=1)
        self.rows = 1 + len(self.scales)
        self._axes = np.eye(self.rows)
        self._one = np.outer(self._axes[0], self._axes[0])
        steps = np.vstack([np.zeros(len(self.scales)), np.diag(self.scales)])
        self._places = reference.mean + steps[:, None] + steps  # (rows, rows, variables)

    def form(self, formula: Expression, point: Array) -> Array:
        scope = self.problem.scope
        places = self._places / self.model.masses_at(point)
        names = {"pi": math.pi, **scope.parameters, **dict(zip(scope.controls, point, strict=False))}
        names |= scope.times(point) | dict(zip(self.model.variables, np.moveaxis(places, -1, 0), strict=True))
        values = np.broadcast_to(formula.formula(names), (self.rows, self.rows))
        form = (values - values[0] - values[:, :1] + values[0, 0]) / 2
        form[0] = form[:, 0] = (values[0] - values[0, 0] - form.diagonal()) / 2
        form[0, 0] = values[0, 0]
        return form

    @abstractmethod
    def energy(self, point: Array) -> Array: ...

    @abstractmethod
    def terms(self, point: Array) -> Terms: ...

    def held_terms(self, point: Array) -> Terms:
        """The terms for a step in which the controls do not change."""
        return self.terms(point)

    @abstractmethod
    def gibbs(self, point: Array) -> Array | None:
        """⟨wwᵀ⟩ in the steady state, if that is a Gibbs state."""

    def entropy(self, moments: Array) -> float:
        return float(np.linalg.slogdet(moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]))[1] / 2)

    def _squares(self, coefficients: Array) -> Array:
        """The form of Σ c_i z_i², for variables whose centre is 0."""
        return np.diag(np.append(0, coefficients * self.scales**2))


class LangevinEquations(Equations):
    model: LangevinModel

    def energy(self, point: Array) -> Array:
        is_momentum = np.arange(len(self.scales)) >= len(self.model.axes)
        return self.form(self.model.energy, point) + self._squares(is_momentum / (2 * self.model.masses_at(point)))

    def _force(self, index: int, point: Array) -> Array:
        force = self.model.axes[index].force
        return self.form(force, point)[0] * (2 - self._axes[0]) if force.given else np.zeros(self.rows)

    def terms(self, point: Array) -> Terms:
        potential = self.form(self.model.energy, point)
        scales = np.append(1, self.scales)
        drift = 0 * self._one
        diffusion = np.zeros(self.rows)
        heats = []
        slopes = 0 * self._one
        power = 0 * self._one
        for x, axis in enumerate(self.model.axes, start=1):
            pushed = self._force(x - 1, point)
            friction = axis.friction(point)
            temperature = 1 / axis.beta(point)
            total = pushed - 2 * potential[x] / scales[x]
            if axis.mass and axis.momentum:
                p = 1 + axis.momentum
                mass = axis.mass(point)
                velocity = self._axes[p] * scales[p] / mass
                drift[p] = total - friction * velocity
                diffusion[p] = 2 * friction * temperature
                heats.append(friction * (temperature / mass * self._one - np.outer(velocity, velocity)))
                slopes[p] = velocity
            else:
                velocity = total / friction
                diffusion[x] = 2 * temperature / friction
                heats.append(-np.outer(total, velocity) - temperature / friction * total[x] / scales[x] * self._one)
                slopes[x] = -total
            drift[x] = velocity
            power = power + np.outer(pushed, velocity) + diffusion[x] / 2 * pushed[x] / scales[x] * self._one
        return Terms(drift / scales[:, None], diffusion / scales**2, heats, power, slopes * scales[:, None])

    def gibbs(self, point: Array) -> Array | None:
        beta = self.model.baths.gibbs_beta(point)
        if beta is None or any(self._force(index, point).any() for index in range(len(self.model.axes))):
            return None
        energy = self.energy(point)
        moments = 0 * self._one
        first = np.append(1, np.linalg.solve(energy[1:, 1:], -energy[1:, 0]))
        moments[1:, 1:] = np.linalg.inv(2 * beta * energy[1:, 1:])
        return moments + np.outer(first, first)


class StiffLangevinEquations(LangevinEquations):
    """A light mass takes the heat ΔK − ∫⟨Fv⟩dt, which unlike its heat current is no difference of huge terms."""

    stiff = True

    def held_terms(self, point: Array) -> Terms:
        terms = self.terms(point)
        potential = self.form(self.model.energy, point)
        currents = list(terms.heats)
        kinetic = [0 * self._one for _ in currents]
        for index, axis in enumerate(self.model.axes):
            if axis.mass and axis.momentum:
                momentum = self._axes[1 + axis.momentum] * self.scales[axis.momentum]
                velocity = momentum / axis.mass(point)
                force = self._force(index, point) - 2 * potential[1 + index] / self.scales[index]
                currents[index] = -np.outer(force, velocity)
                kinetic[index] = np.outer(momentum, velocity) / 2
        return terms._replace(heats=currents, stored=kinetic)


class OscillatorEquations(Equations):
    model: OscillatorModel

    def energy(self, point: Array) -> Array:
        return self._squares(np.array([self.model.omega(point) ** 2, 1]) / 2)

    def _thermal(self, point: Array, beta: Array | float) -> Array:
        """⟨q²⟩ and ⟨p²⟩ over their scales, from the occupation n."""
        omega = self.model.omega(point)
        occupation = np.exp(-beta * omega) / -np.expm1(-beta * omega)
        return np.append(0, (occupation + 0.5) * np.array([1 / omega, omega]) / self.scales**2)

    def terms(self, point: Array) -> Terms:
        drift = 0 * self._one
        diffusion = np.zeros(3)
        heats = []
        energy = self.energy(point)
        ratio = self.scales[1] / self.scales[0]
        drift[1, 2] = ratio
        drift[2, 1] = -(self.model.omega(point) ** 2) / ratio
        for contact in self.model.baths.contacts:
            rate = contact.rate(point)
            thermal = self._thermal(point, contact.beta(point))
            drift = drift - rate / 2 * np.diag([0, 1, 1])
            diffusion = diffusion + rate * thermal
            heats.append(rate * (energy.diagonal() @ thermal * self._one - energy))
        return Terms(drift, diffusion, heats, 0 * self._one)

    def gibbs(self, point: Array) -> Array | None:
        beta = self.problem.beta if self.model.baths.closed else self.model.baths.gibbs_beta(point)
        return None if beta is None else self._one + np.diag(self._thermal(point, beta))

    def entropy(self, moments: Array) -> float:
        occupation = max(0.0, math.exp(super().entropy(moments)) * self.scales.prod() - 0.5)
        return float(entr(occupation) - entr(occupation + 1))
