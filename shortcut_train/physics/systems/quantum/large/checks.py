"""What is looked at when a large quantum problem is loaded."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.checks import check_conditions, places_within_bounds
from shortcut_train.physics.problem.large_operators import largest_entry, tidied
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.davies import adjoint
from shortcut_train.physics.systems.levels.system import not_measurable
from shortcut_train.physics.systems.quantum.large.model import LargeModel, combined
from shortcut_train.physics.systems.quantum.large.spectra import rising_eigenstates, spread_of

_NEGLIGIBLE = 1e-15  # an angle or a number of jumps that rounding would swallow
_UNITS = "Check the units: with ħ = k_B = 1, choose units in which the energies are near 1."


def check_sparse_effects(model: LargeModel) -> None:
    """Refuses controls and baths that can do nothing, which is most often a matter of units."""
    problem = model.problem
    statement = model.statement
    hermitian = {f"controls.{name}.operator": [matrix] for name, matrix in statement.control_operators.items()}
    hermitian |= {f"baths[{number}].coupling": matrices for number, matrices in statement.couplings.items()}
    for key, matrices in hermitian.items():
        if all(spread_of(matrix) <= 1e-14 * largest_entry(matrix) for matrix in matrices):
            raise BadKey(key, f"is zero or a multiple of the identity, so it can do nothing. {_UNITS}")
    jumps = {f"baths[{number}].jump": matrices for number, matrices in statement.jumps.items()}
    for key, matrices in (jumps | dict(zip(statement.keys.collapse_terms, statement.collapse, strict=True))).items():
        if not any(matrix.nnz for matrix in matrices):
            raise BadKey(key, f"is zero, so it can do nothing. {_UNITS}")
    for name, matrix in statement.control_operators.items():
        change = spread_of(matrix) * np.ptp(problem.controls[name].bounds)
        if change * max(problem.duration, model.beta_scale) < _NEGLIGIBLE:
            cause = f"moves the levels by {change:.3g} at most, which is nothing beside k_B T and 1/duration"
            raise BadKey(f"controls.{name}.operator", f"{cause}, so the control can do nothing. {_UNITS}")


def try_formulas(model: LargeModel) -> None:
    """Raises a BadKey if one of them fails within the bounds."""
    places = places_within_bounds(model)
    model.factors(places)
    for channel in model.channels:
        model.rate(channel, places)
    for number in model.statement.couplings:
        contact = model.baths.contacts[number]
        contact.beta(places)
        contact.rate(places, 1 / model.beta_scale)


def check_means(model: LargeModel) -> None:
    """Refuses conditions on final means that no state meets."""
    observables = [mean.matrix for mean in model.observables.conditioned]

    def extreme(weights: Array) -> Array:
        ket = next(rising_eigenstates(tidied(-combined(weights, observables)), count=1))[1]
        return np.array([np.vdot(ket, observable @ ket).real for observable in observables])

    check_conditions(model, extreme)


def check_measurable(model: LargeModel, start: Array, quantity: str) -> None:
    """The statistics of the work need a `start` that commutes with the initial Hamiltonian."""
    energy = model.sparse_hamiltonian(model.points.initial)
    probe = np.random.default_rng(0).normal(size=(model.levels, 2))
    commutator = energy @ (start @ (adjoint(start) @ probe)) - start @ (adjoint(start) @ (energy @ probe))
    if np.abs(commutator).max() > 1e-7 * spread_of(energy):
        raise not_measurable(quantity)
