"""A particle on a grid that is as fine as its protocol needs."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.special import entr

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.exact.counting import needs_counting
from shortcut_train.physics.control.exact.discretisation import Discretisation, OtherGrids
from shortcut_train.physics.control.exact.regimes import space_for
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.model.cuts import cuts_along
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.systems.particle.counting import CountingParticle
from shortcut_train.physics.systems.particle.dynamics import ParticleDynamics
from shortcut_train.physics.systems.particle.integrator import EXACT, MOST_PIECES, ROUGH, RungeKutta
from shortcut_train.physics.systems.particle.keys import MAX_SITES
from shortcut_train.physics.systems.particle.mesh import Mesh, mesh_for
from shortcut_train.physics.systems.particle.model import ParticleModel
from shortcut_train.physics.systems.particle.rare_paths import means_at_a_wall

OBSERVED_CELLS = 32

_LEAST_OCCUPIED = 6
_REPORTED = 4.0  # times the objective's error, for a quantity that is only reported
_IN_A_TAIL = 20.0  # times the objective's error, for a small probability
_HUGE = 2.0  # e-folds from an exponential mean's unit
_OF_THE_E_FOLDS = 0.3  # the error of such a mean's logarithm, where it needs no digits
_ROUNDING = 1e-13
_SMALL = 0.01  # of its unit, below which such a quantity needs no more digits


def in_cells(probabilities: Array, cells: int) -> Array:
    """The `probabilities` (..., sites) on another number of cells of the same mesh."""
    return _between(probabilities, np.arange(cells + 1) * (probabilities.shape[-1] / cells))


def in_equal_cells(probabilities: Array, edges: Array, cells: int) -> Array:
    """The `probabilities` (..., sites) between these `edges`, on so many equal `cells`."""
    return _between(probabilities, np.interp(np.linspace(edges[0], edges[-1], cells + 1), edges, np.arange(len(edges))))


def _between(probabilities: Array, places: Array) -> Array:
    """From each of the `places` to the next. Site i reaches from the place i to i + 1."""
    below = np.cumsum(probabilities, axis=-1) - probabilities
    site, share = np.divmod(places * (1 - 1e-15), 1)
    return np.diff(below[..., site.astype(int)] + share * probabilities[..., site.astype(int)], axis=-1)


@dataclass(frozen=True)
class OnGrid:
    """A particle's `Physics`. States and observables are vectors here."""

    model: ParticleModel
    goals: ModelGoals
    dynamics: ParticleDynamics

    @property
    def problem(self) -> KnownProblem:
        return self.model.problem

    def _state(self, key: str, controls: Array) -> Array:
        given = key in self.model.densities
        return self.model.probabilities(key, self.dynamics.edges) if given else self.dynamics.steady_state(controls)

    def initial_state(self) -> Array:
        return self._state("initial_state", self.model.points.initial)

    def target_state(self) -> Array | None:
        return None if self.problem.free_target else self._state("target", self.model.points.final)

    def operator(self, observable: Expression) -> Array:
        return self.model.means(observable, self.dynamics.edges)

    def energy_at(self, controls: Array) -> Array:
        return self.dynamics.potential(controls)

    def spread(self, energies: Array) -> Array:
        """Over where the particle is at either end: the walls do not count."""
        weights = (self.initial_state() + self.dynamics.steady_state(self.model.points.final)) / 2
        return np.sqrt((energies - (energies @ weights)[..., None]) ** 2 @ weights)

    def reversible_objective(self) -> float | None:
        model = self.model
        problem = model.problem
        beta = self.model.baths.shared_beta
        target = self.target_state()
        if problem.plain_objective != "work" or beta is None:
            return 0.0 if problem.plain_objective == "entropy_production" else None
        states = np.array(
            [self.initial_state(), self.dynamics.steady_state(model.points.final) if target is None else target]
        )
        energies = self.energy_at(np.array([model.points.initial, model.points.final]))
        before, after = np.vecdot(states, energies) - self.dynamics.entropy(states) / beta
        return 0.0 if abs(after - before) < 1e-13 * abs(before) else float(after - before)

    def observe(self, matrices: Array) -> Array:
        return in_equal_cells(matrices, self.dynamics.edges, OBSERVED_CELLS)

    precesses = False
    oscillates = False


def on_grid(
    model: ParticleModel,
    goals: ModelGoals,
    sites: int,
    pieces: int,
    like: Protocol | None = None,
    mesh: Mesh | None = None,
) -> Discretisation:
    """With the steps and the shape of the protocol `like`, or else the problem's own."""

    space = space_for(model, like)

    def regrid(values: Array) -> Discretisation:
        protocol = space.protocol(values)
        needed = mesh_for(model, protocol).mesh
        resolution = resolution_for(model, goals, protocol, needed, EXACT, model.keys.sites)
        return on_grid(model, goals, *resolution, protocol, needed)

    particle = ParticleDynamics(model, sites, pieces, mesh)
    dynamics = CountingParticle(particle, goals) if needs_counting(goals) else particle
    integrator = RungeKutta.of(dynamics, space.steps)
    finer = partial(on_grid, model, goals, 2 * sites, pieces, like, mesh)
    grids = OtherGrids(regrid, finer if 2 * sites <= (model.keys.sites or MAX_SITES) else None)
    return Discretisation(OnGrid(model, goals, particle), integrator, space, grids)


def resolution_for(
    model: ParticleModel,
    goals: ModelGoals,
    protocol: Protocol,
    mesh: Mesh,
    errors: tuple[float, float],
    sites: int | None = None,
) -> tuple[int, int]:
    """The fewest sites, unless they are given, and pieces of a step that keep `protocol` within the `errors`."""
    protocol = protocol.cut_at(cuts_along(model, protocol).times)

    @cache
    def run(sites: int, pieces: int) -> tuple[Discretisation, Array]:
        parts = on_grid(model, goals, sites, pieces, protocol, mesh)
        return parts, parts.path(protocol)

    @cache
    def rough_means(sites: int, pieces: int) -> set[str]:
        """The exponential means that need no digits. Learning soon leaves protocols at which one is huge."""
        parts, path = run(sites, pieces)
        if errors is ROUGH:
            return {name for name, e_folds in _e_folds(parts, path[-1]).items() if abs(e_folds) > _HUGE}
        return {mean.name for mean in means_at_a_wall(parts, protocol, path) if mean.diverges}

    def excess(coarse: tuple[int, int], fine: tuple[int, int]) -> float:
        """The difference between two resolutions, over what is allowed."""
        tried, path = run(*coarse)
        other, better = run(*fine)
        end, in_e_folds = _levelled(tried, path[-1], other, better[-1], rough_means(*coarse) & rough_means(*fine))
        rough = tried.outcome(end)
        right = other.outcome(better[-1])
        cost = float(abs(rough.cost - right.cost)) / (errors[0] * other.objective.dissipation(better[-1]) + 1e-10)
        cost = max(cost, in_e_folds)
        if goals.quantities.exponentials or goals.requirements or not model.problem.plain_objective:
            cost = max(cost, _quantities_apart(tried, end, other, better[-1], errors))
        cost = max(cost, _tails_apart(goals, rough, right) / (_IN_A_TAIL * errors[0]))
        if not model.problem.free_target:
            return max(
                cost, float(tried.arrival.miss(rough.residual - in_cells(right.residual, coarse[0]))) / errors[1]
            )
        # A condition that is missed by many times its scale is needed only to some digits of that miss.
        allowed = errors[1] * (1 + 10 * other.arrival.miss(right.residual))
        return float(max(cost, tried.arrival.miss(rough.residual - right.residual) / allowed))

    def enough_pieces(grid: int, pieces: int) -> int:
        """Time steps get an eighth of the error."""
        while pieces < MOST_PIECES and excess((grid, pieces), (grid, 2 * pieces)) > 1 / 8:
            pieces *= 2
        return pieces

    grid = mesh.least_sites
    # Grids that are both too coarse to show the density at all might agree.
    while grid < MAX_SITES and np.exp(entr(np.abs(run(grid, 1)[1][:, :grid])).sum(axis=1).min()) < _LEAST_OCCUPIED:
        grid *= 2
    pieces = enough_pieces(grid, 1)
    # The error of the grid falls as 1/sites², so doubling shows three quarters of it.
    while not sites and grid < MAX_SITES and excess((grid, pieces), (2 * grid, pieces)) > 3 / 4:
        grid *= 2
        if goals.quantities.exponentials:  # the far tails that carry such a mean show only on a fine grid
            pieces = enough_pieces(grid, pieces)
    return sites or grid, pieces


def _e_folds(parts: Discretisation, end: Array) -> dict[str, float]:
    """The logarithm of each exponential mean over its unit."""
    quantities = parts.system.goals.quantities
    values = parts.readout.values(end) if quantities.exponentials else {}
    with np.errstate(divide="ignore"):
        return {name: float(np.log(values[name] / quantities.unit(name))) for name in quantities.exponentials}


def _levelled(
    tried: Discretisation, rough: Array, other: Discretisation, right: Array, names: set[str]
) -> tuple[Array, float]:
    """The end `rough` with these exponential means made those of `right`; and their misses, over what is allowed.

    Any mean that errors have made no number misses by infinity.
    """
    found, wanted = _e_folds(tried, rough), _e_folds(other, right)
    if not np.isfinite([*found.values(), *wanted.values()]).all():
        return rough, np.inf
    levelled = rough.copy()
    misses = [0.0]
    for name in names:
        assert isinstance(tried.dynamics, CountingParticle)
        copy = tried.dynamics.tilts.tilted[name].number
        levelled[tried.dynamics.entries_of(copy)] *= np.exp(wanted[name] - found[name])
        misses.append(abs(wanted[name] - found[name]) / (_OF_THE_E_FOLDS * max(1, abs(wanted[name]))))
    return levelled, max(misses)


def _tails_apart(goals: ModelGoals, rough: Outcome, right: Outcome) -> float:
    """How far two outcomes differ in the conditions that lie near an observable's extreme, as a share of that distance.

    The tolerance may not resolve a probability of 10⁻⁹, but the search meets it, and the cost depends on its logarithm.
    """
    means = goals.quantities.means
    rooms = np.abs(means.wanted - means.extreme) / means.size
    pairs = [(rough.residual[index], right.residual[index], room) for index, room in enumerate(rooms)]
    for index, bound in enumerate(goals.requirements):
        if bound.extreme is not None and rough.excess is not None and right.excess is not None:
            pairs.append((rough.excess[index], right.excess[index], abs(bound.bound - bound.extreme) / bound.size))
    shares = [abs(first - second) / (room + abs(second)) for first, second, room in pairs if _ROUNDING < room < _SMALL]
    return float(max(shares, default=0))


def _quantities_apart(
    tried: Discretisation, rough: Array, other: Discretisation, right: Array, errors: tuple[float, float]
) -> float:
    """How far two ends differ in the side conditions and in what else is reported, over what is allowed."""
    goals = tried.system.goals
    first, second = (tried.outcome(rough), other.outcome(right))
    strictness = np.array([each.size / each.scale for each in goals.requirements])
    # A bound that is far from binding, or far from met, needs only some digits of that distance.
    apart = list(np.abs(first.excess - second.excess) / (errors[1] * (1 / strictness + 10 * np.abs(second.excess))))
    values = tried.readout.values(rough)
    better = other.readout.values(right)
    for name in goals.columns:
        size = abs(better[name]) + _SMALL * goals.quantities.unit(name)
        apart.append(abs(values[name] - better[name]) / (_REPORTED * errors[0] * size))
    if "entropy_production" in goals.quantities.usual:
        produced = np.array([first.entropy_production, second.entropy_production])
        apart.append(np.ptp(produced) / (_REPORTED * errors[0] * (np.abs(produced).max() + _SMALL)))
    return float(max(apart, default=0))
