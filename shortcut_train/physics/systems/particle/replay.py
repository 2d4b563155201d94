"""The independent judge of a particle: another grid and integrator, and work summed from the potential.

Its nodes include the walls, and SciPy's LSODA integrates them. Two such grids are extrapolated to none, which leaves an
error far below that of the fast path's grid. Its rates have the same form as the fast path's, in other arithmetic: no
other form keeps both detailed balance and the drift under a strong force, as that of a short pulse.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.integrate import ODEintWarning, odeint
from scipy.linalg import solve_banded
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.special import entr, exprel, softmax

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import run_replay
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of
from shortcut_train.physics.control.goals.tallies import Tally
from shortcut_train.physics.problem.known import PLAIN_OBJECTIVES
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.systems.particle.keys import MAX_SITES
from shortcut_train.physics.systems.particle.mesh import Mesh
from shortcut_train.physics.systems.particle.model import ParticleModel

_EXTRAPOLABLE = 4e-3  # the difference of the two grids; about its square is left
_STEEPEST = 600.0  # k_B T from one node to the next, beyond which nothing climbs
_IN_THE_TAILS = 1e-6  # of the usual error, for an exponential mean, whose tails may come to carry it
_DEEPEST_TAIL = 300.0  # the logarithm of the largest factor by which a tail is followed more closely still
_SHIFT = 1e-5  # of a ramp, for the rate at which the potential changes


class _Rates(NamedTuple):
    """For each bath. All but the `betas` are (baths, links)."""

    right: Array
    left: Array
    heats: Array  # of a jump to the right
    betas: Array
    pushes: Array  # the work of the force in such a jump


@dataclass(frozen=True)
class ParticleReplay:
    totals: dict[str, float]  # over the protocol: Σ, the work, each heat, and the problem's further quantities
    distance: float
    condition_values: Array

    def with_totals(self, totals: dict[str, float]) -> "ParticleReplay":
        return replace(self, totals=self.totals | totals)


def replay(
    model: ParticleModel, goals: ModelGoals, protocol: Protocol, mesh: Mesh, sites: int, dissipation: float
) -> ParticleReplay:
    """`protocol` is `clocked`. `sites` are those that the fast path would choose, and `dissipation` is in k_B T."""
    links = 2 * int(0.43 * sites) + 1
    fine = _Nodes(model, goals, mesh, links)
    close, close_miss = run_replay(model.problem, fine, protocol)
    while True:
        coarse = fine
        rough = close
        rough_miss = close_miss
        links = 2 * links
        fine = _Nodes(model, goals, mesh, links)
        close, close_miss = run_replay(model.problem, fine, protocol)
        apart = [abs(close[name] - rough[name]) / goals.quantities.total_unit(name) for name in PLAIN_OBJECTIVES]
        if links > MAX_SITES or max(apart) <= _EXTRAPOLABLE * dissipation + 1e-7:
            break
    if not model.problem.free_target:
        close_miss = close_miss[::2] / fine.lengths[::2] * coarse.lengths
    residual = (4 * close_miss - rough_miss) / 3
    values = model.observables.wanted + residual if model.observables.wanted_means else np.zeros(0)
    totals = {name: float(4 * close[name] - rough[name]) / 3 for name in close}
    return ParticleReplay(totals, float(np.abs(residual).sum()), values)


class _Superposed:
    """A linear function from states to states and totals. It is not called for a sum of its earlier arguments.

    GMRES ends on such a sum, so neither its last check nor the totals take another period.
    """

    def __init__(self, function: Callable[[Array], tuple[Array, Array]]) -> None:
        self._function = function
        self._known: list[tuple[Array, Array, Array]] = []

    def __call__(self, states: Array) -> tuple[Array, Array]:
        if known := [call for call in self._known if call[0].shape == states.shape]:
            starts, ends, totals = map(np.array, zip(*known, strict=True))
            columns = starts.reshape(len(starts), -1).T
            length = np.linalg.norm(states)
            weights = np.linalg.lstsq(columns, states.ravel())[0]
            # Large terms that cancel would magnify the integrator's errors.
            modest = np.abs(weights) @ np.linalg.norm(columns, axis=0) <= 10 * length
            if modest and np.linalg.norm(columns @ weights - states.ravel()) <= 1e-12 * length:
                return np.tensordot(weights, ends, 1), weights @ totals
        self._known.append((states.copy(), *self._function(states)))
        return self._known[-1][1:]


class _Nodes:
    """A state is the probability around each node. Link i joins node i to node `_next[i]`.

    It is followed by a row z for each variance, which is the mean of its tally X so far, resolved by the node. Then
    comes one for each exponential mean, with the mean of exp X. Unlike in the fast path, X grows as the potential does.
    """

    def __init__(self, model: ParticleModel, goals: ModelGoals, mesh: Mesh, links: int) -> None:
        self._model = model
        self._quantities = goals.quantities
        count = links + (not model.ring)
        nodes = model.position(mesh.at(np.arange(links + 1) / links))
        middles = model.position(mesh.at((np.arange(links) + 0.5) / links))
        self._x = nodes[:count]
        self._middles = middles
        self._gaps = np.diff(nodes)  # the length of each link
        if model.ring:
            self._edges = np.append(middles[-1] - (model.right - model.left), middles)
        else:
            self._edges = np.concatenate([nodes[:1], middles, nodes[-1:]])
        self.lengths = np.diff(self._edges)
        self._this = np.arange(links)
        self._next = (np.arange(links) + 1) % count
        # Taking nodes from both ends in turn keeps a ring's matrix within two diagonals of the main one.
        self._place = np.where(2 * np.arange(count) < count, 2 * np.arange(count), 2 * (count - np.arange(count)) - 1)
        self._order = np.argsort(self._place)
        conditions = model.observables.scales()
        shares = [*conditions.scale / conditions.size, *(side.scale / side.size for side in goals.requirements)]
        self._accuracy = 1e-7 * np.min(shares, initial=1)  # of the probabilities, in all
        statistics = statistics_of(goals)
        self._variances = statistics.variances
        self._exponentials = statistics.exponentials
        self._first_tilted = 1 + len(self._variances)
        self._integrals = [
            (
                integral.integrand,
                np.ones(count) if integral.observable is None else self._cell_means(integral.observable),
            )
            for integral in goals.quantities.integrals.values()
        ]
        # What rides along with the state. The first is −∫β dQ. After the names come ⟨X⟩ and ⟨X²⟩ for each variance.
        self._names = ["entropy_production", "work", "control_work", "displacement", *model.baths.heat_names]
        self._names += goals.quantities.integrals
        self._units = np.array([*map(goals.quantities.total_unit, self._names), *[1, 1] * len(self._variances)])

    def _potential(self, controls: Array) -> Array:
        return self._model.potential_at(controls, self._x)

    def _rates(self, controls: Array) -> _Rates:
        potential = self._potential(controls)
        contacts = self._model.baths.contacts
        betas, forces = np.array([[contact.beta(controls), contact.force(controls)] for contact in contacts]).T
        heats = potential[self._next] - potential[self._this] - self._gaps * forces[:, None]
        scaled = betas[:, None] * heats
        scale = np.array([contact.rate(controls, self._middles) / self._gaps for contact in contacts]) / betas[:, None]
        right = scale / exprel(scaled.clip(max=_STEEPEST)) / self.lengths[self._this]
        left = scale / exprel(-scaled.clip(min=-_STEEPEST)) / self.lengths[self._next]
        return _Rates(right, left, heats, betas, self._gaps * forces[:, None])

    def _banded(self, rates: _Rates) -> Array:
        """The generator in LAPACK's form, by place."""
        matrix = np.zeros((5, len(self._x)))
        this = self._place[self._this]
        after = self._place[self._next]
        matrix[2 + after - this, this] = rates.right.sum(axis=0)
        matrix[2 + this - after, after] = rates.left.sum(axis=0)
        matrix[2] = -matrix.sum(axis=0)
        return matrix

    def _state(self, key: str, controls: Array) -> Array:
        model = self._model
        if key in model.densities:
            return self._cell_means(model.densities[key], normalised=True)
        state = softmax(np.log(self.lengths) - model.baths.contacts[0].beta(controls) * self._potential(controls))
        if model.baths.gibbs_beta(controls) is None and (matrix := -self._banded(self._rates(controls))).any():
            shift = 1e-13 * matrix[2].max() * self.lengths.min() / self.lengths[self._order]
            matrix[2] += shift  # implicit steps, each far longer than any relaxation
            for _ in range(8):
                state = solve_banded((2, 2), matrix, shift * state[self._order])[self._place]
                state /= state.sum()
        return state

    def _cell_means(self, formula: Expression, *, normalised: bool = False) -> Array:
        model = self._model
        means = model.means(formula, self._edges.clip(model.left, model.right))
        if model.ring:  # the first node's cell lies half at each end
            at_the_right = model.means(formula, np.array([self._edges[-1], model.right]))[0]
            share = (model.right - self._edges[-1]) / self.lengths[0]
            means[0] += share * (at_the_right - means[0])
        return means * self.lengths / (means @ self.lengths) if normalised else means

    def between_two_ends(self, protocol: Protocol) -> tuple[dict[str, float], Array]:
        """The totals, and the residual."""
        model = self._model
        totals, state = self._totals(partial(self._follow, protocol), self._first_states())
        if not model.problem.free_target:
            return totals, state - self._state("target", model.points.final)
        means = np.array([self._cell_means(formula) @ state for formula in model.observables.conditioned])
        return totals, means - model.observables.wanted

    def of_a_cycle(self, protocol: Protocol) -> tuple[dict[str, float], Array]:
        """The totals of one period, and by how much its state fails to come back."""
        follow = _Superposed(partial(self._follow, protocol))
        states = self._periodic(follow, self._first_states())
        totals, state = self._totals(follow, states)
        return totals, np.abs(state - states[0]).sum(keepdims=True)

    def _first_states(self) -> Array:
        start = self._state("initial_state", self._model.points.initial)
        return np.array([start, *[0 * start] * len(self._variances), *[start] * len(self._exponentials)])

    def _totals(self, follow: Callable[[Array], tuple[Array, Array]], states: Array) -> tuple[dict[str, float], Array]:
        """The totals of following the protocol from these `states` (blocks, nodes), and the final state."""
        model = self._model
        start = states[0]
        ends, gained = follow(states)
        state = ends[0]
        totals = dict(zip(self._names, gained.tolist(), strict=False))
        entropies = entr(np.abs([start, state]) / self.lengths) @ self.lengths
        totals["entropy_production"] += entropies[1] - entropies[0]
        totals["heat"] = sum(totals[name] for name in model.baths.heat_names)
        for name, (mean, square) in zip(self._variances, self._moments_in(gained), strict=True):
            totals[name] = max(0, square - mean**2) * self._quantities.total_unit(name)
        totals |= dict(zip(self._exponentials, ends[self._first_tilted :].sum(axis=1), strict=True))
        totals |= {name: self._cell_means(formula) @ state for name, formula in self._quantities.finals.items()}
        return totals, state

    def _moments_in(self, totals: Array) -> Array:
        """A view (variances, 2)."""
        return totals[len(self._names) :].reshape(-1, 2)

    def _periodic(self, follow: _Superposed, guesses: Array) -> Array:
        """The state that comes back. So does z, once a period's mean of X times that state is taken off it."""

        def solve(right_side: Array, state: Array, guess: Array) -> Array:
            def settling(x: Array) -> Array:
                return x - follow(x[None])[0][0] + x.sum() * state

            operator = LinearOperator((len(state),) * 2, settling, dtype=float)
            return gmres(operator, right_side, guess, rtol=1e-6, restart=60, maxiter=1)[0]

        guesses[0] = state = solve(guesses[0], guesses[0], guesses[0])
        for row, gained in enumerate(follow(guesses)[0][1:] if self._variances else (), 1):
            guesses[row] = solve(gained - gained.sum() * state, state, guesses[row])
        return guesses

    def _follow(self, protocol: Protocol, states: Array) -> tuple[Array, Array]:
        """The final `states` (blocks, nodes), and what rides along."""
        totals = np.zeros(len(self._units))
        before, final = protocol.first_and_last_jump(self._model.problem)
        steps = zip(protocol.values, protocol.along(1), protocol.durations, strict=True)
        points = [*np.hstack([protocol.values, protocol.along(1)]).reshape(-1, len(final)), final]
        potentials = np.array([self._potential(point) for point in points if self._exponentials])
        for step, (first, last, duration) in enumerate(steps):
            states = self._jump(states, before, first, totals)
            states, gained = self._step(states, first, last, duration, self._sizes(states, potentials[2 * step :]))
            totals = totals + gained
            before = last
        return self._jump(states, before, final, totals), totals

    def _jump(self, states: Array, before: Array, after: Array, totals: Array) -> Array:
        """A sudden change of the potential. Its work is added to the `totals`."""
        change = self._potential(after) - self._potential(before)
        totals[1:3] += states[0] @ change
        if len(states) == 1:
            return states
        rows = [states[0]]
        for tally, z, moments in zip(self._variances.values(), states[1:], self._moments_in(totals), strict=False):
            gain = tally.stored * change
            moments += states[0] @ gain, (2 * z + gain * states[0]) @ gain
            rows.append(z + gain * states[0])
        for tally, z in zip(self._exponentials.values(), states[self._first_tilted :], strict=True):
            rows.append(z * np.exp((tally.stored * change).clip(max=_STEEPEST)))
        return np.array(rows)

    def _sizes(self, states: Array, potentials: Array) -> Array:
        """(blocks, nodes): against what each error is measured. The `potentials` are the present and all later ones.

        An exponential mean's row is followed the more closely at a node, the more these may magnify it there.
        """
        sizes = np.ones(states.shape)
        for row, tally in enumerate(self._exponentials.values(), self._first_tilted):
            weights = np.abs(states[row])
            gains = tally.stored * (potentials - potentials[0])
            beyond_the_usual = (gains - (gains @ weights / weights.sum())[:, None]).max(axis=0)
            sizes[row] = weights.sum() * np.minimum(_IN_THE_TAILS, np.exp(-beyond_the_usual.clip(max=_DEEPEST_TAIL)))
        return sizes

    def _step(self, states: Array, first: Array, last: Array, duration: float, sizes: Array) -> tuple[Array, Array]:
        """LSODA's Jacobian has only each row's own generator. The rest feeds nothing back, so it can do without."""
        constant = self._rates(first) if np.array_equal(first, last) else None
        size = states.size
        growths = np.zeros(len(states))  # of each row, for each unit by which the potential rises
        growths[self._first_tilted :] = [tally.stored for tally in self._exponentials.values()]

        def pushing(share: float) -> Array:
            if constant:
                return np.zeros(len(self._x))
            shares = np.clip([share - _SHIFT, share + _SHIFT], 0, 1)
            earlier, later = self._potential(first + shares[:, None] * (last - first))
            return (later - earlier) / ((shares[1] - shares[0]) * duration)

        def slope(now: Array, share: float) -> Array:
            controls = first + share * (last - first)
            here = now[:size].reshape(states.shape)[:, self._place]
            changes, totals = self._slopes(here, constant or self._rates(controls), pushing(share), controls)
            return duration * np.concatenate([*(change[self._order] for change in changes), totals])

        def jacobian(now: Array, share: float) -> Array:
            block = self._banded(constant or self._rates(first + share * (last - first)))
            matrix = np.hstack([*[block] * len(states), np.zeros((5, len(self._units)))])
            if growths.any():
                matrix[2, :size] += np.outer(growths, pushing(share)[self._order]).ravel()
            return duration * matrix

        before = np.append(states[:, self._order], 0 * self._units)
        allowed = np.append(sizes[:, self._order] * self._accuracy / len(self._x), 1e-9 * self._units)
        # LSODA begins with its explicit method, which fails on a step that is long against the quickest hops.
        settings = {"h0": 1 / (1 + np.abs(jacobian(before, 0)).max()), "tcrit": [1], "mxstep": 10**5}
        with warnings.catch_warnings(action="ignore", category=ODEintWarning):  # a failure shows as a disagreement
            after = odeint(slope, before, [0, 1], Dfun=jacobian, ml=2, mu=2, rtol=1e-6, atol=allowed, **settings)[-1]
        return after[:size].reshape(states.shape)[:, self._place], after[size:]

    def _slopes(self, states: Array, rates: _Rates, pushing: Array, controls: Array) -> tuple[list[Array], list[float]]:
        """The rates of change of the `states` and of the totals. `pushing` is that of the potential."""
        state = states[0]
        onwards, back = self._crossing(rates, state)
        currents = onwards - back
        heats = np.vecdot(currents, rates.heats)
        by_controls = state @ pushing
        by_forces = np.vdot(rates.pushes, currents)
        totals = [-rates.betas @ heats, by_controls + by_forces, by_controls, currents.sum(axis=0) @ self._gaps]
        totals += [*heats, *(integrand(controls) * (means @ state) for integrand, means in self._integrals)]
        changes = [self._arriving(currents, -currents)]
        if len(states) == 1:
            return changes, [*totals, *[0.0, 0.0] * len(self._variances)]

        for tally, z in zip(self._variances.values(), states[1:], strict=False):
            kicks = _kicks(tally, rates)
            growth = tally.stored * pushing
            carried = np.subtract(*self._crossing(rates, z))
            changes.append(self._arriving(carried + kicks * onwards, -carried - kicks * back) + growth * state)
            totals.append(state @ growth + np.vdot(kicks, currents))
            totals.append(2 * z @ growth + 2 * np.vdot(kicks, carried) + np.vdot(kicks**2, onwards + back))
        for tally, z in zip(self._exponentials.values(), states[self._first_tilted :], strict=True):
            factors = np.exp(_kicks(tally, rates))
            right, left = self._crossing(rates, z)
            changes.append(self._arriving(factors * right - left, left / factors - right) + tally.stored * pushing * z)
        return changes, totals

    def _crossing(self, rates: _Rates, row: Array) -> tuple[Array, Array]:
        """What crosses each link to the right and to the left, (baths, links)."""
        return rates.right * row[self._this], rates.left * row[self._next]

    def _arriving(self, at_next: Array, at_this: Array) -> Array:
        """The sum at each node, from what each bath brings to the two ends of each link."""
        count = len(self._x)
        return np.bincount(self._next, at_next.sum(axis=0), count) + np.bincount(self._this, at_this.sum(axis=0), count)


def _kicks(tally: Tally, rates: _Rates) -> Array:
    """What a jump to the right adds to the tally, with its change of the potential."""
    return (tally.stored - tally.released) * rates.heats + tally.stored * rates.pushes
