"""Which states a network has, and which of them each bath links."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.markov.keys import MarkovKeys, highest_linked
from shortcut_train.physics.systems.markov.network.changes import Change, read_change
from shortcut_train.physics.systems.markov.network.formulas import Rows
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

    if states.count == 1:
        raise BadKey(key, "is a state that no change can leave, so nothing else belongs to it. Give another.")
    links = _links_of(states, changes, problem)
    if isinstance(one_state, dict):  # rates that are always 0 may have cut some states off
        part_of = parts_among(states.count, links)
        is_connected = part_of == part_of[states.number_of(sites.places_of(key, one_state))]
        if is_connected.sum() == 1:
            raise BadKey(key, "is a state that no change can leave, since its rates are 0. Give another.")
        if not is_connected.all():
            states = States(sites, states.places[is_connected])
            numbers = is_connected.cumsum() - 1
            links = [_within(of_a_bath, is_connected, numbers, number) for number, of_a_bath in enumerate(links)]
    return Layout(states, links, [change.has_index for change in changes])


def _links_of(states: States, changes: list[Change], problem: KnownProblem) -> list[Links]:
    links: list[Links] = []
    for number, (change, bath) in enumerate(zip(changes, problem.baths, strict=True)):
        of_the_bath = states.links_of(change.moves)
        if not len(of_the_bath.source):
            cause = "links nothing: in every state it would take a variable beyond its values."
            raise BadKey(f"baths[{number}].change", f"{cause} A change counts places among the values, so mend it.")
        if len(of_the_bath.source) + sum(len(earlier.source) for earlier in links) > _MOST_LINKS:
            raise BadKey("baths", f"make more than {_MOST_LINKS:,} links, the limit. Use fewer, or a simulator.")
        rows = Rows(states, of_the_bath, has_index=change.has_index)
        is_open = ~rows.are_always_zero(f"baths[{number}].rate", bath.rate, "energy")
        # A bath that is off altogether keeps its links, as it may be on for other values of a parameter.
        links.append(Links(*(column[is_open] for column in of_the_bath)) if is_open.any() else of_the_bath)
    return links


def parts_among(count: int, links: Iterable[Sequence[Array]]) -> Array:
    """A number for each of so many states, from 0 on, which those share that chains of these `links` join."""
    source, target = np.concatenate([of_a_bath[:2] for of_a_bath in links], axis=1)
    pattern = coo_array((np.ones(len(source), dtype=bool), (source, target)), (count, count))
    return connected_components(pattern, directed=False)[1]


def _within(links: Links, is_kept: Array, numbers: Array, bath: int) -> Links:
    """Those between the states that are kept, which get new `numbers`."""
    source, target, position = (column[is_kept[links.source]] for column in links)
    if not len(source):
        raise BadKey(f"baths[{bath}].change", "links nothing among the states of this sector. Remove that bath.")
    return Links(numbers[source], numbers[target], position)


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
