"""Theory for a problem with a formula, side conditions, a free duration or restricted controls, from one without those.

Its proofs hold for every protocol of the longest duration, and so for those that meet the side conditions. They hold
for shorter ones too, since each bound falls as the duration grows.
"""

from typing import Any

from shortcut_train.physics.control.theory import Theory
from shortcut_train.physics.problem.apparatus.catalogue import RESTRICTIONS
from shortcut_train.physics.problem.formula import names_in
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.optimised import searched


def relaxed(problem: KnownProblem) -> KnownProblem:
    """The problem itself if it has none of those."""
    problem = searched(problem)
    changes = problem.keys_for_the_longest_duration
    if problem.shaped:
        changes |= _without_restrictions(problem)
    if problem.has_formula or problem.has_side_conditions:
        changes |= {
            "minimize": problem.plain_objective or "work",
            "maximize": None,
            "conditions": [condition for condition in problem.conditions if condition.fixes_a_mean],
        }
    if not changes:
        return problem
    keys: dict[str, Any] = dict(problem) | changes | {"quantities": {}}
    if not keys["conditions"]:
        keys.pop("wait", None)  # nothing is left to be read after it
    return problem.rebuilt(keys)


def _without_restrictions(problem: KnownProblem) -> dict[str, Any]:
    """An optimised parameter becomes a free control. One that only forms and integrands have is left out with them."""
    unrestricted = dict.fromkeys(kind.key for kind in RESTRICTIONS)
    controls = {name: dict(control) | unrestricted for name, control in problem.controls.items()}
    keys = problem.to_data() | {"controls": None, "quantities": None}
    used = set(names_in(keys, frozenset([*problem.parameters, *problem.controls])))
    idle = problem.first_guesses.keys() - used
    return {"controls": {name: control for name, control in controls.items() if name not in idle}}


def what_carries_over(problem: KnownProblem, known: Theory) -> Theory:
    """`known` is of the `relaxed` problem."""
    bound = known.lower_bound if problem.plain_objective else None
    if not problem.maximised and problem.minimize.strip() == "duration" and known.shortest_duration:
        bound = known.shortest_duration if known.reachable is not False else None
    allows_less = problem.has_side_conditions or problem.shaped
    optimum_holds = problem.plain_objective and not allows_less
    may_miss = problem.has_side_conditions or (problem.shaped and not problem.ends_anywhere)
    return Theory(
        exact=known.exact if optimum_holds else None,
        lower_bound=bound,
        reachable=None if known.reachable and may_miss else known.reachable,
        lambda_f_limit=known.lambda_f_limit,
        shortest_duration=known.shortest_duration,
        message=known.message,
        path=known.path if optimum_holds else None,
    )
