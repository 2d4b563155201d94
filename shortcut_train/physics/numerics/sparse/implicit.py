"""Stiff rates, constant or not, by Radau IIA collocation. Its cost does not grow with the fastest rate.

With A the Butcher matrix and G_i the generator at node i, the stages X of a piece solve

    Σ_j (A⁻¹)_ij (X_j − x) = G_i X_i,

and the last is the end. That system is factorised if the states can be ordered into a narrow band, and else iterated.
"""

import functools
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.radau import STAGES, radau_tableau
from shortcut_train.physics.numerics.sparse import kernels
from shortcut_train.physics.numerics.sparse.generator import FLOWS, GAIN, OWN, Generator
from shortcut_train.physics.numerics.sparse.polynomials import interpolation
from shortcut_train.physics.numerics.sparse.stepper import Doubling

_MOST_BAND_ENTRIES = 2**26
_USUAL_PIECES = 14  # with the coarser attempts


class _Stages(Protocol):
    def solve(self, sides: Array, *, transposed: bool = False) -> Array:
        """For right-hand `sides` (size, stages, lanes)."""


class _Factorised:
    """The unknowns are ordered by the states' places in the band, and then by the stages."""

    def __init__(self, generator: Generator, coefficients: Array) -> None:
        self._place = generator.band.place
        self._width = width = self._half_width(generator)
        size = generator.size
        source, target = (STAGES * self._place[states][:, None] + np.arange(STAGES) for states in generator.arrows[:2])
        unknowns = STAGES * self._place[:, None] + np.arange(STAGES)

        def entries(rows: Array, columns: Array) -> Array:
            """In LAPACK's storage, which has room for the fill that pivoting makes."""
            return (2 * width + rows + 3 * width * columns).ravel()

        gains = generator.of_each_arrow(coefficients[..., GAIN].T)
        band = np.bincount(entries(target, source), -gains.ravel(), (3 * width + 1) * STAGES * size)
        band[entries(unknowns[..., None], unknowns[:, None])] += _diagonal_blocks(generator, coefficients).ravel()
        self._factors, self._pivots, _ = dgbtrf(band.reshape(STAGES * size, -1).T, width, width, overwrite_ab=True)

    @staticmethod
    def _half_width(generator: Generator) -> int:
        return STAGES * max(generator.band.width, 1)

    @classmethod
    def effort(cls, generator: Generator, *, changing: bool) -> float:
        width = cls._half_width(generator)
        entries = 3 * width * STAGES * generator.size
        if entries > _MOST_BAND_ENTRIES:
            return np.inf
        factorising = 100_000 + entries * (10 + width / 10)
        return (_USUAL_PIECES if changing else 3) * factorising + _USUAL_PIECES * (50_000 + 3 * entries)

    def solve(self, sides: Array, *, transposed: bool = False) -> Array:
        ordered = np.empty_like(sides)
        ordered[self._place] = sides
        columns = ordered.reshape(-1, sides.shape[-1])
        solved, _ = dgbtrs(self._factors, self._width, self._width, columns, self._pivots, trans=int(transposed))
        return solved.reshape(sides.shape)[self._place]


class _Iterated:
    """By GMRES. Each state's own stages are solved for exactly, which takes care of all short-lived states."""

    def __init__(self, generator: Generator, coefficients: Array) -> None:
        self._inverses = np.linalg.inv(_diagonal_blocks(generator, coefficients))
        self._transfers = [generator.transfers(of_a_stage) for of_a_stage in coefficients]

    @staticmethod
    def effort(generator: Generator) -> float:
        return _USUAL_PIECES * 30 * (200_000 + 8 * generator.count + 200 * generator.size)

    def solve(self, sides: Array, *, transposed: bool = False) -> Array:
        inverses = self._inverses.mT if transposed else self._inverses
        transfers: list[csr_array] = [matrix if transposed else matrix.T for matrix in self._transfers]

        def apply(stages: Array) -> Array:
            columns = stages.reshape(-1, STAGES).T
            arriving = np.transpose([matrix @ column for matrix, column in zip(transfers, columns, strict=True)])
            return stages - np.matvec(inverses, arriving).ravel()

        operator = LinearOperator((sides[..., 0].size,) * 2, apply, dtype=float)
        lanes = np.moveaxis(inverses @ sides, -1, 0)
        solved = [gmres(operator, lane.ravel(), rtol=1e-13, restart=60, maxiter=8)[0] for lane in lanes]
        return np.transpose(solved).reshape(sides.shape)


def _diagonal_blocks(generator: Generator, coefficients: Array) -> Array:
    """(size, stages, stages)."""
    own = generator.of_each_source(coefficients[..., OWN].T)
    return radau_tableau(STAGES)[1] - own[..., None] * np.eye(STAGES)


@functools.lru_cache(maxsize=64)
def _interpolations(nodes: int, pieces: int) -> Array:
    return interpolation(nodes, (np.arange(pieces)[:, None] + radau_tableau(STAGES)[0]) / pieces)


class Implicit(Doubling):
    gain = 10
    _last: tuple[tuple[int, int], Array, _Stages] | None = None  # with constant rates, all pieces share one system

    @staticmethod
    def effort(generator: Generator, *, changing: bool) -> float:
        return min(_Factorised.effort(generator, changing=changing), _Iterated.effort(generator))

    def _fewest_pieces(self) -> int:
        return 2

    def _interpolation(self, piece: int) -> Array:
        return _interpolations(len(self.coefficients), self.pieces)[piece]

    def _system(self, piece: int) -> tuple[Array, _Stages]:
        generator = self.generator
        changing = len(self.coefficients) > 1
        which = self.pieces, piece * changing
        if self._last is None or self._last[0] != which:
            is_narrow = _Factorised.effort(generator, changing=changing) <= _Iterated.effort(generator)
            coefficients = self._at_the_stages(piece)
            self._last = which, coefficients, (_Factorised if is_narrow else _Iterated)(generator, coefficients)
        return self._last[1:]

    def _stages(self, system: _Stages, states: Array) -> Array:
        return system.solve(radau_tableau(STAGES)[1].sum(axis=1)[:, None] * states[: self.generator.size, None])

    def _across(self, piece: int, states: Array) -> Array:
        size = self.generator.size
        coefficients, system = self._system(piece)
        stages = self._stages(system, states)
        fluxes = self.generator.fluxes(stages.reshape(size, -1)).reshape(-1, *stages.shape[1:])
        rates = coefficients[..., FLOWS:].mT @ fluxes.swapaxes(0, 1)
        return np.concatenate([stages[:, -1], states[size:] + np.tensordot(radau_tableau(STAGES)[2], rates, axes=1)])

    def _back_across(self, piece: int, start: Array, costate: Array) -> tuple[Array, Array]:
        generator = self.generator
        size = generator.size
        _, inverse, weights = radau_tableau(STAGES)
        coefficients, system = self._system(piece)
        of_the_flows = np.outer(weights, costate[size:])
        of_the_stages = generator.of_each_source(np.matvec(coefficients[..., FLOWS:], of_the_flows).T)
        of_the_stages[:, -1] += costate[:size]
        multipliers = system.solve(of_the_stages[..., None], transposed=True)[..., 0]
        stages = np.ascontiguousarray(self._stages(system, start)[..., 0].T)
        of_the_rates = np.ascontiguousarray(np.hstack([multipliers.T, of_the_flows]))
        slopes = np.zeros_like(coefficients)
        for stage in range(STAGES):
            kernels.pull_back_rates(
                generator.table, coefficients[stage], stages[stage], of_the_rates[stage], np.zeros(size), slopes[stage]
            )
        return np.concatenate([multipliers @ inverse.sum(axis=1), costate[size:]]), slopes

    # A protocol's factorisations would not all fit into memory, so none outlives the call that made it.

    def carry(self, states: Array) -> Array:
        after = super().carry(states)
        self._last = None
        return after

    def pull_back(self, costate: Array) -> tuple[Array, Array]:
        pulled = super().pull_back(costate)
        self._last = None
        return pulled
