"""The array type of the package: real or complex, with its shape given in each docstring."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def as_real(value: Any) -> Array:
    """A new array of floats. Raises ValueError where NumPy would drop an imaginary part, with only a warning."""
    numbers = np.array(value, dtype=complex)
    if np.any(numbers.imag):
        raise ValueError("it has complex numbers. Give the real and the imaginary part a control each")
    return numbers.real.copy()
