"""The replay of one ramp: LSODA on QuTiP's generators, which shares nothing with the fast path's collocation.

Building a generator in QuTiP takes a millisecond, and a ramp needs thousands. So they are built at Chebyshev points and
interpolated, on parts of the ramp that are short enough for that.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import qutip
from scipy.fft import dct
from scipy.integrate import ODEintWarning, odeint
from scipy.sparse import csgraph

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.evidence.qutip_model import QutipModel

_POINTS = (5, 10, 20)
_SMOOTH = 1e-9  # the last coefficients, against the first
_MOST_HALVINGS = 12


def ramp(
    model: QutipModel, first: Array, last: Array, state: qutip.Qobj, duration: float
) -> tuple[qutip.Qobj, Array, float]:
    """The state after the controls ran from `first` to `last`, β_b Q_b of each bath, and βW = β∫Tr[Ḣρ] dt."""
    entries, totals = model.flatten(state).astype(complex), np.zeros(len(model.problem.baths) + 1)
    for start, end, time, coefficients in _smooth_parts(model, first, last, duration, _MOST_HALVINGS):
        entries, gained = _integrate(model, start, end, time, coefficients, entries)
        totals += gained
    matrix = model.unflatten(entries)
    return qutip.Qobj((matrix + matrix.conj().T) / 2), totals[:-1], float(totals[-1])


def _smooth_parts(
    model: QutipModel, first: Array, last: Array, time: float, halvings: int
) -> Iterator[tuple[Array, Array, float, Array]]:
    """Each part's ends, its duration, and the Chebyshev coefficients (points, baths, n, n) of the baths' generators."""
    for count in _POINTS:
        shares = (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        generators = np.array([model.bath_generators(first + share * (last - first), time) for share in shares])
        coefficients = dct(generators, axis=0) / count
        coefficients[0] /= 2
        sizes = np.abs(coefficients).reshape(count, -1).max(axis=1)
        if sizes[-2:].max() <= _SMOOTH * max(sizes[0], 1) or not halvings:
            yield first, last, time, coefficients
            return
    for start, end in ((first, (first + last) / 2), ((first + last) / 2, last)):
        yield from _smooth_parts(model, start, end, time / 2, halvings - 1)


def _integrate(
    model: QutipModel, first: Array, last: Array, time: float, coefficients: Array, entries: Array
) -> tuple[Array, Array]:
    problem = model.problem
    turns = np.array([model.turning(values, time) for values in (first, last)])
    # Entries that nothing feeds stay 0, and their turns would only slow the integrator.
    links = (np.abs(coefficients).sum(axis=(0, 1)) + np.abs(turns).sum(axis=0)) > 0
    parts = csgraph.connected_components(links, directed=False)[1]
    kept = np.flatnonzero(np.isin(parts, parts[entries != 0]))
    coefficients, turns = (_real(matrices[..., kept[:, None], kept]) for matrices in (coefficients, turns))
    energies = np.array([model.flatten(model.traceless(values, problem.beta))[kept] for values in (first, last)])
    energies = np.hstack([energies.real, energies.imag])
    (orders, baths, size, _), betas = coefficients.shape, np.array(problem.bath_betas)[:, None] / problem.beta
    degrees, flat = np.arange(orders), coefficients.reshape(orders, -1)

    def generator(share: float) -> Array:
        """The heats and the work ride along as extra entries of the state."""
        dissipators = (np.cos(degrees * np.arccos(np.clip(2 * share - 1, -1, 1))) @ flat).reshape(baths, size, size)
        matrix = np.zeros((size + baths + 1,) * 2)
        matrix[:size, :size] = dissipators.sum(axis=0) + turns[0] + share * (turns[1] - turns[0])
        matrix[size:-1, :size] = betas * ((energies[0] + share * (energies[1] - energies[0])) @ dissipators)
        matrix[-1, :size] = energies[1] - energies[0]
        return matrix

    before = np.concatenate([entries[kept].real, entries[kept].imag, np.zeros(baths + 1)])
    with warnings.catch_warnings(action="ignore", category=ODEintWarning):  # a failure shows as a disagreement
        after = odeint(
            lambda now, share: generator(share) @ now,
            before,
            [0, 1],
            Dfun=lambda now, share: generator(share),
            tcrit=[1],
            rtol=1e-11,
            atol=1e-12,
            mxstep=10**7,
        )[-1]
    entries = np.zeros_like(entries)
    entries[kept] = after[: size // 2] + 1j * after[size // 2 : size]
    # The identity's part of H does work too, though it changes nothing.
    after[-1] += (
        model.hamiltonian(last, problem.beta) - model.hamiltonian(first, problem.beta)
    ).tr().real / problem.levels
    return entries, after[size:]


def _real(matrices: Array) -> Array:
    """As they act on the real parts of a vector, followed by the imaginary ones."""
    return np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
