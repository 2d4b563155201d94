"""`kind = "lindblad"`, where each step is a series of the sparse generator."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.exact.checks import check_free_duration, check_names
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.exact.fast_path import follow
from shortcut_train.physics.control.exact.regimes import replay_start, space_for
from shortcut_train.physics.control.exact.series.integrator import SeriesIntegrator
from shortcut_train.physics.control.exact.system import ExactSystem
from shortcut_train.physics.control.geometry.response import Friction, refuse_friction
from shortcut_train.physics.control.goals.of_models import statistics_of
from shortcut_train.physics.control.method import Method
from shortcut_train.physics.control.program import MOST_DENSE_VALUES
from shortcut_train.physics.control.scoring.comparison import apart, confirmed
from shortcut_train.physics.control.scoring.conditions import with_conditions
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.laws import LeastWork
from shortcut_train.physics.control.theory import FindLimit, Theory
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.levels.arrival import small_populations
from shortcut_train.physics.systems.levels.davies import adjoint
from shortcut_train.physics.systems.levels.rounding import check_span
from shortcut_train.physics.systems.quantum.control_work import (
    goals_with_control_work,
    occasional_columns,
    reversed_jumps,
    with_control_work_if_it_differs,
)
from shortcut_train.physics.systems.quantum.decay import allows_the_proof, of_a_closed_system, out_of_reach_by_decay
from shortcut_train.physics.systems.quantum.large.checks import check_means, check_measurable, try_formulas
from shortcut_train.physics.systems.quantum.large.dynamics.base import SeriesDynamics
from shortcut_train.physics.systems.quantum.large.dynamics.kets import Kets
from shortcut_train.physics.systems.quantum.large.dynamics.matrices import Matrices
from shortcut_train.physics.systems.quantum.large.ends import Ends
from shortcut_train.physics.systems.quantum.large.measures import Mean
from shortcut_train.physics.systems.quantum.large.model import LargeModel, combined
from shortcut_train.physics.systems.quantum.large.spectra import gibbs_kets, spread_of
from shortcut_train.physics.systems.quantum.readings import bloch_names, matrix_columns, observed
from shortcut_train.physics.systems.quantum.summary import MOST_POPULATIONS, subsystem_columns, with_subsystems

if TYPE_CHECKING:
    from shortcut_train.physics.systems.quantum.large.replay.equation import Equation

_SAMPLED_POPULATIONS = 64
_USUAL_WORK = 3e4  # multiplications in an episode, of which learning affords the usual number

_FEWEST_EPISODES = 64
_LONG_EPISODE = 3e8  # multiplications, which take some tenths of a second
_MOST_DIAGONALISED = 512  # levels up to which the adiabatic work is worth computing


class LargeSystem(ExactSystem):
    """States are kets (levels, rank), and operators are weights on the model's `basis`."""

    model: LargeModel
    precesses = True
    oscillates = True

    @cached_property
    def _ends(self) -> Ends:
        return self.problem.cached(Ends)

    @cached_property
    def dynamics(self) -> SeriesDynamics:
        return self._ends.dynamics(self.goals)

    def check(self) -> None:
        model = self.model
        check_names(self.goals, [], operated=model.statement.control_operators)
        try_formulas(model)
        check_free_duration(model, self._fingerprint_of_the_energy, self._fingerprint_of_the_steady_state)
        measured = [name for name, tally in statistics_of(self.goals).tallies.items() if tally.stored]
        if measured and model.statement.start is not None:
            check_measurable(model, model.statement.start, measured[0])
        check_means(model)
        _ = self.dynamics
        self._check_spans(model.points.ends)

    @cached_property
    def _probe(self) -> Array:
        """Two operators are equal if they do the same to this vector."""
        return np.random.default_rng(0).normal(size=self.model.levels)

    def _fingerprint_of_the_energy(self, point: Array) -> Array:
        return self.model.sparse_hamiltonian(point) @ self._probe

    def _fingerprint_of_the_steady_state(self, point: Array) -> Array:
        kets = self._ends.steady_state(point)
        return kets @ (adjoint(kets) @ self._probe)

    def _check_spans(self, points: Array) -> None:
        def spread_at(points: Array) -> Array:
            hamiltonians = self._ends.reachable.hamiltonians
            return np.array([spread_of(combined(factors, hamiltonians)) for factors in self.model.factors(points)])

        for name, tally in self.goals.quantities.exponentials.items():
            check_span(self.model, name, tally, points, spread_at)

    @property
    def method(self) -> Method:
        return replace(
            super().method,
            episode_effort=lambda: (
                round(100 * self._multiplications / _USUAL_WORK) * self.discretisation.boundary.effort
            ),
            fewest_episodes=lambda usual: _FEWEST_EPISODES,
            warning_before_training=self._warning_of_a_long_wait,
        )

    @cached_property
    def _multiplications(self) -> float:
        """Roughly, in one episode."""
        parts = self.discretisation
        assert isinstance(parts.integrator, SeriesIntegrator)
        return parts.integrator.multiplications(parts.start, parts.typical_arguments())

    def _warning_of_a_long_wait(self) -> str | None:
        if self._multiplications * self.discretisation.boundary.effort < _LONG_EPISODE:
            return None
        radians = self.model.radians(np.array([self.model.points.initial, self.model.points.final]))
        return (
            f"This will take long. The state turns through about {radians:,.0f} radians, so one episode "
            f"takes {self._multiplications:.0e} multiplications, and a search takes thousands of episodes. Check the "
            "units of the duration. A rotating frame, constant steps, fewer levels or a purer state would be quicker. "
            "Progress and --time-limit are looked at only between batches of episodes, and scoring comes on top."
        )

    # Its physics

    def initial_state(self) -> Array:
        return self._ends.start

    def target_state(self) -> Array | None:
        return self._ends.target

    def operator(self, observable: Mean) -> Array:
        return self.model.operator(observable)

    def energy_at(self, controls: Array) -> Array:
        return self.model.energy_at(controls)

    def spread(self, energies: Array) -> Array:
        return self.model.spread(energies)

    def observe(self, matrices: Array) -> Array:
        """The whole state if that is small, and else the populations of some groups of levels."""
        if self.model.levels <= MOST_POPULATIONS:
            return observed(self._whole(matrices))
        is_kets = isinstance(self.dynamics, Kets)
        populations = np.sum(np.abs(matrices) ** 2, axis=2) if is_kets else matrices.diagonal(axis1=1, axis2=2).real
        groups = np.array_split(populations, _SAMPLED_POPULATIONS, axis=1)
        return np.transpose([group.sum(axis=1) for group in groups])

    def _whole(self, decoded: Array) -> Array:
        """Density matrices on all levels."""
        levels = self._ends.reachable.levels
        whole = np.zeros((len(decoded), self.model.levels, self.model.levels), dtype=complex)
        whole[:, levels[:, None], levels] = self.dynamics.matrices(decoded)
        return whole

    # Its columns

    @property
    def columns(self) -> Columns:
        levels = self.model.levels
        listed = levels if levels <= MOST_POPULATIONS else 0
        columns = replace(
            super().columns,
            populations=tuple(f"p_{level}" for level in range(listed)),
            bloch=bloch_names(levels),
            occasional=occasional_columns(self.goals),
            target=self._target_columns,
        )
        return with_subsystems(columns, self.model.space)

    def _state_columns(self, populations: Array, matrices: Callable[[], Array]) -> dict[str, Array]:
        if self.model.levels > MOST_POPULATIONS:
            return subsystem_columns(self.model.space, populations)
        of_each_level = {f"p_{level}": column for level, column in enumerate(populations.T)}
        return of_each_level | matrix_columns(matrices(), self.model.space)

    def _target_columns(self) -> dict[str, Array]:
        kets = self.target_state()
        if kets is None:
            return {}
        columns = self._state_columns(np.sum(np.abs(kets) ** 2, axis=1)[None], lambda: (kets @ adjoint(kets))[None])
        return {name: column[0] for name, column in columns.items()}

    # Learning and refinement

    def _discretise(self, like: Protocol | None = None) -> Discretisation:
        """With the steps and the shape of the protocol `like`, or else the problem's own."""
        space = space_for(self.model, like)
        return Discretisation(self, SeriesIntegrator(self.dynamics, space.steps), space)

    def _discretised_like(self, protocol: Protocol, scored: Evaluation) -> Discretisation:
        return self._discretise(protocol)

    def _most_steps_refined(self) -> int:
        return MOST_DENSE_VALUES // len(self.problem.controls)

    # Theory

    def _theory_between_two_ends(self, find_limit: FindLimit) -> Theory:
        """None of these proofs depends on the objective, on side conditions or on how the controls are restricted."""
        return self._theory(find_limit)

    def _theory(self, find_limit: FindLimit) -> Theory:
        model = self.model
        target = self.target_state()
        if target is not None and model.baths.closed:
            spectra = [np.linalg.svd(kets, compute_uv=False) ** 2 for kets in (self.initial_state(), target)]
            return of_a_closed_system(*(np.pad(each, (0, model.levels - len(each))) for each in spectra))
        if target is not None and allows_the_proof(model) and (decay := self._decay(target @ adjoint(target))):
            return decay
        bound = self.reversible_objective() if self.problem.plain_objective == "work" else None
        return Theory(lower_bound=bound, reachable=(self.problem.ends_anywhere and not self.problem.conditions) or None)

    def _decay(self, target: Array) -> Theory | None:
        model = self.model
        point = model.points.initial[None]
        jumps = [np.sqrt(model.rate(each, point)) * jump.toarray() for each in model.channels for jump in each.jumps]
        fixed, operators = model.dense_hamiltonians[0], model.dense_hamiltonians[1:]
        return out_of_reach_by_decay(model, fixed, operators, np.array(jumps), target, self.tolerance)

    def reversible_objective(self) -> float | None:
        """The least work is the change of the free energy, up to the Gibbs state if the target is free."""
        plain = self.problem.plain_objective
        beta = self.model.baths.shared_beta
        if plain != "work" or beta is None:
            return 0.0 if plain == "entropy_production" else None
        first, last = self.model.hamiltonian_at(self.model.points.ends)
        target = self.target_state()
        final = gibbs_kets("target", csr_array(last), beta) if target is None else target
        return _free_energy(final, last, beta) - _free_energy(self.initial_state(), first, beta)

    def _least_work(self) -> LeastWork | None:
        model = self.model
        if model.baths.closed and model.levels <= _MOST_DIAGONALISED:
            start = self.initial_state()
            first, last = (model.sparse_hamiltonian(end) for end in model.points.ends)
            populations = np.linalg.svd(start, compute_uv=False) ** 2
            passive_energy = populations @ np.linalg.eigvalsh(last.toarray())[: len(populations)]
            return LeastWork.adiabatic(float(passive_energy - np.vdot(start, first @ start).real))
        beta = model.baths.shared_beta
        if beta is None or not self.problem.steady_start:
            return None
        return LeastWork.free_energy_change(model.free_energy_change(beta))

    def _friction(self, along: Array) -> Friction:
        refuse_friction("it is computed only for secular baths, on at most 16 levels")

    # Scoring

    def evaluate(self, protocol: Protocol) -> Evaluation:
        if self.model.baths.has_forces:
            reading_both = LargeSystem(self.model, goals_with_control_work(self.goals))
            return with_control_work_if_it_differs(reading_both._evaluated(protocol), self.goals)
        scored = self._evaluated(protocol)
        if not (self.model.baths.closed and self.problem.plain_objective == "entropy_production"):
            return scored
        return replace(scored, unresolved=f"{scored.unresolved or ''} {Doubt.ONLY_ARRIVAL.note()}".strip())

    def _evaluated(self, protocol: Protocol) -> Evaluation:
        from shortcut_train.physics.systems.quantum.large.replay.judge import replay  # QuTiP takes a second to load

        model = self.model
        protocol = protocol.fitted_to(self.problem)
        clocked = model.points.along(protocol)
        self._check_spans(np.vstack([clocked.values, clocked.along(1)]))
        scored, path = follow(self._discretise(protocol), protocol)
        states = path[:, : self.dynamics.size]
        populations = self.dynamics.populations(states)
        matrices = functools.cache(lambda: self._whole(self.dynamics.decode(states)))
        second, replayed, unsettled = replay(self._equation(lambda: matrices()[0]), self.goals, clocked)
        compared = populations if model.baths.closed else matrices()
        further = max(apart(self.goals, scored.readings, replayed), unsettled)
        scored = confirmed(scored, compared, second, model, further)
        scored = with_conditions(scored, self.goals, replayed, self.tolerance)
        return replace(
            scored,
            doubts=(*scored.doubts, *self._doubts(clocked)),
            unresolved=scored.unresolved or self._small_populations(states[-1]),
            trajectory=scored.trajectory | self._state_columns(populations, matrices),
        )

    def _small_populations(self, final: Array) -> str | None:
        target = self.target_state()
        if target is None:
            return None
        kets = target[self._ends.reachable.levels]
        return small_populations(kets @ adjoint(kets), self.dynamics.decode(final))

    def _doubts(self, protocol: Protocol) -> Iterator[str]:
        model = self.model
        point = protocol.values[0]
        jumps = {number: each[0] for number, each in model.statement.jumps.items()}
        yield from reversed_jumps(model, point, model.sparse_hamiltonian(point), jumps)
        if isinstance(self.dynamics, Matrices) and model.baths.has_couplings:
            batches = np.array_split(np.arange(len(protocol.values)), 1 + len(protocol.values) // 64)
            middles = protocol.along(0.5)
            each = (self.dynamics.eigenbasis(middles[rows]).near_equal_gaps(protocol.t_start[rows]) for rows in batches)
            yield from next(filter(None, each), ())

    def _equation(self, fixed_point: Callable[[], Array]) -> "Equation":
        from shortcut_train.physics.systems.quantum.large.replay.equation import Equation

        def periodic() -> Array:
            populations, basis = np.linalg.eigh(fixed_point())
            return basis * np.sqrt(populations.clip(0))

        start = replay_start(self.problem, stated=self.initial_state, periodic=periodic)
        return Equation(self.model, start, self.target_state())

    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, Any]:
        from shortcut_train.physics.systems.quantum.large.replay.mesolve import sparse_mesolve_arguments

        def fixed_point() -> Array:
            start = self._discretise(protocol).path(protocol, checked=True)[:1, : self.dynamics.size]
            return self._whole(self.dynamics.decode(start))[0]

        dims = self.model.statement.dims if keep_dims else None
        return sparse_mesolve_arguments(self._equation(fixed_point), self.model.points.along(protocol), dims)


def _free_energy(kets: Array, hamiltonian: Array, beta: float) -> float:
    populations = np.linalg.svd(kets, compute_uv=False) ** 2
    return float(np.vdot(kets, hamiltonian @ kets).real - entr(populations).sum() / beta)
