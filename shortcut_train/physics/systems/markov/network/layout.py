"""Which states a network has, and which of them each bath links."""

from typing import NamedTuple

import numpy as np

from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.markov.keys import MarkovKeys, highest_linked
from shortcut_train.physics.systems.markov.network.changes import read_change
from shortcut_train.physics.systems.markov.network.sites import Family, Sites
from shortcut_train.physics.systems.markov.network.states import MOST_STATES, Links, States

NUMBER = "state"  # the one variable of a network whose states are only numbered
_MOST_LINKS = 2**23


class Layout(NamedTuple):
    states: States
    links: list[Links]  # of each bath
    has_index: list[bool]  # whether its change has one


def layout_of(problem: KnownProblem, keys: MarkovKeys) -> Layout:
    return _of_variables(problem, keys) if keys.variables else _of_numbered_states(problem)


def _of_variables(problem: KnownProblem, keys: MarkovKeys) -> Layout:
    """One state as the start stands for the sector too, since no other can ever be occupied."""
    sites = Sites.of(keys.variables, problem.scope)
    changes = [read_change(f"baths[{number}]", bath, sites) for number, bath in enumerate(problem.baths)]
    key, one_state = ("initial_state", problem.initial_state) if keys.sector is None else ("sector", keys.sector)
    if isinstance(one_state, dict):
        moves = [move for change in changes for move in change.moves]
        states = States.connected_to(sites, sites.places_of(key, one_state), moves)
    else:
        states = States.all_of(sites)

    links: list[Links] = []
    for number, change in enumerate(changes):
        links.append(states.links_of(change.moves))
        if not len(links[-1].source):
            cause = "links nothing: in every state it would take a variable beyond its values."
            raise BadKey(f"baths[{number}].change", f"{cause} A change counts places among the values, so mend it.")
        if sum(len(of_a_bath.source) for of_a_bath in links) > _MOST_LINKS:
            raise BadKey("baths", f"make more than {_MOST_LINKS:,} links, the limit. Use fewer, or a simulator.")
    return Layout(states, links, [change.has_index for change in changes])


def _of_numbered_states(problem: KnownProblem) -> Layout:
    """The operators say how many there are, or else the links."""
    sizes = [len(operator) for operator in problem.stated_operators.values()]
    count = sizes[0] if sizes else 1 + highest_linked(problem)
    if count > MOST_STATES:
        raise BadKey("baths", f"link {count:,} states, and the limit is {MOST_STATES:,}. Use a simulator.")
    links = []
    for number, bath in enumerate(problem.baths):
        key = f"baths[{number}].links"
        if not bath.links:
            raise BadKey(key, "is empty, so the bath can do nothing. Add a link, or remove the bath.")
        source, target = np.array(bath.links).T
        if (highest := max(source.max(), target.max())) >= count:
            raise BadKey(key, f"names state {highest}. Number the {count} states from 0 to {count - 1}.")
        links.append(Links(source, target, np.zeros(len(source), dtype=int)))
    sites = Sites({NUMBER: Family(range(1), None, count)}, problem.scope)
    return Layout(States.all_of(sites), links, [False] * len(links))
