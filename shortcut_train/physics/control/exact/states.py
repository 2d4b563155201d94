"""What the parts ask of a kind of system. Its states and operators are matrices, or vectors on a particle's grid."""

import typing

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.problem.known import KnownProblem


class Physics(typing.Protocol):
    @property
    def model(self) -> Model: ...

    @property
    def problem(self) -> KnownProblem: ...

    @property
    def goals(self) -> ModelGoals: ...

    @property
    def precesses(self) -> bool: ...

    @property
    def oscillates(self) -> bool:
        """Whether the state has coherences or inertia."""

    def initial_state(self) -> Array: ...

    def target_state(self) -> Array | None: ...

    def operator(self, observable: typing.Any) -> Array:
        """Of one of the problem's observables."""

    def energy_at(self, controls: Array) -> Array: ...

    def spread(self, energies: Array) -> Array:
        """How much they differ from one state to another."""

    def reversible_objective(self) -> float | None:
        """What is left of the objective when nothing is dissipated: 0, or ΔF at one temperature."""

    def observe(self, matrices: Array) -> Array: ...
