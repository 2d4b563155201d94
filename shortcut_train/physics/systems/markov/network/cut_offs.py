"""The ends of ranges that only cut a model off, as a largest number of molecules does.

An end is the model's own if a state beyond it would have no microstates, as with −ln n! at n = −1.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.systems.markov.network.changes import read_change
from shortcut_train.physics.systems.markov.network.formulas import Rows
from shortcut_train.physics.systems.markov.network.model import NetworkModel
from shortcut_train.physics.systems.markov.network.states import States

_REACHED = 1e-6


def doubts_about_cut_offs(model: NetworkModel, states: Array) -> Iterator[str]:
    """For the probabilities `states` (times, states) along a protocol."""
    blocked = blocked_states(model)
    return doubts_about_ends({end: float(states[:, which].sum(axis=1).max()) for end, which in blocked.items()})


def doubts_about_ends(probabilities: Mapping[tuple[str, int], float]) -> Iterator[str]:
    """From the probability of each of the `blocked_states`."""
    for (name, end), probability in probabilities.items():
        if probability > _REACHED:
            yield Doubt.RANGE_REACHED.note(name=name, end=end, probability=probability)


def blocked_states(model: NetworkModel) -> dict[tuple[str, int], Array]:
    """By a variable and an end of its range: whether only that end keeps a change from leaving each state."""
    entropy = model.keys.state_entropy
    if not isinstance(entropy, str):
        return {}
    sites = model.states.sites
    formula = model.rows.expanded("state_entropy", entropy)
    counted = {*formula.formula.names, *(element.name for element in formula.elements.values())}
    name_at = [name for name, family in sites.families.items() for _ in family.sites]
    is_open = np.array([name in counted and sites.families[name].listed is None for name in name_at])
    blocked: dict[tuple[str, int], Array] = {}
    changes = (read_change(f"baths[{number}]", bath, sites) for number, bath in enumerate(model.problem.baths))
    for move, sign in ((move, sign) for change in changes for move in change.moves for sign in (1, -1)):
        moved = list(move.sites)
        after = model.states.places[:, moved] + sign * np.array(move.amounts)
        is_beyond = (after < 0) | (after >= sites.sizes[moved])
        rows = np.flatnonzero(is_beyond.any(axis=1) & ~is_beyond[:, ~is_open[moved]].any(axis=1))
        if not len(rows):
            continue
        places = model.states.places[rows].astype(int)
        places[:, moved] = after[rows]
        terms, _ = Rows(States(sites, places)).split("state_entropy", formula)
        rows = rows[np.broadcast_to(np.isfinite(terms.fixed_part), len(rows))]
        for column, (site, amount) in enumerate(zip(moved, move.amounts, strict=True)):
            family = sites.families[name_at[site]]
            end = family.lowest + (family.size - 1) * (sign * amount > 0)
            are_blocked = blocked.setdefault((name_at[site], end), np.zeros(model.states.count, dtype=bool))
            are_blocked[rows] |= is_beyond[rows, column]
    return blocked
