"""A particle under measurements. Its conditional state is the probability in each cell of a grid."""

from functools import partial

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.counting import needs_counting
from shortcut_train.physics.control.exact.regimes import space_for
from shortcut_train.physics.control.feedback.environment import Finer, Loop
from shortcut_train.physics.control.feedback.filter import DIGITS, PopulationFilter, as_outcomes, is_far_from
from shortcut_train.physics.control.feedback.plant import Draws, ModelPlant
from shortcut_train.physics.control.feedback.system import MeasuredSystem, filtered_loop, refuse_constant
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.model.observables import noises_of
from shortcut_train.physics.numerics.flows import HEAT
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.systems.particle.counting import CountingParticle
from shortcut_train.physics.systems.particle.dynamics import ParticleDynamics
from shortcut_train.physics.systems.particle.grid import OnGrid
from shortcut_train.physics.systems.particle.hidden import HiddenParticle
from shortcut_train.physics.systems.particle.mesh import Mesh, mesh_for
from shortcut_train.physics.systems.particle.model import ParticleModel
from shortcut_train.physics.systems.particle.system import ParticleSystem

_PLACES = 4096  # at which an observable is looked at
_FEW_VALUES = 64  # an observable with more of them is taken to be continuous
_HARMONICS = np.arange(1, 4)  # that a rule sees on a ring
_MOST_SITES = 1024  # unless the problem asks for more
_MOST_PIECES = 32
_TRIED = (32, 8)  # episodes and steps, by which a resolution is judged
_ERROR = 4e-3  # of the heat of a step


def measured_particle(system: ParticleSystem) -> MeasuredSystem:
    model = system.model
    for number, observable in enumerate(model.observables.measured):
        if not np.ptp(_values_all_over(model, observable)):
            refuse_constant(number, "has the same value everywhere")
    measured = MeasuredSystem(system, system.goals, partial(_loop, system.goals, model), is_quantum=False)
    if _reads_a_position_exactly(model):
        measured.refuse_entropies("an exact reading of a position tells infinitely much")
    return measured


def _values_at(model: ParticleModel, observable: Expression, x: Array) -> Array:
    return np.broadcast_to(observable(model.ranges.bounds[0], x), x.shape)


def _values_all_over(model: ParticleModel, observable: Expression) -> Array:
    return _values_at(model, observable, model.position((np.arange(_PLACES) + 0.5) / _PLACES))


def _reads_a_position_exactly(model: ParticleModel) -> bool:
    return any(
        noise.fixed == 0 and len(np.unique(_values_all_over(model, observable))) > _FEW_VALUES
        for observable, noise in zip(model.observables.measured, noises_of(model.problem), strict=True)
    )


def _loop(goals: ModelGoals, model: ParticleModel) -> Loop:
    space = space_for(model)
    mesh = mesh_for(model, space.protocol(space.straight)).mesh
    sites, pieces = _resolution(goals, model, mesh)
    filter_ = DensityOnGrid(goals, ParticleDynamics(model, sites, pieces, mesh))
    finer = Finer(
        lambda: ModelPlant(DensityOnGrid(goals, ParticleDynamics(model, 2 * sites, 2 * pieces, mesh))),
        f"twice the {sites} sites",
        "Raise sites, or narrow the domain",
    )
    return filtered_loop(filter_, partial(HiddenParticle, goals, filter_.grid.edges), finer)


def _resolution(goals: ModelGoals, model: ParticleModel, mesh: Mesh) -> tuple[int, int]:
    """The sites, and the pieces of a step, at which doubling hardly changes the heat under controls that jump about."""
    episodes, steps = _TRIED
    widths = np.ptp(model.ranges.search_bounds, axis=0)
    kicks = np.random.default_rng(0).standard_normal((steps, episodes, len(widths)))
    protocols = (model.ranges.initial + kicks * widths / 32).clip(*model.ranges.bounds)

    record = list[Array]()  # the first grid draws the readings, and all others get the same

    def heats(sites: int, pieces: int) -> Array:
        grid = DensityOnGrid(goals, ParticleDynamics(model, sites, pieces, mesh))
        draws = Draws(np.random.default_rng(0))
        state = grid.initial(episodes)
        found = []
        for step, controls in enumerate(protocols):
            if len(record) == step:
                record.append(ModelPlant(grid).read(state, controls, 0, draws, all_books=False).readings)
            state = grid.updated(state, record[step], controls, 0)
            state, totals = grid.advanced(state, grid.schedule.points(controls, 0), 0, draws, all_books=False)
            found.append(totals[HEAT])
        return np.ravel(found)

    def differ(coarse: Array, fine: Array) -> bool:
        """By an offset or by a factor. An exact reading also scatters them, since it falls into other cells."""
        size = np.sqrt(np.mean(fine**2))
        changes = np.array([size * (fine - coarse), fine * (fine - coarse)])
        chance = 2 * changes.std(axis=1) / np.sqrt(len(fine))
        return bool(np.any(np.abs(changes.mean(axis=1)) > _ERROR * size**2 + chance))

    sites = max(model.keys.sites or 0, mesh.least_sites)
    while not model.keys.sites and sites < _MOST_SITES and differ(heats(sites, 2), heats(2 * sites, 2)):
        sites *= 2
    pieces = 1
    while pieces < _MOST_PIECES and differ(heats(sites, pieces), heats(sites, 2 * pieces)):
        pieces *= 2
    return sites, pieces


class DensityOnGrid(PopulationFilter):
    """A rule sees the density's first three moments, or on a ring its first harmonics."""

    model: ParticleModel

    def __init__(self, goals: ModelGoals, grid: ParticleDynamics) -> None:
        self.grid = grid
        on_grid = OnGrid(grid.model, goals, grid)
        dynamics = CountingParticle(grid, goals) if needs_counting(goals) else grid
        super().__init__(goals, dynamics, on_grid.initial_state(), on_grid.operator, grid.potential)
        # The mean over a cell would give a step such as x > 0 a third value.
        self.outcomes = [as_outcomes(_values_at(self.model, read, grid.x)) for read in self.model.observables.measured]
        self.effort = grid.size * (1 + grid.pieces) / 10
        self._length = self.model.right - self.model.left
        self._shares = (grid.x - self.model.left) / self._length
        self._is_exact = _reads_a_position_exactly(self.model)

    @property
    def tells_infinitely_much(self) -> bool:
        return self._is_exact

    def is_impossible(self, states: Array, number: int, readings: Array, points: Array) -> Array:
        outcomes = self.outcomes[number]
        of_a_cell = np.abs(np.diff(outcomes)).max()
        return is_far_from(outcomes, readings, self.schedule.noise(number, points), of_a_cell)

    def summary(self, states: Array) -> Array:
        if self.model.ring:
            angles = 2 * np.pi * np.outer(self._shares, _HARMONICS)
            return (states @ np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(angles), -1)).round(DIGITS)
        mean = states @ self._shares
        offsets = self._shares - mean[:, None]
        squares = states * offsets**2
        variance = squares.sum(axis=1).clip(0)
        lean = np.vecdot(squares, offsets) / (variance + self.grid.size**-2.0)
        moments = self._length * np.column_stack([mean, np.sqrt(variance), lean]).round(DIGITS)
        return moments + np.array([self.model.left, 0, 0])

    @property
    def summary_names(self) -> list[str]:
        if self.model.ring:
            return [f"mean of {wave}({order} × angle)" for order in _HARMONICS for wave in ("cos", "sin")]
        return ["mean of x", "spread of x", "third moment over variance"]
