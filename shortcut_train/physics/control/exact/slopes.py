"""The first and second derivatives of a known model's outcome, by a protocol's values over their units."""

from functools import cached_property, partial

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.program import Derivatives
from shortcut_train.physics.numerics.stencil import Stencil
from shortcut_train.physics.numerics.tangents import StepMaps, Tangents

_FEW_RESIDUALS = 20  # up to which adjoint passes are quicker than carrying all derivatives forwards


class Slopes:
    """It is a `SecondOrderModel` if the boundary has tangents. Each step is differentiated on a stencil."""

    def __init__(self, parts: Discretisation, units: Array, *, wide: bool) -> None:
        """A `wide` stencil takes twice the effort, and suffers less from rounding errors."""
        self._parts = parts
        self._steps = parts.space.steps
        self._units = units
        self._wide = wide

    def derivatives(self, values: Array) -> Derivatives:
        goes_backwards = not self._parts.boundary.has_tangents and len(self._parts.arrival.wanted) <= _FEW_RESIDUALS
        end, gradients, jacobian = (self._backwards if goes_backwards else self._forwards)(values)
        here = self.outcome(end)
        return Derivatives(float(here.cost), here.residual, gradients[0], jacobian, here.excess, gradients[1:])

    def _forwards(self, values: Array) -> tuple[Array, Array, Array]:
        """The end, the gradients of the cost and of the excess, and the residual's Jacobian."""
        end, by_argument = self._parts.boundary.end_slopes(self._stencil(values))
        slopes = self._steps.gather(by_argument).reshape(values.size, -1)
        return end, (slopes @ self._formula_gradients(end)).T, self._parts.arrival.linear_part(slopes).T

    def _backwards(self, values: Array) -> tuple[Array, Array, Array]:
        """What `_forwards` gives, by one adjoint pass for each formula and for each entry of the residual."""
        rows = np.eye(len(self._parts.arrival.wanted))
        end, by_argument = self._parts.boundary.gradients(self._stencil(values), partial(self.end_gradients, rows=rows))
        gradients = self._steps.gather(by_argument).reshape(values.size, -1).T
        formulas = len(gradients) - len(rows)
        return end, gradients[:formulas], gradients[formulas:]

    def _stencil(self, values: Array) -> Stencil:
        units, bounds = self._argument_units
        return Stencil(self._steps.arguments(values), units, wide=self._wide, bounds=bounds)

    @cached_property
    def _argument_units(self) -> tuple[Array, Array | None]:
        """With their bounds, if a formula may mean nothing beyond those."""
        model = self._parts.system.model
        units = np.tile(self._units, self._steps.knots)
        if model.linear_operators is not None and not model.formulas.integrands:
            return units, None
        bounds = np.tile([[-np.inf], [np.inf]], len(self._units))
        bounds[:, : len(model.problem.controls)] = model.ranges.bounds
        return units, np.tile(bounds, self._steps.knots)

    def _formula_gradients(self, end: Array) -> Array:
        """The gradients of the cost and of the excess by the end, (width, 1 + m)."""
        parts = self._parts
        of_the_cost = parts.objective.gradient(end)[:, None]
        return np.hstack([of_the_cost, parts.excesses.gradients(end)]) if parts.excesses else of_the_cost

    # For Newton's method

    def step_maps(self, values: Array) -> StepMaps:
        return self._parts.boundary.step_maps(self._steps.arguments(values))

    def refitted(self, step_maps: StepMaps, values: Array) -> StepMaps | None:
        return self._parts.integrator.refitted(step_maps, self.step_maps(values))

    def end_state(self, values: Array, step_maps: StepMaps) -> Array:
        return self._parts.boundary.end(self._steps.arguments(values), step_maps)

    def tangents(self, values: Array, step_maps: StepMaps) -> Tangents:
        return self._parts.boundary.tangents(self._stencil(values), step_maps)

    def outcome(self, ends: Array) -> Outcome:
        return self._parts.outcome(ends)

    def end_gradients(self, end: Array, rows: Array) -> Array:
        of_formulas = self._formula_gradients(end)
        first = of_formulas.shape[1]
        by_state = self._parts.arrival.gradients(rows).T
        gradients = np.zeros((len(end), first + len(rows)))
        gradients[:, :first] = of_formulas
        gradients[: len(by_state), first:] = by_state
        return gradients

    def end_hessian(self, along: Tangents, weight: float, multipliers: Array) -> Array:
        parts = self._parts
        hessian = weight * parts.objective.hessian(along)
        if parts.excesses:
            smaller, hessian = sorted([hessian, parts.excesses.hessian(along, multipliers)], key=len)
            hessian[: len(smaller), : len(smaller)] += smaller
        return hessian
