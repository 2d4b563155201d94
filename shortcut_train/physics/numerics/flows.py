"""What is summed along a protocol, beside the state. Each flow is one more entry after the state's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array

HEAT = "heat"  # Q = Σ_b Q_b, from all baths into the system
ENTROPY_FLOW = "entropy_flow"  # Σ_b β_b Q_b
FORCE_WORK = "force_work"  # of the baths' forces, in k_B T
SECOND_MOMENT = "second_moment"  # this and the next are explained in counting.py
RELAXED_HEAT = "relaxed_heat"


def total_of(quantity: str) -> str:
    """The flow that holds an integral, a count or the displacement, over its unit."""
    return f"total of {quantity}"


@dataclass(frozen=True)
class Flows:
    bath_heats: tuple[str, ...] = ()  # a name for each bath's own Q_b, if the problem needs those
    further: tuple[str, ...] = ()  # those that only a problem's quantities need. None has a unit

    @cached_property
    def names(self) -> tuple[str, ...]:
        return *self.further, *self.bath_heats, HEAT, ENTROPY_FLOW

    def __len__(self) -> int:
        return len(self.names)

    def index(self, name: str) -> int:
        """From the end, so that it serves with and without a state in front."""
        return self.names.index(name) - len(self.names)

    def read(self, values: Array, name: str) -> Array:
        return values[..., self.index(name)]

    def of_each_bath(self, values: Array) -> Array:
        """The heats (..., baths). That of a single bath is the whole."""
        return values[..., [self.index(name) for name in self.bath_heats or [HEAT]]]

    def weights(self, given: Mapping[str, float]) -> Array:
        return np.array([given.get(name, 0.0) for name in self.names])

    def stack(self, heat: Array, entropy_flow: Array, bath_heats: list[Array] | None = None) -> Array:
        """As (..., flows), if there are no `further` ones."""
        return np.stack([*(bath_heats or [])[: len(self.bath_heats)], heat, entropy_flow], axis=-1)
