"""Finding the named parameters that nothing uses."""

import warnings

from shortcut_train.physics.problem.formula import names_in
from shortcut_train.physics.problem.model_problem import Model


def warn_of_unused_parameters(problem: Model) -> None:
    """One that only defines another unused parameter is unused too."""
    if not problem.named:
        return
    data = problem.to_data()
    defined = frozenset(problem.parameters)
    definitions = data.pop("parameters")
    used = set[str]()
    found = set(names_in(data, defined))
    while found:
        used |= found
        found = set(names_in([definitions.get(name) for name in found], defined)) - used
    for name in (name for name in problem.named if name not in used):
        warnings.warn(
            f"parameters.{name} is used by no formula, so setting or sweeping it changes nothing.", stacklevel=3
        )
