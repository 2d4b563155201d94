"""An environment to second order, from its one model or from those of an ensemble's members.

The members' Hessians are added up as dense matrices, so that the cost grows in proportion to the members.
"""

from collections.abc import Callable

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.program import Refinable, Share
from shortcut_train.physics.numerics.tangents import StepMaps, Tangents, WholeHessian
from shortcut_train.refinement.newton.condensing import Hessian
from shortcut_train.refinement.newton.dense import DenseHessian

# From the multipliers, to the Lagrangian's Hessian and the size of each value's own curvature (rows, columns, 1).
Curvatures = Callable[[Array], tuple[Hessian | DenseHessian, Array]]


class Expansion:
    """On a discretisation that suits protocols like `protocol`."""

    def __init__(self, environment: Refinable, protocol: Array) -> None:
        self._environment = environment
        self._shares = environment.second_order
        self._maps: list[StepMaps] = [share.model.step_maps(protocol) for share in self._shares]

    def refit(self, protocol: Array) -> bool:
        """Makes the discretisation finer if it is too coarse for `protocol`, and says whether it was."""
        finer = [share.model.refitted(maps, protocol) for share, maps in zip(self._shares, self._maps, strict=True)]
        self._maps = [new or old for new, old in zip(finer, self._maps, strict=True)]
        return any(finer)

    def tangents(self, protocol: Array) -> list[Tangents]:
        return [share.model.tangents(protocol, maps) for share, maps in zip(self._shares, self._maps, strict=True)]

    def outcome(self, protocol: Array, along: list[Tangents] | None) -> Outcome:
        pairs = zip(self._shares, self._maps, strict=True)
        ends = [one.path[-1] for one in along] if along else [s.model.end_state(protocol, maps) for s, maps in pairs]
        return self._environment.combined([s.model.outcome(end) for s, end in zip(self._shares, ends, strict=True)])

    def derivatives(self, along: list[Tangents], weight: float, rows: Array) -> tuple[Array, Curvatures]:
        """The slopes (rows, columns, k) of `weight` × cost, of the excess and of `rows` · residual; and more."""
        each = [self._of_one(share, one, weight, rows) for share, one in zip(self._shares, along, strict=True)]
        if len(each) == 1:
            return each[0]
        slopes = np.sum([own for own, _ in each], axis=0)

        def curvatures(multipliers: Array) -> tuple[DenseHessian, Array]:
            count = slopes[..., 0].size
            matrix = np.zeros((count, count))
            sizes = 0 * slopes[..., :1]
            axes = np.eye(count).reshape(-1, slopes.shape[1], count)
            for hessian, own in (second_order(multipliers) for _, second_order in each):
                matrix += hessian.times(axes).reshape(count, count)
                sizes += own
            return DenseHessian(matrix), sizes

        return slopes, curvatures

    def _of_one(self, share: Share, along: Tangents, weight: float, rows: Array) -> tuple[Array, Curvatures]:
        model = share.model
        sides = len(self._environment.inequalities)
        weight = weight * share.cost
        ends = model.end_gradients(along.path[-1], share.rows(rows))
        ends[:, 0] *= weight
        ends[:, 1 : 1 + sides] *= share.excess
        slopes, second_order = along.expand(ends)

        def curvatures(multipliers: Array) -> tuple[Hessian | DenseHessian, Array]:
            parts = second_order(np.append(1, multipliers))
            final = model.end_hessian(along, weight, multipliers[:sides] * share.excess)
            sizes = model.gather(np.abs(parts.own).sum(axis=-1, keepdims=True))
            if isinstance(parts, WholeHessian):
                return DenseHessian.of(parts, final), sizes
            return Hessian(parts, final, len(self._environment.units)), sizes

        return model.gather(slopes), curvatures
