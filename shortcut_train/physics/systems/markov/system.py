"""`kind = "markov"`: populations that jump along links."""

from typing import TYPE_CHECKING

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import SettlingPoint, advice_for, settling_points
from shortcut_train.physics.control.geometry.response import Friction
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.system import KnownSystem
from shortcut_train.physics.systems.levels.two_level.recognition import fermi_rates
from shortcut_train.physics.systems.markov.dynamics import MarkovDynamics, links
from shortcut_train.physics.systems.markov.friction import friction_of_jumps

if TYPE_CHECKING:
    from shortcut_train.physics.systems.levels.replay.qutip_model import QutipModel


class MarkovSystem(KnownSystem):
    def _try_formulas(self, controls: Array) -> None:
        self.general_dynamics().rates(controls, np.ones(len(controls)))

    def _check_steady_states(self) -> None:
        unsettled = [end for end in settling_points(self.model) if not self._joined_to_state_0(end).all()]
        if not unsettled:
            return
        first = unsettled[0]
        where = "" if first.may_be_off else first.where
        cause = f"no chain of links joins state 0 to state {self._joined_to_state_0(first).argmin()}."
        raise BadKey("baths", f"leave no unique steady state{where}: {cause} {advice_for(unsettled, 'a link')}")

    def _joined_to_state_0(self, end: SettlingPoint) -> Array:
        """(levels,): whether a chain of links leads to each state."""
        model = self.model
        linked = [
            np.abs(joined)
            for joined, contact in zip(links(model), model.baths.contacts, strict=True)
            if end.may_be_off or contact.rate(end.point, 1 / model.beta_scale)
        ]
        reach = sum(linked, np.eye(model.levels)) > 0
        for _ in range(model.levels.bit_length()):
            reach = reach @ reach
        return reach[0]

    def general_dynamics(self) -> MarkovDynamics:
        return MarkovDynamics(self.model, links(self.model))

    def _friction(self, along: Array) -> Friction:
        dynamics = self.general_dynamics()
        target, source = np.nonzero(np.abs(links(self.model)).sum(axis=0))

        def energies(points: Array) -> Array:
            return self.energy_at(points).diagonal(axis1=1, axis2=2).real

        def rates(points: Array) -> Array:
            return dynamics.rates(points, np.ones(len(points)))[1][:, target, source]

        return friction_of_jumps(energies, np.zeros(self.model.levels), source, target, rates)

    def steady_state(self, controls: Array) -> Array:
        return np.diag(self.general_dynamics().steady_state(controls))

    def qutip_model(self, start: Array | None) -> "QutipModel":
        from shortcut_train.physics.systems.markov.replay import QutipMarkov

        return QutipMarkov(self.model, start)

    def observe(self, matrices: Array) -> Array:
        return matrices.diagonal(axis1=1, axis2=2).real

    def least_entropy_production(self) -> float | None:
        """The speed limit Σ ≥ ‖Δp‖₁²/(2τA). With `fermi` baths, A is at most one state's sum of link rates."""
        model = self.model
        target = self.target_state()
        fastest = fermi_rates(self.model)
        if target is None or fastest is None:
            return None
        moved = np.abs(target - self.initial_state()).sum()
        rates = np.tensordot(fastest, np.abs(links(model)), axes=1)
        return float(moved**2 / (2 * model.problem.duration * rates.sum(axis=0).max()))
