"""What is looked at when a large quantum problem is loaded."""

import numpy as np
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.checks import check_conditions, places_within_bounds
from shortcut_train.physics.problem.large_operators import largest_entry, tidied
from shortcut_train.physics.systems.levels.davies import adjoint
from shortcut_train.physics.systems.levels.effect import refuse_constant, refuse_faint_control, refuse_idle_jump
from shortcut_train.physics.systems.levels.system import not_measurable
from shortcut_train.physics.systems.quantum.large.model import LargeModel, combined
from shortcut_train.physics.systems.quantum.large.spectra import rising_eigenstates, spread_of
from shortcut_train.physics.systems.quantum.model import QuantumPhysics
from shortcut_train.physics.systems.quantum.statement.statement import Statement


def check_stated_effects(model: QuantumPhysics) -> None:
    """Refuses controls and baths that can do nothing, by the keys that the user gave."""
    statement = model.problem.original.cached(Statement)
    problem = statement.problem
    for number in range(len(statement.keys.terms)):
        _refuse_constant(f"terms[{number}].operator", [statement.terms[number][1]], "term")
    jumps = dict(zip(statement.keys.collapse_terms, statement.collapse, strict=True))
    jumps |= {f"baths[{number}].jump": matrices for number, matrices in statement.jumps.items()}
    for key, matrices in jumps.items():
        refuse_idle_jump(key, max(map(largest_entry, matrices)))
    for number, matrices in statement.couplings.items():
        _refuse_constant(f"baths[{number}].coupling", matrices, "bath")
    betas = [contact.beta.fixed or model.beta_scale for contact in model.baths.contacts]
    in_formulas = {name for formula in model.formulas.physics for name in formula.names}
    for name, matrix in statement.control_operators.items():
        if problem.controls[name].operator is not None or name not in in_formulas:
            _refuse_constant(f"controls.{name}.operator", [matrix], "control")
            refuse_faint_control(problem, name, spread_of(matrix), betas)


def _refuse_constant(key: str, matrices: list[csr_array], owner: str) -> None:
    refuse_constant(key, max(map(spread_of, matrices)), max(map(largest_entry, matrices)), owner)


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
