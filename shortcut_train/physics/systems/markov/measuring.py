"""A Markov system under measurements. Its conditional state is a list of probabilities."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.counting import needs_counting
from shortcut_train.physics.control.feedback.environment import Loop
from shortcut_train.physics.control.feedback.filter import DIGITS, Filter, PopulationFilter, stepped_by_series
from shortcut_train.physics.control.feedback.plant import Draws, Totals
from shortcut_train.physics.control.feedback.system import MeasuredSystem, filtered_loop, refuse_constant
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.systems.levels.counting import CountingLevels
from shortcut_train.physics.systems.markov.hidden import HiddenJumps
from shortcut_train.physics.systems.markov.network.cut_offs import blocked_states, doubts_about_ends
from shortcut_train.physics.systems.markov.network.summary import Summary
from shortcut_train.physics.systems.markov.network.system import MOST_DENSE, NetworkSystem
from shortcut_train.physics.systems.markov.system import MarkovSystem

_MOST_SHOWN = 16  # probabilities that a rule sees one by one
_BINS = 8  # of the states in their order, where they are too many and have no variables


def measured_markov(system: MarkovSystem | NetworkSystem) -> MeasuredSystem:
    for number, observable in enumerate(system.model.observables.measured):
        if not np.ptp(observable.diagonal().real if observable.ndim > 1 else observable):
            refuse_constant(number)
    return MeasuredSystem(system, system.goals, partial(_loop, system), is_quantum=False)


def _loop(system: MarkovSystem | NetworkSystem) -> Loop:
    if isinstance(system, MarkovSystem):
        start = system.initial_state().diagonal().real
        filter_: Filter = LevelFilter(system, start)
    else:
        filter_ = NetworkFilter(system)
        start = system.dynamics.lumps.spread_out(system.initial_state())
    return filtered_loop(filter_, partial(HiddenJumps, system.problem, start))


class LevelFilter(PopulationFilter):
    """Of a few numbered states."""

    def __init__(self, system: MarkovSystem, start: Array) -> None:
        model = system.model
        dynamics: Dynamics = system.general_dynamics()
        if needs_counting(system.goals):
            dynamics = CountingLevels(dynamics, system.goals, model)
        fixed = model.fixed_hamiltonian.diagonal().real
        shifts = model.operators.diagonal(axis1=1, axis2=2).real
        super().__init__(
            system.goals,
            dynamics,
            start,
            lambda matrix: matrix.diagonal().real,
            lambda points: fixed + model.weights(points) @ shifts,
        )
        self.effort = max(1, model.levels**2 / 16)

    def stepped(self, states: Array, points: Array, step: int) -> Array:
        return stepped_by_series(self.dynamics, states, points, self.schedule.interval)


class NetworkFilter(PopulationFilter):
    """Of a network's lumps. A rule sees the probabilities of a few, and else some means over them."""

    def __init__(self, system: NetworkSystem) -> None:
        self._integrator = system.discretisation.integrator
        lumps = system.dynamics.lumps
        super().__init__(system.goals, self._integrator.dynamics, system.initial_state(), lumps.means, system.energy_at)
        size = system.dynamics.size
        self.effort = max(2, size**2 / 16) if size <= MOST_DENSE else 150 + system.dynamics.generator.count / 20
        self._shown = self._operators_shown(system) if size > _MOST_SHOWN else {}
        self._at_ends = {end: lumps.means(1.0 * which) for end, which in blocked_states(system.model).items()}

    def _operators_shown(self, system: NetworkSystem) -> dict[str, Array]:
        """By their names. Each has values from 0 to 1."""
        lumps = system.dynamics.lumps
        shown = dict[str, Array]()
        for number, outcomes in enumerate(self.outcomes):
            scaled = (outcomes - outcomes.min()) / np.ptp(outcomes)
            shown |= {f"scaled mean of observable {number}": scaled, f"mean square of observable {number}": scaled**2}
        variables = system.model.states.sites.families
        names = [f"{moment} of {name}" for name in variables for moment in ("scaled mean", "mean square")]
        shown |= dict(zip(names, Summary(lumps).features.T, strict=True)) if variables else {}
        if not variables:
            bin_of = lumps.labels.example * _BINS // system.model.states.count
            shown |= {
                f"probability of part {part + 1} of the states": 1.0 * (bin_of == part) for part in range(1, _BINS)
            }
        name_of = {values.round(DIGITS).tobytes(): name for name, values in shown.items()}  # one for equal operators
        return {name: shown[name] for name in name_of.values()}

    def stepped(self, states: Array, points: Array, step: int) -> Array:
        without_flows = np.pad(states, ((0, 0), (0, len(self.dynamics.flows))))
        return self._integrator.advance(without_flows, points[:, : len(self.problem.controls)], step)

    def advanced(self, state: Array, points: Array, step: int, draws: Draws, all_books: bool) -> tuple[Array, Totals]:
        """The books also have the probability of each end of a range that cuts the model off."""
        after, totals = super().advanced(state, points, step, draws, all_books)
        if all_books:
            totals |= {f"at {end}": after @ shares for end, shares in self._at_ends.items()}
        return after, totals

    def doubts(self, means: Mapping[str, float]) -> Iterable[str]:
        return doubts_about_ends({end: means[f"at {end}"] for end in self._at_ends})

    def summary(self, states: Array) -> Array:
        if not self._shown:
            return super().summary(states)
        return cast("Array", states @ np.transpose(list(self._shown.values()))).round(DIGITS)

    @property
    def summary_names(self) -> list[str]:
        return list(self._shown) or super().summary_names
