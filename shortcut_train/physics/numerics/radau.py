"""Linear ramps of the controls, by Radau IIA collocation on equal pieces.

The method is stiffly accurate: across any number of relaxation times it ends on the lagging state, and has the heat of
that lag. A staircase of exact steps has neither. It damps any unresolved precession, which `pieces_for` prevents.
"""

import functools

import numpy as np
from numpy.polynomial import legendre

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.dynamics import Dynamics, apply_maps, compose
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW

STAGES = 5  # order 9
_ACCURACY = 1e-10  # of one ramp
_RADIANS = 2.0  # in a piece, at which the comparison with twice the pieces can be trusted
_DEAD = 25.0  # relaxation times, after which a coherence is gone however its precession is integrated
_MOST_DOUBLINGS = 7  # beyond these a ramp has a kink, and the replay judges what that costs
_MOST_PIECES = 2**16
_NUMBERS_AT_ONCE = 2_000_000


@functools.cache
def radau_tableau(stages: int) -> tuple[Array, Array, Array]:
    """The nodes, the inverse of the Butcher matrix, and the weights."""
    nodes = (np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real) + 1) / 2
    nodes[-1] = 1
    powers = np.arange(1, stages + 1)
    matrix = (nodes[:, None] ** powers / powers) @ np.linalg.inv(nodes[:, None] ** (powers - 1))
    return nodes, np.linalg.inv(matrix), matrix[-1]


def ramp_maps(dynamics: Dynamics, ramps: Array, durations: Array, pieces: Array, stages: int = STAGES) -> Array:
    """The maps (batch, size, width) of `ramps` (batch, 2 × controls): the controls at the start, then at the end.

    `pieces` (batch,) are powers of 2.
    """
    size = dynamics.size
    count = ramps.shape[1] // 2
    maps = np.empty((len(ramps), size, dynamics.width))
    maps[durations == 0] = np.eye(size, dynamics.width)
    pieces_at_once = max(1, _NUMBERS_AT_ONCE // (stages * size) ** 2)
    for piece_count in np.unique(pieces).tolist():
        chosen = np.flatnonzero((pieces == piece_count) & (durations != 0))
        stride = max(1, pieces_at_once // piece_count)
        for offset in range(0, len(chosen), stride):
            part = chosen[offset : offset + stride]
            first = ramps[part, :count]
            last = ramps[part, count:]
            maps[part] = _in_pieces(dynamics, first, last, durations[part], piece_count, stages)
    return maps


def _in_pieces(dynamics: Dynamics, first: Array, last: Array, durations: Array, pieces: int, stages: int) -> Array:
    """The maps (batch, size, width) of ramps from the controls `first` to `last`, each in the same number of pieces."""
    size = dynamics.size
    nodes, inverse, weights = radau_tableau(stages)
    if pieces > 1 and pieces * (stages * size) ** 2 > _NUMBERS_AT_ONCE:
        middle = (first + last) / 2
        early = _in_pieces(dynamics, first, middle, durations / 2, pieces // 2, stages)
        late = _in_pieces(dynamics, middle, last, durations / 2, pieces // 2, stages)
        return compose(early, late)
    shares = ((np.arange(pieces)[:, None] + nodes) / pieces).reshape(-1, 1)
    controls = first[:, None] + shares * (last - first)[:, None]
    rates = dynamics.generators(controls.reshape(-1, first.shape[1])).reshape(-1, stages, size, dynamics.width)
    rates *= (durations / pieces).repeat(pieces)[:, None, None, None]

    # The changes Z_i of the state at the nodes obey Σ_j inverse_ij Z_j = (x + Z_i) G_i.
    transposed = rates[..., :size].swapaxes(-1, -2)
    system = np.tile(np.kron(inverse, np.eye(size)), (len(rates), 1, 1))
    diagonal_blocks = np.einsum("biuiv->biuv", system.reshape(-1, stages, size, stages, size))  # a view
    diagonal_blocks -= transposed
    changes = np.linalg.solve(system, transposed.reshape(len(rates), -1, size))
    states = changes.reshape(-1, stages, size, size).swapaxes(-1, -2) + np.eye(size)
    flows = np.einsum("i,biuf->buf", weights, states @ rates[..., size:])

    maps = np.concatenate([states[:, -1], flows], axis=-1).reshape(len(first), pieces, size, dynamics.width)
    while maps.shape[1] > 1:
        maps = compose(maps[:, ::2], maps[:, 1::2])
    return maps[:, 0]


def magnus_stages(ramps: Array, durations: Array, pieces: int) -> list[tuple[Array, Array]]:
    """The points and lengths of the commutator-free Magnus method's exponentials: at 1/6 and 5/6 of each piece."""
    first, last = np.split(ramps, 2, axis=1)
    shares = (np.arange(pieces)[:, None] + [1 / 6, 5 / 6]) / pieces
    return [(first + share * (last - first), durations / (2 * pieces)) for share in shares.ravel()]


def pieces_for(
    dynamics: Dynamics, start: Array, ramps: Array, durations: Array, precesses: bool
) -> tuple[Array, Array]:
    """Enough pieces for each of a protocol's `ramps`, and its path (ramps + 1, width) on twice as many.

    `precesses` says whether the state can have coherences.
    """
    ends = _end_generators(dynamics, ramps, durations)
    pieces = fewest_pieces(dynamics, ramps, durations, precesses)
    allowed = _ACCURACY + 1e-14 * np.abs(ends).reshape(len(ramps), -1).max(axis=1)  # stiffness magnifies rounding
    coarse = ramp_maps(dynamics, ramps, durations, pieces)
    fine = ramp_maps(dynamics, ramps, durations, 2 * pieces)
    # The heats have units, and so are left out of the comparison.
    compared = [*range(len(start) + len(dynamics.flows.further)), dynamics.flows.index(ENTROPY_FLOW)]
    for _ in range(_MOST_DOUBLINGS):
        path = apply_maps(start, fine)
        errors = np.einsum("ku,kuv->kv", path[:-1, : len(start)], fine - coarse)
        rough = (np.abs(errors[:, compared]).max(axis=1) > allowed) & (pieces < _MOST_PIECES)
        if not rough.any():
            return pieces, path
        pieces[rough] *= 2
        coarse[rough] = fine[rough]
        fine[rough] = ramp_maps(dynamics, ramps[rough], durations[rough], 2 * pieces[rough])
    return pieces, apply_maps(start, fine)


def _end_generators(dynamics: Dynamics, ramps: Array, durations: Array) -> Array:
    """The state's generator at both ends of each ramp, times the ramp's duration: (2 × ramps, size, size)."""
    generators = dynamics.generators(ramps.reshape(2 * len(ramps), -1))[..., : dynamics.size]
    return generators * durations.repeat(2)[:, None, None]


def fewest_pieces(dynamics: Dynamics, ramps: Array, durations: Array, precesses: bool) -> Array:
    """The fewest pieces (ramps,) that resolve the precession in each ramp, as powers of 2.

    With too few, the comparison with twice as many says nothing: both would damp a coherence to 0, and agree.
    """
    if not precesses:
        return np.ones(len(ramps), dtype=int)
    modes = np.linalg.eigvals(_end_generators(dynamics, ramps, durations)).reshape(len(ramps), -1)
    alive = ((np.abs(modes.imag) > 1) & (-modes.real < _DEAD)).any(axis=1)
    radians = np.where(alive, np.abs(modes.imag).max(axis=1), 0)
    if radians.max() > _RADIANS * _MOST_PIECES:
        raise RunError(
            f"In a ramp the state precesses by {radians.max():.3g} radians, and at most {_RADIANS * _MOST_PIECES:.3g} "
            "can be followed. Use more steps, or piecewise-constant controls."
        )
    return 2 ** np.ceil(np.log2(np.maximum(radians / _RADIANS, 1))).astype(int)
