"""What quantum and Markov systems share: exact steps, refinement, theory and a replay."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.exact.checks import (
    check_conditions,
    check_free_duration,
    check_names,
    places_within_bounds,
)
from shortcut_train.physics.control.exact.collocation import dense_integrator
from shortcut_train.physics.control.exact.counting import needs_counting
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.exact.fast_path import follow
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.control.exact.program import ExactProgram
from shortcut_train.physics.control.exact.regimes import replay_start, space_for
from shortcut_train.physics.control.exact.system import ExactSystem
from shortcut_train.physics.control.goals.of_models import statistics_of
from shortcut_train.physics.control.scoring.comparison import apart, confirmed
from shortcut_train.physics.control.scoring.conditions import with_conditions
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.laws import LeastWork
from shortcut_train.physics.control.spaces.steps import Steps
from shortcut_train.physics.control.theory import FindLimit, Theory
from shortcut_train.physics.numerics.dynamics import Dynamics, Populations
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.arrival import small_populations
from shortcut_train.physics.systems.levels.counting import CountingLevels, needs_jumps
from shortcut_train.physics.systems.levels.model import LevelModel
from shortcut_train.physics.systems.levels.rounding import check_span
from shortcut_train.physics.systems.levels.theory import analyse, least_work, reversible_objective
from shortcut_train.physics.systems.levels.two_level.dynamics import QubitDynamics
from shortcut_train.physics.systems.levels.two_level.recognition import as_two_level

if TYPE_CHECKING:  # QuTiP takes a second to load
    from shortcut_train.physics.systems.levels.replay.qutip_model import QutipModel


class KnownSystem(ExactSystem):
    """States are density matrices, (..., levels, levels)."""

    model: LevelModel

    def check(self) -> None:
        model = self.model
        check_names(self.goals, [])
        if model.linear_operators is None or any("energy" in contact.rate.names for contact in model.baths.contacts):
            self._try_formulas(places_within_bounds(model))
        self._check_steady_states()
        check_free_duration(model, self.energy_at, self.steady_state)
        measured = [name for name, tally in statistics_of(self.goals).tallies.items() if tally.stored]
        if measured and (start := model.explicit_start) is not None:
            _check_measurable(start, self.energy_at(model.points.initial), measured[0])
        self._check_spans(None)
        observables = np.array(model.observables.conditioned)

        def extreme(weights: Array) -> Array:
            ket = np.linalg.eigh(np.tensordot(weights, observables, axes=1))[1][:, -1]
            return (ket.conj() @ observables @ ket).real

        check_conditions(model, extreme)

    def _check_spans(self, protocol: Protocol | None) -> None:
        """At both ends, and along any `protocol`."""
        exponentials = self.goals.quantities.exponentials
        if not exponentials or isinstance(self.dynamics_for(protocol), Populations):
            return
        points = self.model.points.ends
        if protocol:
            clocked = self.model.points.along(protocol)
            points = np.vstack([points, clocked.values, clocked.along(1)])
        for name, tally in exponentials.items():
            check_span(self.model, name, tally, points, lambda at: self.spread(self.energy_at(at)))

    @abstractmethod
    def _try_formulas(self, controls: Array) -> None:
        """At these values (places, controls)."""

    @abstractmethod
    def _check_steady_states(self) -> None: ...

    @abstractmethod
    def general_dynamics(self) -> Dynamics: ...

    @abstractmethod
    def steady_state(self, controls: Array) -> Array: ...

    @abstractmethod
    def qutip_model(self, start: Array | None) -> "QutipModel": ...

    @abstractmethod
    def observe(self, matrices: Array) -> Array:
        """What a policy sees of a batch of states."""

    @cached_property
    def precesses(self) -> bool:
        """Whether the controls can make the state precess, and not only shift its levels."""
        return False

    @property
    def oscillates(self) -> bool:
        return self.precesses

    def least_entropy_production(self) -> float | None:
        """A bound for protocols that arrive, if the kind has one."""
        return None

    def doubts(self, protocol: Protocol) -> tuple[str, ...]:
        """A sentence for each way in which the model itself may not hold under `protocol`."""
        return ()

    def state_columns(self, states: Array) -> dict[str, Array]:
        return {f"p_{level}": states[:, level, level].real for level in range(self.model.levels)}

    @property
    def columns(self) -> Columns:
        populations = tuple(f"p_{level}" for level in range(self.model.levels))
        return replace(super().columns, populations=populations, target=self._target_columns)

    @cached_property
    def dynamics(self) -> Dynamics:
        closed_form = None if needs_jumps(self.goals) else as_two_level(self.model)
        return QubitDynamics(closed_form) if closed_form else self.general_dynamics()

    def initial_state(self) -> Array:
        """Where the problem states none, the fully mixed state is the first guess of the one that comes back."""
        model = self.model
        if self.problem.steady_start:
            return self.steady_state(model.points.initial)
        return np.eye(model.levels) / model.levels if model.explicit_start is None else model.explicit_start

    def operator(self, observable: Array) -> Array:
        return observable

    def energy_at(self, controls: Array) -> Array:
        return self.model.hamiltonian_at(controls)

    def spread(self, energies: Array) -> Array:
        return np.ptp(np.linalg.eigvalsh(energies), axis=-1)

    def target_state(self) -> Array | None:
        """None if the final state is free."""
        if self.problem.free_target or self.model.explicit_target is not None:
            return self.model.explicit_target
        return self.steady_state(self.model.points.final)

    def _target_columns(self) -> dict[str, Array]:
        target = self.target_state()
        return {} if target is None else {name: value[0] for name, value in self.state_columns(target[None]).items()}

    def _discretise(self, like: Protocol | None = None) -> Discretisation:
        """With the steps and the shape of the protocol `like`, or else the problem's own."""
        return self._discretise_with(self.dynamics_for(like), like)

    def _discretise_with(self, dynamics: Dynamics, like: Protocol | None) -> Discretisation:
        space = space_for(self.model, like)
        return Discretisation(self, self.integrator(self._counting(dynamics), space.steps), space)

    def program_on_manifolds(self) -> ExactProgram:
        return ExactProgram(self._discretise_with(self.dynamics, None))

    def integrator(self, dynamics: Dynamics, steps: Steps) -> Integrator:
        return dense_integrator(self.model, dynamics, steps, precesses=self.precesses)

    def _counting(self, dynamics: Dynamics) -> Dynamics:
        return CountingLevels(dynamics, self.goals, self.model) if needs_counting(self.goals) else dynamics

    def _most_steps_refined(self) -> int:
        size = self._counting(self.dynamics_for(None)).size
        return min(super()._most_steps_refined(), self._most_steps_with_maps(size))

    def dynamics_for(self, protocol: Protocol | None) -> Dynamics:
        """The quickest that is exact for `protocol`; with none, for those that `deliverable` leaves as they are."""
        return self.dynamics

    def evaluate(self, protocol: Protocol) -> Evaluation:
        from shortcut_train.physics.systems.levels.replay.quantities import replayed_quantities
        from shortcut_train.physics.systems.levels.replay.states import replay

        protocol = protocol.fitted_to(self.problem)
        self._check_spans(protocol)
        scored, states = self._follow(protocol)
        equation = self._qutip_model_from(lambda: states[0])
        protocol = self.model.points.along(protocol)
        second = replay(equation, protocol)
        replayed = replayed_quantities(equation, self.goals, protocol, second)
        scored = confirmed(scored, states, second, self.model, apart(self.goals, scored.readings, replayed))
        scored = with_conditions(scored, self.goals, replayed, self.tolerance)
        trajectory = scored.trajectory | self.state_columns(states)
        unresolved = scored.unresolved or small_populations(self.target_state(), states[-1])
        doubts = (*scored.doubts, *self.doubts(protocol))
        return replace(scored, doubts=doubts, unresolved=unresolved, trajectory=trajectory)

    def _discretised_like(self, protocol: Protocol, scored: Evaluation) -> Discretisation:
        return self._discretise(protocol)

    def _follow(self, protocol: Protocol) -> tuple[Evaluation, Array]:
        """What the fast path says, and its density matrices on the way."""
        scored, path = follow(parts := self._discretise(protocol), protocol)
        return scored, parts.dynamics.decode(path[:, : parts.dynamics.size])

    def _theory(self, find_limit: FindLimit) -> Theory:
        return analyse(self.model, self.least_entropy_production(), find_limit)

    def reversible_objective(self) -> float | None:
        return reversible_objective(self.model)

    def _least_work(self) -> LeastWork | None:
        return least_work(self.model, self.initial_state)

    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, Any]:
        from shortcut_train.physics.systems.levels.replay.mesolve import mesolve_arguments

        equation = self._qutip_model_from(lambda: self._follow(protocol)[1][0])
        return mesolve_arguments(
            equation, self.model.points.along(protocol), self.model.keys.dims if keep_dims else None
        )

    def _qutip_model_from(self, fixed_point: Callable[[], Array]) -> "QutipModel":
        start = replay_start(self.problem, stated=lambda: self.model.explicit_start, periodic=fixed_point)
        return self.qutip_model(start)


def _check_measurable(start: Array, energy: Array, quantity: str) -> None:
    if np.abs(energy @ start - start @ energy).max() > 1e-7 * np.ptp(np.linalg.eigvalsh(energy)):
        raise not_measurable(quantity)


def not_measurable(quantity: str) -> BadKey:
    return BadKey(
        "initial_state",
        f"does not commute with the initial Hamiltonian, so {quantity} is not defined: the first of its two "
        "energy measurements would destroy that coherence. Remove the coherence, or the quantity.",
    )
