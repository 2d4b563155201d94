"""What is summed along a protocol, beside the state. Each flow is one more entry after the state's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array

HEAT = "heat"  # Q = Σ_b Q_b, from all baths into the system
ENTROPY_FLOW = "entropy flow"  # Σ_b β_b Q_b
FORCE_WORK = "force_work"  # of the baths' forces, in k_B T


def total_of(quantity: str) -> str:
    """The flow that holds an integral, the mean of a tally or the displacement, over its unit."""
    return f"total of {quantity}"


@dataclass(frozen=True)
class Flows:
    """The names and the order of a problem's flows."""

    bath_heats: tuple[str, ...] = ()  # a name for each bath's own Q_b, if the problem needs those
    further: tuple[str, ...] = ()  # those that only a problem's quantities need. None has a unit

    @cached_property
    def names(self) -> tuple[str, ...]:
        return *self.further, *self.bath_heats, HEAT, ENTROPY_FLOW

    def __len__(self) -> int:
        return len(self.names)

    def index(self, name: str) -> int:
        """The index of a flow. It is negative, so that it serves with and without a state in front."""
        return self.names.index(name) - len(self.names)

    def read(self, values: Array, name: str) -> Array:
        return values[..., self.index(name)]

    def of_each_bath(self, values: Array) -> Array:
        """Each bath's heat (..., baths) among `values` (..., flows). A single bath's is the total heat."""
        return values[..., [self.index(name) for name in self.bath_heats or [HEAT]]]

    def weights(self, given: Mapping[str, float]) -> Array:
        """The vector (flows,) of the weights that are `given` by name, with 0 for the other flows."""
        return np.array([given.get(name, 0.0) for name in self.names])

    def stack(self, heat: Array, entropy_flow: Array, bath_heats: list[Array] | None = None) -> Array:
        """Put the flows in their order, as (..., flows). There must be no `further` ones."""
        tracked_heats = (bath_heats or [])[: len(self.bath_heats)]
        return np.stack([*tracked_heats, heat, entropy_flow], axis=-1)
