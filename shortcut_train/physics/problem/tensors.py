"""The tensor structure of a problem's operators, such as (3, 2) for a three-level system and then a qubit."""

import itertools
import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from shortcut_train.physics.problem.validation import BadKey

Dims = tuple[int, ...]


def dims_of(given: Any, matrix: Any) -> Dims | None:
    """What a Qobj or a sum of Pauli words says of the factors of its `matrix`. An array says nothing."""
    if not isinstance(matrix, np.ndarray | csr_array):
        return None
    size = matrix.shape[0]
    if isinstance(given, str):
        dims = (2,) * (size.bit_length() - 1)
    else:
        sides = getattr(given, "dims", None)  # a Qobj's are [those of the rows, those of the columns]
        if not isinstance(sides, list) or not all(isinstance(factor, int) for factor in sides[0]):
            return None
        dims = tuple(sides[0])
    return dims if len(dims) > 1 and math.prod(dims) == size else None


def common_dims(stated: Mapping[str, Dims | None]) -> Dims | None:
    """The finest structure among operators of one size, by key. (2, 4) agrees with (2, 2, 2), not with (4, 2)."""
    # A structure cuts the space at the running products of its dims. A finer one has all the cuts of a coarser one.
    cuts = {key: set(itertools.accumulate(dims, operator.mul)) - {1} for key, dims in stated.items() if dims}
    if not cuts:
        return None
    finest = max(cuts, key=lambda key: len(cuts[key]))
    for key in cuts:
        if not cuts[key] <= cuts[finest]:
            raise BadKey(
                key,
                f"has the tensor dims {list(stated[key] or ())}, but {finest} has {list(stated[finest] or ())}. "
                "Put the factors of every tensor product in one order.",
            )
    return stated[finest]
