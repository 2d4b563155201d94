"""Looking on loading for what would go wrong within the bounds, and for conditions that no state meets."""

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.goals import Goals
from shortcut_train.physics.problem.model_problem import Model
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey


def places_within_bounds(problem: Model) -> Array:
    """Points (places, p): the ends, corners, lines through round numbers, and some at random. So are the times."""
    low, high = problem.bounds
    rng = np.random.default_rng(0)
    count = len(low)
    corners = (
        np.array(list(itertools.product([0, 1], repeat=count))) if count <= 6 else rng.integers(2, size=(64, count))
    )
    places: list[Array] = [
        problem.initial_controls[None],
        problem.final_controls[None],
        low + corners * (high - low),
    ]
    for index in range(count):
        values = np.append(np.linspace(low[index], high[index], 33), [0, 1, -1])
        places.append(np.where(np.arange(count) == index, values[:, None], problem.initial_controls))
    places += [np.zeros((1, count)), rng.uniform(low, high, size=(64, count))]
    controls = np.clip(np.concatenate(places), low, high)
    return problem.point(controls, np.append([0, 1], rng.random(len(controls) - 2)))


def check_names(goals: Goals, fixed: Iterable[Expression]) -> None:
    """The `fixed` formulas may not change in time. Each control must be in one of the others, or have an operator."""
    problem = goals.problem
    for formula in problem.changing_formulas:
        formula.check_names()
    for formula in (*fixed, *problem.wanted_means.values()):
        formula.check_names(controls=False)
    used = {name for formula in problem.physics_formulas for name in formula.names}
    for name, control in problem.controls.items():
        if control.operator is None and name not in used:
            raise problem.idle_control(name)
    for integrand in problem.integrands.values():
        integrand(places_within_bounds(problem))
    goals.check()


def check_free_duration(problem: Model, energy_at: Callable[[Array], Array], steady: Callable[[Array], Array]) -> None:
    """All that is computed once must be the same for every duration. `steady` gives the steady state at a point."""
    if not problem.free_duration:
        return
    for key in problem.keys_that_follow("duration"):
        cause = (
            "follows from the duration, which is free. Give a number, or put `duration` in the formula that uses it."
        )
        raise BadKey(key, cause)
    if problem.cyclic or not problem.timed:
        return
    needs = {"initial": problem.initial_state is None, "final": problem.steady_target}
    for share, (end, controls) in enumerate(
        {"initial": problem.initial_controls, "final": problem.final_controls}.items()
    ):
        points = [problem.point(controls, share, duration) for duration in (*problem.duration_range, problem.duration)]
        for what, function in {"energies": energy_at, **({"steady state": steady} if needs[end] else {})}.items():
            values = np.array([function(point) for point in points])
            if np.abs(values - values[0]).max() > 1e-9 * np.abs(values).max():
                raise BadKey(
                    "duration_bounds",
                    f"frees the duration, but the {end} {what} would depend on it. Write the formulas with "
                    "t / duration, or fix the duration and sweep it.",
                )


def check_conditions(problem: Model, extreme: Callable[[Array], Array]) -> None:
    """`extreme(y)` gives the conditions' means in the state that has the largest y · means.

    Those means fill a convex set. Gilbert's iteration nears the wanted ones within it, or finds a plane in between.
    """
    wanted = problem.wanted
    if not len(wanted):
        return
    low, high = (np.array([extreme(sign * axis) @ axis for axis in np.eye(len(wanted))]) for sign in (-1, 1))
    slack = 1e-9 * (high - low) + 1e-14 * np.abs(wanted)
    for index in np.flatnonzero((wanted < low - slack) | (wanted > high + slack)):
        raise BadKey(
            f"conditions[{list(problem.wanted_means)[index]}].equals",
            f"is {wanted[index]:g}, which no state meets: the observable lies between {low[index]:.6g} and "
            f"{high[index]:.6g}. Change it.",
        )
    scales = 1 / np.where(high > low, high - low, 1)
    near = extreme(np.ones(len(wanted)))
    for _ in range(300 * (len(wanted) > 1)):
        gap = scales * (wanted - near)
        towards = scales * (extreme(scales * gap) - near)
        if gap @ gap - gap @ towards > 1e-9 * np.linalg.norm(gap) + 1e-18:
            raise BadKey("conditions", "contradict one another: no state meets them all at once. Change or remove one.")
        if np.linalg.norm(gap) < 1e-6:
            return
        near = near + min(1, gap @ towards / (towards @ towards)) * towards / scales
