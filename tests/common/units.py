"""The units in which a problem is written down, and how generous its bounds are."""

from dataclasses import dataclass

import pytest


@dataclass(frozen=True)
class Units:
    """Each is the number that stands for 1 of the plain problem."""

    energy: float = 1.0
    time: float = 1.0
    control: float = 1.0
    wider: float = 1.0  # a factor on the distance of each bound from the middle of the control's travel


PLAIN = Units()
OTHER_UNITS = [
    pytest.param(Units(energy=1e-21, time=1e-3, control=1e9), id="tiny-energy"),
    pytest.param(Units(energy=1e9, time=1e9, control=1e-21), id="huge-energy", marks=pytest.mark.long),
]
WIDE_BOUNDS = Units(wider=100)
