"""The array type of the package: real or complex, with its shape given in each docstring."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def as_real(value: Any) -> Array:
    """A new array of floats. Raises ValueError where NumPy would drop an imaginary part, with only a warning."""
    numbers = np.array(_without_tensors(value), dtype=complex)
    if np.any(numbers.imag):
        raise ValueError("it has complex numbers. Give the real and the imaginary part a control each")
    return numbers.real.copy()


def _without_tensors(value: Any) -> Any:
    """Replace each PyTorch tensor in `value`, which may be a nested list, by a NumPy array.

    NumPy itself refuses a tensor that tracks gradients, lies on a GPU, or has a type such as bfloat16.
    """
    if hasattr(value, "detach"):
        tensor = value.detach().cpu()
        if not tensor.is_complex():
            tensor = tensor.double()
        return tensor.numpy(force=True)
    if isinstance(value, list | tuple):
        return [_without_tensors(item) for item in value]
    return value


def numbers_in(value: Any) -> Array:
    """A new array of floats from any array-like value. Unlike `as_real` it refuses text, and a masked entry is NaN."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, numbers_in(value.data))
    numbers = np.asarray(_without_tensors(value))
    if numbers.dtype == object and not any(item is None or isinstance(item, str | bytes) for item in numbers.flat):
        return numbers.astype(float, order="C")
    return numbers.astype(float, order="C", casting="same_kind")
