"""`kind = "particle"`: an overdamped particle on a line or a ring."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.exact.checks import (
    check_conditions,
    check_free_duration,
    check_names,
    places_within_bounds,
)
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.exact.fast_path import follow
from shortcut_train.physics.control.exact.regimes import most_steps_for, space_for
from shortcut_train.physics.control.exact.system import ExactSystem
from shortcut_train.physics.control.exact.units import control_units
from shortcut_train.physics.control.scoring.comparison import apart, reported_totals, with_replayed_arrival
from shortcut_train.physics.control.scoring.conditions import with_conditions
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.spaces.base import detour
from shortcut_train.physics.control.theory import FindLimit, Theory
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.particle.dynamics import ParticleDynamics
from shortcut_train.physics.systems.particle.grid import OnGrid, in_equal_cells, on_grid, resolution_for
from shortcut_train.physics.systems.particle.integrator import EXACT, ROUGH
from shortcut_train.physics.systems.particle.keys import MAX_SITES
from shortcut_train.physics.systems.particle.mesh import Mesh, mesh_for
from shortcut_train.physics.systems.particle.mobility import check_mobility
from shortcut_train.physics.systems.particle.model import ParticleModel
from shortcut_train.physics.systems.particle.rare_paths import AT_THE_WALL, means_at_a_wall, shares_at_the_walls

if TYPE_CHECKING:
    from shortcut_train.physics.systems.particle.replay import ParticleReplay

_HIGHEST = 1e9  # k_B T, beyond which rounding errors in the walls reach the rest
_MOST_NUMBERS = 10**7  # steps × sites that refinement holds at once
_DRAWN_SITES = 256


class ParticleSystem(ExactSystem):
    model: ParticleModel
    tolerance = 1e-3  # few controls cannot shape a whole density

    def check(self) -> None:
        model = self.model
        check_names(self.goals, [*model.observables.by_key.values(), *model.densities.values()])
        places = places_within_bounds(model)
        for contact in model.baths.contacts:
            contact.force(places)  # computing a formula refuses values that it may not have
        check_mobility(model, places)
        coldest = np.max(
            [np.broadcast_to(contact.beta(places), len(places)) for contact in model.baths.contacts], axis=0
        )
        potential = coldest[:, None] * model.potential_at(places, np.linspace(model.left, model.right, 241))
        if (span := np.ptp(potential, axis=1).max()) > _HIGHEST:
            raise BadKey(
                "potential",
                f"overflows: it spans {span:.3g} k_B T, and the limit is {_HIGHEST:g}. Narrow the domain.",
            )
        if model.ring and (step := np.abs(potential[:, -1] - potential[:, 0]).max()) > 1e-3 * span + 1e-9:
            raise BadKey(
                "potential",
                f"differs by {step:.3g} k_B T between the ring's ends. Make it periodic: a tilt is the bath's force.",
            )
        grid = self._grid(1024)
        grid.initial_state()  # computing a state refuses a density that is none
        grid.target_state()
        _check_steady_states(model)
        check_free_duration(model, grid.energy_at, grid.dynamics.steady_state)
        observables = np.array([grid.operator(observable) for observable in model.observables.conditioned])
        check_conditions(model, lambda weights: observables[:, np.argmax(weights @ observables)])

    @property
    def columns(self) -> Columns:
        return replace(super().columns, density=True)

    def _discretise(self) -> Discretisation:
        """On a grid that is good enough for learning, judged by a detour from the straight ramp."""
        model = self.model
        units = control_units(self._grid(256))[0]
        space = space_for(model)
        protocol = space.protocol(detour(space, 2 * units))
        mesh = mesh_for(model, protocol).mesh
        sites, pieces = resolution_for(model, self.goals, protocol, mesh, ROUGH)
        return on_grid(model, self.goals, min(sites, model.keys.sites or MAX_SITES), pieces, mesh=mesh)

    @cached_property
    def _plain_mesh(self) -> Mesh:
        space = space_for(self.model)
        return mesh_for(self.model, space.protocol(space.straight)).mesh

    def _grid(self, sites: int) -> OnGrid:
        mesh = self._plain_mesh
        return OnGrid(self.model, self.goals, ParticleDynamics(self.model, max(sites, mesh.least_sites), 1, mesh))

    def _most_steps_refined(self) -> int:
        return most_steps_for(self.problem, _MOST_NUMBERS // (self.model.keys.sites or 1000))

    def evaluate(self, protocol: Protocol) -> Evaluation:
        from shortcut_train.physics.systems.particle.replay import replay  # SciPy's integrators are slow to load

        model = self.model
        goals = self.goals
        protocol = protocol.fitted_to(self.problem)
        mesh, about_the_mesh = mesh_for(model, protocol)
        sites, pieces = resolution_for(model, goals, protocol, mesh, EXACT)
        parts = on_grid(model, goals, model.keys.sites or sites, pieces, protocol, mesh)
        scored, path = follow(parts, protocol)
        at_a_wall = means_at_a_wall(parts, protocol, path)
        # A mean that diverges is known only roughly, and is doubted as such. So the replay is not held against it.
        diverging = {mean.name: scored.readings[mean.name] for mean in at_a_wall if mean.diverges}

        protocol = model.points.along(protocol)
        states = path[:, : parts.dynamics.base.size]
        dissipation = parts.objective.dissipation(path[-1])
        size = max(dissipation, scored.entropy_production or 0)
        second = replay(model, goals, protocol, mesh, sites, size).with_totals(diverging)
        is_off = _is_coarse(abs(self._objective_of(second) - scored.objective) / scored.cost_unit, dissipation)
        if is_off and not model.keys.sites:  # the error may be the replay's own
            second = replay(model, goals, protocol, mesh, sites, size / 16).with_totals(diverging)
        scored, off = with_replayed_arrival(
            scored, second.distance, second.condition_values, parts.system.model.observables.scales()
        )
        replayed = goals.quantities.from_totals(second.totals)
        errors = [
            abs(second.totals[name] - reported) / goals.quantities.total_unit(name)
            for name, reported in (reported_totals(scored) | {"heat": scored.heat or 0.0}).items()
        ]

        # What a grid that was chosen too coarse explains is a doubt, and no failure.
        explained = max(1, sites / states.shape[1]) ** 2
        scored = replace(
            with_conditions(scored, goals, replayed, self.tolerance),
            replay_error=max(*errors, off, apart(goals, scored.readings, replayed)),
            replay_tolerance=explained * (0.02 * size + 0.002),
            grid_error=abs(self._objective_of(second) - scored.objective),
            sites=states.shape[1],
            trajectory=scored.trajectory | _columns(model, protocol, mesh, states),
        )
        densities = states / ParticleDynamics(model, states.shape[1], 1, mesh).widths
        about_rare_paths = [mean.doubt for mean in at_a_wall]
        doubts = (*about_the_mesh, *about_rare_paths, *_doubts(model, scored, dissipation, densities))
        return replace(scored, doubts=(*scored.doubts, *doubts))

    def _objective_of(self, second: "ParticleReplay") -> float:
        goals = self.goals
        if plain := self.problem.plain_objective:
            return second.totals[plain]
        return float(goals.value_of(goals.objective, goals.quantities.from_totals(second.totals)))

    def _discretised_like(self, protocol: Protocol, scored: Evaluation) -> Discretisation:
        assert scored.sites
        mesh = mesh_for(self.model, protocol).mesh
        pieces = resolution_for(self.model, self.goals, protocol, mesh, EXACT, scored.sites)[1]
        return on_grid(self.model, self.goals, scored.sites, pieces, protocol, mesh)

    @cached_property
    def _fine(self) -> OnGrid:
        return self._grid(MAX_SITES // 2)

    def _theory(self, find_limit: FindLimit) -> Theory:
        reversible = self.reversible_objective()
        least = self._least_entropy_production()
        unit = 1 / (self.model.baths.shared_beta or 1) if self.problem.minimize == "work" else 1
        known = reversible is not None and (least is not None or self.problem.minimize == "work")
        return Theory(
            lower_bound=(reversible or 0) + unit * (least or 0) if known else None,
            reachable=self.problem.ends_anywhere or None,
        )

    def reversible_objective(self) -> float | None:
        return self._fine.reversible_objective()

    def _least_entropy_production(self) -> float | None:
        """Σ ≥ W₂²/(Dτ), between walls. On a line, optimal transport keeps the order of the quantiles."""
        model = self.model
        fine = self._fine
        rates = [contact.rate.fixed for contact in self.model.baths.contacts]
        mobility = None if None in rates else sum(filter(None, rates))
        if (target := fine.target_state()) is None or model.baths.shared_beta is None or not mobility or model.ring:
            return None
        totals = [np.append(0, np.cumsum(state)) for state in (fine.initial_state(), target)]
        quantiles = np.union1d(*totals)
        before, after = (
            np.interp((quantiles[1:] + quantiles[:-1]) / 2, total, fine.dynamics.edges) for total in totals
        )
        return (
            float(np.diff(quantiles) @ (after - before) ** 2)
            * model.baths.shared_beta
            / (mobility * model.problem.duration)
        )

    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, Any]:
        raise InputError(
            "A particle has a density on a line, and no levels or jump operators for QuTiP. "
            "The trajectory has its density and its potential."
        )


def _check_steady_states(model: ParticleModel) -> None:
    for end, point in model.points.steady_ends.items():
        several = len(model.baths.contacts) > 1 and model.baths.gibbs_beta(point) is None
        if several and model.baths.are_off(point):
            raise BadKey("baths", f"are all off at the {end} controls, and differ, so there is no steady state.")


def _columns(model: ParticleModel, protocol: Protocol, mesh: Mesh, states: Array) -> dict[str, Array]:
    """`protocol` is `clocked`."""
    dynamics = ParticleDynamics(model, states.shape[1], 1, mesh)
    before = protocol.outside(model.problem)[0]
    mean = states @ dynamics.x
    drawn = ParticleDynamics(model, min(dynamics.size, _DRAWN_SITES), 1)
    return {
        "mean": mean,
        "variance": np.vecdot(states, (dynamics.x - mean[:, None]) ** 2),
        "x": np.tile(drawn.x, (len(states), 1)),
        "density": in_equal_cells(states, dynamics.edges, drawn.size) / drawn.widths,
        "potential": drawn.potential(np.vstack([before, protocol.along(1)])),
    }


def _is_coarse(error: float, dissipation: float) -> bool:
    return error > 1e-3 * dissipation + 1e-7


def _doubts(model: ParticleModel, scored: Evaluation, dissipation: float, densities: Array) -> Iterator[str]:
    sites = densities.shape[1]
    error = (scored.grid_error or 0) / scored.cost_unit
    if _is_coarse(error, dissipation):
        if sites == MAX_SITES:
            cure = "Narrow the domain"
        elif model.keys.sites:
            cure = "Raise sites, or leave that key out"
        else:
            cure = "Raise sites"
        yield Doubt.COARSE_GRID.note(sites=sites, percent=100 * error / max(dissipation, error), cure=cure)
    shares = shares_at_the_walls(densities)
    if walls := [
        f"{wall:g}"
        for wall, share in zip(model.keys.domain, shares, strict=True)
        if share > AT_THE_WALL and not model.ring
    ]:
        yield Doubt.WALL_REACHED.note(walls=" and ".join(walls))
