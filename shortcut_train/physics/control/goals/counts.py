"""Which jumps a quantity's `count` counts."""

from shortcut_train.physics.control.goals.tallies import Tally
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.parts import Bath, Quantity
from shortcut_train.physics.problem.validation import BadKey


def tally_of_count(key: str, quantity: Quantity, problem: KnownProblem) -> Tally:
    """Raises a BadKey if the `quantity` under that `key` names jumps that the problem does not have."""
    bath_keys = problem.kind_keys.bath_keys
    if "links" not in bath_keys and not (quantity.count is True and "jump" in bath_keys):
        cure = "For the jumps of a local bath, write count = true." if "jump" in bath_keys else "Remove it."
        raise BadKey(f"{key}.count", f'counts jumps along links, which only kind = "markov" has. {cure}')
    baths = _chosen_baths(key, quantity, problem)
    if quantity.count is True:
        if not baths or any(bath.coupling is not None for bath in baths.values()):
            cause = "counts the jumps of local baths. Name a `bath` that has a `jump` and a `gap`."
            raise BadKey(f"{key}.count", cause)
        return Tally(counts=dict.fromkeys(baths))
    if any(bath.change for bath in baths.values()):
        cause = "has numbered links, but the states have variables. For a `bath`'s changes, write count = true."
        raise BadKey(f"{key}.count", cause)
    wanted = quantity.count or ()
    counted = {
        number: tuple(link for link in wanted if {link, link[::-1]} & set(bath.links or ()))
        for number, bath in baths.items()
    }
    for link in wanted:
        if not any(link in links for links in counted.values()):
            owner = "any bath" if quantity.bath is None else "that bath"
            raise BadKey(f"{key}.count", f"has {list(link)}, which is no link of {owner}. Change it.")
    return Tally(counts=counted)


def _chosen_baths(key: str, quantity: Quantity, problem: KnownProblem) -> dict[int, Bath]:
    """By their numbers."""
    chosen = {number: bath for number, bath in enumerate(problem.baths) if quantity.bath in (None, number, bath.name)}
    if problem.baths and not chosen:
        known = ", ".join(bath.name or str(number) for number, bath in enumerate(problem.baths))
        raise BadKey(f"{key}.bath", f"is {quantity.bath!r:.40}, which is no bath. The baths are {known}.")
    return chosen
