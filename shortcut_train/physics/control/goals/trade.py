"""What a problem weighs against what, as a figure of the trade-off needs it."""

from shortcut_train.physics.control.goals.goals import AnyGoals, bounds_of, quantities_in


def traded(goals: AnyGoals) -> tuple[str, ...]:
    """The quantities, or conditions[i], that the objective and the conditions weigh against one another."""
    names = [name for formula in goals.formulas.values() for name in quantities_in(formula, goals.quantities)]
    for index, condition in enumerate(goals.problem.conditions):
        if condition.observable is not None:
            names.append(f"conditions[{index}]")
    return tuple(dict.fromkeys(names))


def prices(goals: AnyGoals) -> frozenset[str]:
    """The parameters that set the terms of that trade."""
    problem = goals.problem
    bounds = [*bounds_of(problem).values(), *goals.quantities.wanted_means.values()]
    names = {name for formula in goals.formulas.values() for name in formula.names}
    names.update(name for bound in bounds for name in bound.names)
    return frozenset(problem.depends_on(names) & problem.named.keys())
