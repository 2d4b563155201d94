"""The replay of one ramp: LSODA on QuTiP's generators, which shares nothing with the fast path's collocation.

Building a generator in QuTiP takes a millisecond, and a ramp needs thousands. So they are built at Chebyshev points and
interpolated, on parts of the ramp that are short enough for that.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import qutip
from numpy.polynomial import chebyshev
from scipy.fft import dct
from scipy.integrate import ODEintWarning, odeint
from scipy.sparse import csgraph

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.levels.replay.qutip_model import QutipModel

_POINTS = (7, 20)
_SMOOTH = 1e-9  # the last coefficients, against the first
_MOST_HALVINGS = 16


class _Series(NamedTuple):
    """Chebyshev coefficients along a part of a ramp, as the first axis of each. Rates are times the part's duration."""

    dissipators: Array  # (baths, n, n)
    coherent_part: Array  # (n, n)
    energy: Array  # (n,): βH without its trace
    powers: Array  # (baths, n): β × that of each force
    betas: Array  # (baths,): over the problem's


def ramp(
    equation: QutipModel, first: Array, last: Array, state: qutip.Qobj, duration: float
) -> tuple[qutip.Qobj, Array]:
    """The state after the controls ran from `first` to `last`, and the totals that a constant step gives."""
    model = equation.model
    entries = equation.flatten(state).astype(complex)
    totals = np.zeros(2 + len(equation.problem.baths))
    for series in smooth_parts(partial(_sample, equation), first, last, duration):
        entries, gained = _integrate(_Series(*series), entries, model.baths.has_forces)
        totals += gained
    # The identity's part of H does work too, though it changes nothing.
    totals[1] += (
        equation.hamiltonian(last, model.beta_scale) - equation.hamiltonian(first, model.beta_scale)
    ).tr().real / model.levels
    matrix = equation.unflatten(entries)
    return qutip.Qobj((matrix + matrix.conj().T) / 2), totals


def _sample(equation: QutipModel, values: Array, time: float) -> _Series:
    beta = equation.model.beta_scale
    dissipators, powers = equation.baths(values, time)
    energy = equation.flatten(equation.traceless(values, beta))
    as_operators = beta * powers.conj()  # the rows are the adjoints of flattened operators
    betas = equation.betas(values) / beta
    return _Series(dissipators, equation.coherent_part(values, time), energy, as_operators, betas)


def smooth_parts(
    sample: Callable[[Array, float], Sequence[Array]],
    first: Array,
    last: Array,
    time: float,
    halvings: int = _MOST_HALVINGS,
) -> Iterator[list[Array]]:
    """For each part of a ramp, the Chebyshev series of all that `sample` gives for a point and the part's duration."""
    for count in _POINTS:
        shares = (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        samples = [sample(first + share * (last - first), time) for share in shares]
        series = [dct(np.array(values), axis=0) / count for values in zip(*samples, strict=True)]
        for coefficients in series:
            coefficients[0] /= 2
        last_ones = max(
            np.abs(coefficients[-2:]).max(initial=0) / np.abs(coefficients[0]).max(initial=1) for coefficients in series
        )
        if last_ones <= _SMOOTH or not halvings:
            yield series
            return
        if last_ones ** ((_POINTS[-1] - 2) / (count - 2)) > _SMOOTH:  # at this pace, more points will not do
            break
    for start, end in ((first, (first + last) / 2), ((first + last) / 2, last)):
        yield from smooth_parts(sample, start, end, time / 2, halvings - 1)


def _integrate(series: _Series, entries: Array, has_forces: bool) -> tuple[Array, Array]:
    # Entries that nothing feeds stay 0, and their precession would only slow the integrator.
    links = (np.abs(series.dissipators).sum(axis=(0, 1)) + np.abs(series.coherent_part).sum(axis=0)) > 0
    parts = csgraph.connected_components(links, directed=False)[1]
    kept = np.flatnonzero(np.isin(parts, parts[entries != 0]))
    dissipators, coherent_part = (as_real_matrices(matrices[..., kept[:, None], kept]) for matrices in series[:2])
    energy, powers = (np.concatenate([rows[..., kept].real, rows[..., kept].imag], axis=-1) for rows in series[2:4])
    orders, baths, size, _ = dissipators.shape
    change = 2 * chebyshev.chebder(energy)
    dissipators, coherent_part, powers = (
        coefficients.reshape(orders, -1) for coefficients in (dissipators, coherent_part, powers)
    )

    def generator(share: float) -> Array:
        """The entropy flow, the work β∫Tr[Ḣρ] dt and the heats ride along as extra entries of the state."""
        weights = polynomials(orders, share)
        each = (weights @ dissipators).reshape(baths, size, size)
        power = (weights @ powers).reshape(baths, size)
        matrix = np.zeros((size + 2 + baths,) * 2)
        matrix[:size, :size] = each.sum(axis=0) + (weights @ coherent_part).reshape(size, size)
        matrix[size + 2 :, :size] = heats = weights @ energy @ each - power
        matrix[size, :size] = weights @ series.betas @ heats
        matrix[size + 1, :size] = weights[:-1] @ change + power.sum(axis=0) * has_forces
        return matrix

    after = solve_linear(generator, np.concatenate([entries[kept].real, entries[kept].imag, np.zeros(2 + baths)]))
    entries = np.zeros_like(entries)
    entries[kept] = after[: size // 2] + 1j * after[size // 2 : size]
    return entries, after[size:]


def polynomials(orders: int, share: float) -> Array:
    """Chebyshev's, at this share of a part."""
    return np.cos(np.arange(orders) * math.acos(min(max(2 * share - 1, -1), 1)))


def solve_linear(generator: Callable[[float], Array], before: Array) -> Array:
    """dv/ds = `generator`(s) v, from s = 0 to 1."""
    with warnings.catch_warnings(action="ignore", category=ODEintWarning):  # a failure shows as a disagreement
        return odeint(
            lambda now, share: generator(share) @ now,
            before,
            [0, 1],
            Dfun=lambda now, share: generator(share),
            tcrit=[1],
            rtol=1e-11,
            atol=1e-12,
            mxstep=10**7,
        )[-1]


def as_real_matrices(matrices: Array) -> Array:
    """As they act on the real parts of a vector, followed by the imaginary ones."""
    return np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
