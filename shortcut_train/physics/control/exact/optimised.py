"""Refusing an optimised parameter on which something depends that a search computes only once.

In the problem of the search the parameter is a control, which has its first guess at both ends. So whatever is taken
at the ends must be the same for all its values.
"""

from collections.abc import Callable, Iterable

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.problem.formula import names_in
from shortcut_train.physics.problem.optimised import cannot_be_optimised, moved_at_the_ends, possible_ends
from shortcut_train.physics.problem.scope import Expression

_WITHOUT_END_ENERGIES = ("entropy_production", "heat", "displacement", "duration", "pi")
_STATES = {"initial": "the start, which is a steady state,", "final": "the target, which is a steady state,"}
_INSTEAD = {"initial": "Give an initial_state", "final": "Give a target"}


def check_end_points(model: Model, energy_at: Callable[[Array], Array], steady: Callable[[Array], Array]) -> None:
    """`steady` gives the steady state at a point."""
    for name, possible in possible_ends(model.problem).items():
        for share, (end, controls) in enumerate(zip(_STATES, possible.swapaxes(0, 1), strict=False)):
            points = model.points.at(controls, float(share))
            if end in model.points.steady_ends and varies(map(steady, points)):
                raise cannot_be_optimised(name, _STATES[end], f"{_INSTEAD[end]}, or sweep it with --vary.")
            if _needs_the_end_energies(model) and varies(map(energy_at, points)):
                raise cannot_be_optimised(name, f"the {end} energy, from which the work is counted,")
    for name, moved in moved_at_the_ends(model.problem).items():
        for formula in _read_at_the_ends(model):
            if formula.names & moved:
                raise cannot_be_optimised(name, f"{formula.key}, which is also taken before or after the protocol,")


def varies(each: Iterable[Array]) -> bool:
    """Whether they differ by more than rounding errors."""
    values = np.array(list(each))
    return bool(np.abs(values - values[0]).max() > 1e-9 * np.abs(values).max())


def _needs_the_end_energies(model: Model) -> bool:
    """Whether the goals have the work, or anything that is not known to do without it."""
    problem = model.problem
    plain = [
        name for name, quantity in problem.quantities.items() if quantity.exp_work is None and not quantity.variance
    ]
    names = set(names_in(list(problem.goal_formulas.values()), frozenset(problem.parameters)))
    return bool(names - {*_WITHOUT_END_ENERGIES, *model.baths.heat_names, *plain, *problem.parameters})


def _read_at_the_ends(model: Model) -> list[Expression]:
    """Beside the energies: the observables, a mass that turns momenta into velocities, and all that acts in a wait."""
    physics = model.formulas.physics
    observables = [formula for formula in model.observables.by_key.values() if isinstance(formula, Expression)]
    if getattr(model.problem, "wait", None):
        return [*observables, *physics]
    return [*observables, *(formula for formula in physics if formula.key.endswith(".mass"))]


def check_sampled_start(model: Model) -> None:
    """Sampled steady states cannot be compared with one another. Only a Gibbs state is known to ignore friction."""
    if "initial" not in model.points.steady_ends:
        return
    is_gibbs = model.baths.gibbs_beta(model.points.initial) is not None
    formulas = [formula for formula in model.formulas.physics if not (is_gibbs and formula.key.endswith(".friction"))]
    for name, moved in moved_at_the_ends(model.problem, slice(1)).items():
        if any(formula.names & moved for formula in formulas):
            raise cannot_be_optimised(name, _STATES["initial"], f"{_INSTEAD['initial']}, or sweep it with --vary.")
