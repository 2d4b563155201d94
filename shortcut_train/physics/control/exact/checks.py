"""Looking on loading for what would go wrong within the bounds, and for conditions that no state meets."""

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.optimised import check_end_points, varies
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.problem.formula import names_in
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey


def places_within_bounds(model: Model) -> Array:
    """Points (places, p): the ends, corners, lines through round numbers, and some at random. So are the times."""
    low, high = model.ranges.bounds
    rng = np.random.default_rng(0)
    count = len(low)
    corners = (
        np.array(list(itertools.product([0, 1], repeat=count))) if count <= 6 else rng.integers(2, size=(64, count))
    )
    places: list[Array] = [
        model.ranges.initial[None],
        model.ranges.final[None],
        low + corners * (high - low),
    ]
    for index in range(count):
        values = np.append(np.linspace(low[index], high[index], 33), [0, 1, -1])
        places.append(np.where(np.arange(count) == index, values[:, None], model.ranges.initial))
    places += [np.zeros((1, count)), rng.uniform(low, high, size=(64, count))]
    controls = np.clip(np.concatenate(places), low, high)
    return model.points.at(controls, np.append([0, 1], rng.random(len(controls) - 2)))


def check_names(goals: ModelGoals, fixed: Iterable[Expression], operated: Iterable[str] = ()) -> None:
    """The `fixed` formulas may not change in time. Each control must be in one of the others, or have an operator.

    Those that are `operated` have got theirs from a formula of operators.
    """
    model = goals.quantities.model
    problem = model.problem
    for formula in model.formulas.changing:
        formula.check_names()
    for formula in (*fixed, *model.observables.wanted_means.values()):
        formula.check_names(controls=False)
    used = {*operated, *(name for formula in model.formulas.physics for name in formula.names)}
    in_forms = {name for form in problem.forms for name in form.formula.names}
    in_goals = set(names_in(list(problem.goal_formulas.values()), frozenset(problem.parameters)))
    integrands = [quantity.integral for name, quantity in problem.quantities.items() if name in in_goals]
    in_integrands = set(names_in(integrands, frozenset([*problem.parameters, *problem.controls])))
    for name, control in problem.controls.items():
        if control.operator is not None or name in used:
            continue
        if control.first_guess is None:
            raise problem.kind_keys.idle_control(name)
        if name not in in_forms | in_integrands:
            places = "no form, no formula of the physics and no integrand of the objective or a condition"
            raise BadKey(f"optimize.{name}", f"acts nowhere: {places} has it. Remove it.")
    for integrand in model.formulas.integrands.values():
        integrand(places_within_bounds(model))
    goals.check()


def check_free_duration(model: Model, energy_at: Callable[[Array], Array], steady: Callable[[Array], Array]) -> None:
    """All that is computed once must be the same for every duration, and for all values of optimised parameters.

    `steady` gives the steady state at a point.
    """
    problem = model.problem
    check_end_points(model, energy_at, steady)
    if not (problem.free_duration and model.points.timed):
        return
    durations = (*problem.duration_range, problem.duration)
    for share, (end, controls) in enumerate(zip(("initial", "final"), problem.control_ends, strict=False)):
        points = [model.points.at(controls, share, duration) for duration in durations]
        computed_once = {"energies": energy_at}
        if end in model.points.steady_ends:
            computed_once["steady state"] = steady
        for what, function in computed_once.items():
            if varies(map(function, points)):
                raise BadKey(
                    "duration_bounds",
                    f"frees the duration, but the {end} {what} would depend on it. Write the formulas with "
                    "t / duration, or fix the duration and sweep it.",
                )


def check_conditions(model: Model, extreme: Callable[[Array], Array]) -> None:
    """`extreme(y)` gives the conditions' means in the state that has the largest y · means.

    Those means fill a convex set. Gilbert's iteration nears the wanted ones within it, or finds a plane in between.
    """
    wanted = model.observables.wanted
    if not len(wanted):
        return
    low, high = (np.array([extreme(sign * axis) @ axis for axis in np.eye(len(wanted))]) for sign in (-1, 1))
    slack = 1e-9 * (high - low) + 1e-14 * np.abs(wanted)
    outside = (wanted < low - slack) | (wanted > high + slack)
    if outside.any():
        index = outside.argmax()
        raise BadKey(
            f"conditions[{list(model.observables.wanted_means)[index]}].equals",
            f"is {wanted[index]:g}, which no state meets: the observable lies between {low[index]:.6g} and "
            f"{high[index]:.6g}. Change it.",
        )
    if len(wanted) == 1:
        return
    scales = 1 / np.where(high > low, high - low, 1)
    near = extreme(np.ones(len(wanted)))
    for _ in range(300):
        gap = scales * (wanted - near)
        towards = scales * (extreme(scales * gap) - near)
        if gap @ gap - gap @ towards > 1e-9 * np.linalg.norm(gap) + 1e-18:
            raise BadKey("conditions", "contradict one another: no state meets them all at once. Change or remove one.")
        if np.linalg.norm(gap) < 1e-6:
            return
        near = near + min(1, gap @ towards / (towards @ towards)) * towards / scales
