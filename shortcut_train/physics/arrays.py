"""The array type of the package: real or complex, with its shape given in each docstring."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
