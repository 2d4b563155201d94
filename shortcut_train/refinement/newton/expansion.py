"""A program to second order, from its one model or from those of an ensemble's members.

The members' Hessians are added up as dense matrices, so that the cost grows in proportion to the members.
"""

from collections.abc import Callable

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.program import Program, Summand
from shortcut_train.physics.numerics.tangents import StepMaps, Tangents, WholeHessian
from shortcut_train.refinement.newton.condensing import Hessian
from shortcut_train.refinement.newton.dense import DenseHessian

# From the multipliers, to the Lagrangian's Hessian and the size of each value's own curvature (rows, columns, 1).
Curvatures = Callable[[Array], tuple[Hessian | DenseHessian, Array]]


class Expansion:
    """On a discretisation that suits protocols like the `start`."""

    def __init__(self, program: Program, start: Array) -> None:
        assert program.second_order is not None
        self._program = program
        self._summands = program.second_order.summands
        self._combined = program.second_order.combined
        self._models = [summand.model for summand in self._summands]
        self._maps: list[StepMaps] = [model.step_maps(start) for model in self._models]

    def refit(self, values: Array) -> bool:
        """Makes the discretisation finer if it is too coarse for these `values`, and says whether it was."""
        finer = [model.refitted(maps, values) for model, maps in zip(self._models, self._maps, strict=True)]
        self._maps = [new or old for new, old in zip(finer, self._maps, strict=True)]
        return any(finer)

    def tangents(self, values: Array) -> list[Tangents]:
        return [model.tangents(values, maps) for model, maps in zip(self._models, self._maps, strict=True)]

    def outcome(self, values: Array, along: list[Tangents] | None) -> Outcome:
        if along:
            ends = [tangents.path[-1] for tangents in along]
        else:
            ends = [model.end_state(values, maps) for model, maps in zip(self._models, self._maps, strict=True)]
        return self._combined([model.outcome(end) for model, end in zip(self._models, ends, strict=True)])

    def derivatives(self, along: list[Tangents], weight: float, rows: Array) -> tuple[Array, Curvatures]:
        """The slopes (rows, columns, k) of `weight` × cost, of the excess and of `rows` · residual; and more."""
        pairs = zip(self._summands, along, strict=True)
        each = [self._of_summand(summand, tangents, weight, rows) for summand, tangents in pairs]
        if len(each) == 1:
            return each[0]
        slopes = np.sum([of_summand for of_summand, _ in each], axis=0)

        def curvatures(multipliers: Array) -> tuple[DenseHessian, Array]:
            count = slopes[..., 0].size
            matrix = np.zeros((count, count))
            total_sizes = 0 * slopes[..., :1]
            axes = np.eye(count).reshape(-1, slopes.shape[1], count)
            for _, second_order in each:
                hessian, sizes = second_order(multipliers)
                matrix += hessian.times(axes).reshape(count, count)
                total_sizes += sizes
            return DenseHessian(matrix), total_sizes

        return slopes, curvatures

    def _of_summand(self, summand: Summand, along: Tangents, weight: float, rows: Array) -> tuple[Array, Curvatures]:
        model = summand.model
        gather = self._program.space.steps.gather
        sides = self._program.side_conditions.count
        weight = weight * summand.cost
        ends = model.end_gradients(along.path[-1], summand.rows(rows))
        ends[:, 0] *= weight
        ends[:, 1 : 1 + sides] *= summand.excess
        slopes, second_order = along.expand(ends)

        def curvatures(multipliers: Array) -> tuple[Hessian | DenseHessian, Array]:
            parts = second_order(np.append(1, multipliers))
            final = model.end_hessian(along, weight, multipliers[:sides] * summand.excess)
            sizes = gather(np.abs(parts.own).sum(axis=-1, keepdims=True))
            if isinstance(parts, WholeHessian):
                return DenseHessian.of(parts, final), sizes
            return Hessian(parts, final, len(self._program.landscape.units)), sizes

        return gather(slopes), curvatures
