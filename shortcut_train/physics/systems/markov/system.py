"""`kind = "markov"`: populations that jump along links."""

from typing import TYPE_CHECKING

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import settling_points
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.system import KnownSystem
from shortcut_train.physics.systems.levels.two_level.recognition import fermi_rates
from shortcut_train.physics.systems.markov.dynamics import MarkovDynamics, links

if TYPE_CHECKING:
    from shortcut_train.physics.systems.levels.replay.qutip_model import QutipModel


class MarkovSystem(KnownSystem):
    def _try_formulas(self, controls: Array) -> None:
        self.general_dynamics().rates(controls, np.ones(len(controls)))

    def _check_steady_states(self) -> None:
        model = self.model
        for where, controls, may_be_off in settling_points(model):
            linked = [
                np.abs(joined)
                for joined, contact in zip(links(model), model.baths.contacts, strict=True)
                if may_be_off or contact.rate(controls, 1 / model.beta_scale)
            ]
            reach = sum(linked, np.eye(model.levels)) > 0
            for _ in range(model.levels.bit_length()):
                reach = reach @ reach
            if not reach[0].all():
                cause = f"no chain of links joins state 0 to state {reach[0].argmin()}. Add a link."
                raise BadKey("baths", f"leave no unique steady state{'' if may_be_off else where}: {cause}")

    def general_dynamics(self) -> MarkovDynamics:
        return MarkovDynamics(self.model, links(self.model))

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
