"""The quantum harmonic oscillator, H = (p² + ω² q²)/2, and the equations of its symmetrised moments.

Each bath has the jumps a and a† of the present frequency, at the rates Γ(n + 1) and Γn. Then

    d/dt (q, p) = (p, −ω² q) − (Γ/2)(q, p),  with the diffusion Γ E diag(1/ω², 1)  and  E = (ω/2) coth(βω/2).
"""

from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import ENERGY_VARIANCES
from shortcut_train.physics.control.model.thermal_range import REACH
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.oscillator.keys import OscillatorKeys
from shortcut_train.physics.systems.phase_space.linear import Gaussian, LinearTerms, stationary_state
from shortcut_train.physics.systems.phase_space.model import PhaseSpaceModel
from shortcut_train.physics.systems.phase_space.stated_start import means_and_spreads

if TYPE_CHECKING:
    from shortcut_train.physics.systems.phase_space.symbols import Symbols


_TYPED = 1e-3  # the rounding error of two spreads that are typed to four digits


def thermal_energy(frequency: Array, beta: Array | float) -> Array:
    return frequency / (2 * np.tanh(beta * frequency / 2))


class OscillatorModel(PhaseSpaceModel):
    """`kind = "oscillator"`.  In a steady state the means of q and p are 0, so that is the origin of every form."""

    def __init__(self, problem: KnownProblem) -> None:
        super().__init__(problem)
        self.keys = cast("OscillatorKeys", problem.kind_keys)
        self.omega = Expression("frequency", self.keys.frequency, problem.scope, " and above 0")

    @property
    def variables(self) -> tuple[str, ...]:
        return "q", "p"

    @property
    def symbols(self) -> "Symbols":
        from shortcut_train.physics.systems.phase_space.symbols import symbols_for

        return symbols_for(self.variables, self.problem.scope)

    def _physics_formulas(self) -> list[Expression]:
        return [self.omega, *self.baths.formulas]

    @cached_property
    def beta_scale(self) -> float:
        """A closed oscillator's β may stand for the ground state, so it counts in its thermal energy at the ends."""
        beta = self.problem.beta
        assert beta
        if not self.baths.closed:
            return beta
        return 1 / float(thermal_energy(self._omega(np.array(self.points.ends)), beta).max())

    @property
    def drive_scale(self) -> float | None:
        return self.beta_scale if self.baths.closed else None

    @property
    def undefined_quantities(self) -> dict[str, str]:
        return dict.fromkeys(
            ENERGY_VARIANCES, 'it is not built for the oscillator. A truncated one, of kind = "lindblad", has it'
        )

    def _omega(self, points: Array) -> Array:
        return np.broadcast_to(self.omega(points), points.shape[:-1])

    def energies(self, states: Array, points: Array) -> Array:
        return ((self._omega(points) * states[0]) ** 2 + states[1] ** 2) / 2

    def energy_form(self, points: Array, origin: Array) -> Array:
        form = np.zeros((3, 3, *points.shape[:-1]))
        form[1, 1] = self._omega(points) ** 2 / 2
        form[2, 2] = 1 / 2
        return form

    def linear_terms(self, points: Array, origin: Array) -> LinearTerms:
        omega = self._omega(points)
        rates, betas = np.empty((2, len(self.baths.contacts), len(points)))
        for index, contact in enumerate(self.baths.contacts):
            rates[index] = contact.rate(points)
            betas[index] = contact.beta(points)
        gains = rates * thermal_energy(omega, betas)
        drift = np.zeros((2, 3, len(points)))
        drift[0, 2] = 1
        drift[1, 1] = -(omega**2)
        drift[0, 1] = drift[1, 2] = -rates.sum(axis=0) / 2
        heats = -rates[:, None, None] * self.energy_form(points, origin)
        heats[:, 0, 0] = gains
        diffusion = gains.sum(axis=0) * np.array([omega**-2.0, np.ones(len(points))])
        return LinearTerms(drift, diffusion, heats, betas, np.zeros((3, 3, len(points))), 0 * drift)

    def steady_gaussian(self, point: Array) -> Gaussian | None:
        """A Gibbs state is defined even while the baths are off. In a cycle, that at `beta` serves as a scale."""
        starts_thermalised = self.problem.steady_start and not self.baths.closed
        beta = self.baths.gibbs_beta(point) if starts_thermalised else self.problem.beta
        if beta is None:
            return stationary_state(self.linear_terms(point[None], np.zeros(2)))
        omega = self._omega(point)
        return Gaussian.of(np.zeros(2), thermal_energy(omega, beta) * np.diag([omega**-2.0, 1]))

    @cached_property
    def stated_gaussian(self) -> Gaussian | None:
        if self.problem.initial_state is None:
            return None
        stated = means_and_spreads(self.problem.initial_state, self.problem.scope)
        means, spreads = np.transpose([stated[name] for name in self.variables])
        if spreads.prod() < 0.5 * (1 - _TYPED):
            cause = f"has spreads whose product is {spreads.prod():.4g}, but no state has less than ħ/2 = 0.5."
            raise BadKey("initial_state", f"{cause} Widen one.")
        return Gaussian(means, np.diag(spreads * np.sqrt(max(1, 0.5 / spreads.prod()))))

    def _hottest(self, controls: Array) -> Array:
        return np.full(len(controls), self.beta_scale) if self.baths.closed else self.baths.least_beta(controls)

    def _effects(self, path: Array) -> Array:
        """In units of the thermal energy, which the zero-point motion keeps above k_B T."""
        energy = thermal_energy(self._omega(path[0]), self._hottest(path[:1])[0])
        return self._energy_changes(path) / (REACH * energy)

    def _stiffness(self, controls: Array) -> Array:
        return np.abs(np.log(self._hottest(controls) * self._omega(controls)))
