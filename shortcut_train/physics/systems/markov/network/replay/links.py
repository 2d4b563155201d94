"""A network's energies and rates, link by link. No formula is split into terms, and no links or states are merged."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, exprel

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.indexed import Expanded
from shortcut_train.physics.systems.markov.network.formulas import Rows
from shortcut_train.physics.systems.markov.network.model import NetworkModel

_FASTEST = 200.0  # the logarithm of a rate that is as good as instant


class Hops(NamedTuple):
    """All baths' jumps at a point (p,), or at points (..., p). Each field is (..., jumps)."""

    rates: Array
    released: Array  # the energy that the bath gets
    pushed: Array  # the part of that which the force gave
    betas: Array


class AllLinks:
    """The jumps are each bath's in turn: first along its links, and then back."""

    def __init__(self, model: NetworkModel) -> None:
        self._model = model
        links = model.layout.links
        self.count = model.states.count
        self.source = np.concatenate([end for bath in links for end in (bath.source, bath.target)])
        self.target = np.concatenate([end for bath in links for end in (bath.target, bath.source)])
        edges = np.cumsum([0, *(2 * len(bath.source) for bath in links)])
        self.of_baths = list(map(slice, edges, edges[1:]))
        self._energy = model.energy_formula and _as_written(model.rows, model.energy_formula)
        self._rates = []
        self._forces = []
        for number, bath in enumerate(model.problem.baths):
            rows = model.rows_of_bath(number)
            self._rates.append(_as_written(rows, rows.expanded("rate", str(bath.rate), local="energy")))
            self._forces.append(_as_written(rows, rows.expanded("force", str(bath.force or 0.0))))

    def energies(self, point: Array) -> Array:
        terms = (np.multiply.outer(coefficient(point), operator) for coefficient, operator in self._model.stated_terms)
        return sum(terms, np.zeros((*point.shape[:-1], self.count))) + (
            self._energy(point, 0.0) if self._energy else 0.0
        )

    def hops(self, point: Array) -> Hops:
        model = self._model
        energies = self.energies(point)
        each = []
        for number, contact in enumerate(model.baths.contacts):
            source, target, _ = model.layout.links[number]
            shape = (*point.shape[:-1], len(source))
            beta = np.broadcast_to(np.asarray(contact.beta(point))[..., None], shape)
            pushed = np.broadcast_to(self._forces[number](point, 0.0), shape)
            released = energies[..., source] - energies[..., target] + pushed
            strengths = self._rates[number](point, np.abs(released))
            microstates = np.exp(model.state_entropy[source] - model.state_entropy[target])
            for sign, factors in ((1, strengths), (-1, strengths * microstates)):
                rates = factors * spectrum_of(contact.bath.spectrum, contact.bath.cutoff, beta, sign * released)
                each.append((rates, sign * released, sign * pushed, beta))
        return Hops(*(np.concatenate(field, axis=-1) for field in zip(*each, strict=True)))


def _as_written(rows: Rows, expanded: Expanded) -> Callable[[Array, Array | float], Array]:
    """A function of a point and of the jumps' energies."""
    columns = {name: rows.column_of(expanded, name) for name in expanded.formula.names}
    fixed = {name: column for name, column in columns.items() if column is not None}
    return lambda point, energy: expanded.formula({"energy": energy, **rows.scope.named(point[..., None, :]), **fixed})


def spectrum_of(name: str | None, cutoff: float | None, beta: Array, released: Array) -> Array:
    if name == "arrhenius":
        return np.exp(np.minimum(beta * released / 2, _FASTEST))
    if name == "fermi":
        return expit(beta * released)
    return np.exp(-np.abs(released) / (cutoff or np.inf)) / (beta * exprel(-beta * released))
