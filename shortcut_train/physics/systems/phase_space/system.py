"""Linear Langevin equations and the quantum oscillator: known models whose state is their first two moments."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.exact.checks import check_free_duration, check_names, places_within_bounds
from shortcut_train.physics.control.exact.collocation import dense_integrator
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.exact.fast_path import follow
from shortcut_train.physics.control.exact.program import ExactProgram
from shortcut_train.physics.control.exact.regimes import space_for
from shortcut_train.physics.control.exact.system import ExactSystem
from shortcut_train.physics.control.goals.of_models import statistics_of
from shortcut_train.physics.control.program import MOST_DENSE_VALUES
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.laws import LeastWork
from shortcut_train.physics.control.theory import FindLimit, Theory
from shortcut_train.physics.notes import Doubt, Note
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.flows import total_of
from shortcut_train.physics.problem.features import Feature, refusal, refuse
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.langevin.sampled.system import (
    check_langevin,
    no_steady_state,
)
from shortcut_train.physics.systems.oscillator.model import OscillatorModel
from shortcut_train.physics.systems.phase_space.counting import MOST_VARIABLES, CountingMoments
from shortcut_train.physics.systems.phase_space.dynamics import RUNAWAY, Moments, QuantumMoments
from shortcut_train.physics.systems.phase_space.exponentials import (
    ExponentialDiscretisation,
    FirstOrderProgram,
    check_finite,
)
from shortcut_train.physics.systems.phase_space.linear import Gaussian
from shortcut_train.physics.systems.phase_space.model import PhaseSpaceModel
from shortcut_train.physics.systems.phase_space.stiff import StiffMoments, light_masses

if TYPE_CHECKING:  # SciPy's integrators are slow to load
    from shortcut_train.physics.systems.phase_space.equations import Equations

_AT_THE_EDGE = 1e6  # a periodic state's moments, in units of the reference's
# Along ramps, and in a steady state that is no Gibbs state, each relaxation of a momentum adds a rounding error.
_RELAXATIONS_THAT_COST_DIGITS = 1e8
_MOST_RELAXATIONS = 1e10
_WITHOUT_BATHS = {Feature.CYCLE: "are missing, and without one a cycle settles nowhere. Add a [[baths]] table."}


class MomentSystem(ExactSystem):
    """States and operators are the matrices of `Moments`."""

    model: PhaseSpaceModel
    precesses = False  # the state rotates, but how far depends on more than a change of the energy

    @property
    def oscillates(self) -> bool:
        return self.model.has_inertia

    def check(self) -> None:
        model = self.model
        self.initial_state()  # which refuses ends that have no steady state
        check_free_duration(model, self.energy_at, lambda point: self._steady(point, "initial"))
        for (index, wanted), observable in zip(
            model.observables.wanted_means.items(), model.observables.conditioned, strict=True
        ):
            low, high = _range_of(self.operator(observable))
            if not low < (wanted.fixed or 0) < high:
                cause = f"the observable lies between {low:.6g} and {high:.6g}"
                raise BadKey(f"conditions[{index}].equals", f"is {wanted.fixed:g}, which no state meets: {cause}.")

    @property
    @abstractmethod
    def _dynamics(self) -> type[Moments]: ...

    @abstractmethod
    def _equations(self) -> "Equations": ...

    @cached_property
    def dynamics(self) -> Moments:
        """In the spread of the last steady state that the problem has, or else of any within the bounds."""
        model = self.model
        if steady_ends := model.points.steady_ends:
            end, point = list(steady_ends.items())[-1]
            return self._dynamics(model, self.goals, self._gaussian(point, end))
        if model.stated_gaussian:
            return self._dynamics(model, self.goals, model.steady_gaussian(model.points.final) or self._start_at_rest())
        for point in places_within_bounds(model):
            if reference := model.steady_gaussian(point):
                return self._dynamics(model, self.goals, reference)
        raise BadKey("controls", "have no values within their bounds at which the system is stable. Widen the bounds.")

    def _start_at_rest(self) -> Gaussian:
        """The stated start without its mean momenta, since the equations are written about an origin that has none."""
        start = self.model.stated_gaussian
        assert start
        is_a_coordinate = np.arange(len(start.mean)) < len(self.model.symbols.coordinates)
        return Gaussian(np.where(is_a_coordinate, start.mean, 0), start.root)

    def _gaussian(self, point: Array, end: str) -> Gaussian:
        if (steady := self.model.steady_gaussian(point)) is None:
            raise no_steady_state(self.model, end)
        return steady

    def _steady(self, point: Array, end: str) -> Array:
        return self.dynamics.matrix_of(self._gaussian(point, end))

    def initial_state(self) -> Array:
        """Where the problem states none, the reference state is the first guess of the one that comes back."""
        if self.model.stated_gaussian:
            return self.dynamics.matrix_of(self.model.stated_gaussian)
        point = self.model.points.steady_ends.get("initial")
        return np.eye(self.dynamics.rows) if point is None else self._steady(point, "initial")

    def target_state(self) -> Array | None:
        return np.eye(self.dynamics.rows) if self.problem.steady_target else None

    def operator(self, observable: Expression) -> Array:
        """Its mean at the deadline is the observable's after the wait."""
        dynamics = self.dynamics
        point = self.model.points.final
        operator = dynamics.operator_of(self.model.form_of(observable, point, dynamics.reference.mean))
        if not self.model.waiting_time:
            return operator
        waiting = dynamics.maps(point[None], np.array([self.model.waiting_time]))[0, :, : dynamics.size]
        return dynamics.decode(waiting @ dynamics.observable(operator))

    def energy_at(self, controls: Array) -> Array:
        return self.dynamics.operator_of(self.model.energy_form(controls, self.dynamics.reference.mean))

    def spread(self, energies: Array) -> Array:
        """Their standard deviation in the reference state."""
        linear = energies[..., 0, 1:]
        quadratic = energies[..., 1:, 1:]
        return np.sqrt(4 * np.sum(linear**2, axis=-1) + 2 * np.sum(quadratic**2, axis=(-2, -1)))

    def observe(self, matrices: Array) -> Array:
        return np.tanh(matrices - np.eye(self.dynamics.rows))[:, *np.triu_indices(self.dynamics.rows)][:, 1:]

    @property
    def columns(self) -> Columns:
        return replace(super().columns, variables=self.model.variables, target=self._target_columns)

    def _columns(self, matrices: Array, points: Array) -> dict[str, Array]:
        means, spreads = (
            moment.T / self.model.masses_at(points) for moment in self.dynamics.means_and_spreads(matrices)
        )
        rows = zip(self.model.variables, means, spreads, strict=True)
        return {
            key: row for name, *pair in rows for key, row in zip((f"{name}_mean", f"{name}_spread"), pair, strict=True)
        }

    def _target_columns(self) -> dict[str, Array]:
        return {} if (target := self.target_state()) is None else self._columns(target, self.model.points.final)

    def _discretise(self, like: Protocol | None = None) -> Discretisation:
        space = space_for(self.model, like)
        integrator = dense_integrator(self.model, self._counted, space.steps, precesses=True)
        return (ExponentialDiscretisation if self._exponentials else Discretisation)(self, integrator, space)

    def program(self) -> ExactProgram:
        return FirstOrderProgram(self.discretisation) if self._exponentials else super().program()

    @property
    def _exponentials(self) -> list[str]:
        return list(self.goals.quantities.exponentials)

    @cached_property
    def _counted(self) -> Dynamics:
        return CountingMoments(self.dynamics, self.goals) if statistics_of(self.goals).variances else self.dynamics

    def _discretised_like(self, protocol: Protocol, scored: Evaluation) -> Discretisation:
        return self._discretise(protocol)

    def _most_steps_refined(self) -> int:
        if self._exponentials:
            return MOST_DENSE_VALUES // len(self.problem.controls)
        return min(super()._most_steps_refined(), self._most_steps_with_maps(self._counted.size))

    def evaluate(self, protocol: Protocol) -> Evaluation:
        from shortcut_train.physics.systems.phase_space.replay import MomentReplay

        parts = self._discretise(given := protocol.fitted_to(self.problem))
        self._refuse_runaway(parts, given)
        scored, path = follow(parts, given)
        protocol = self.model.points.along(given)
        matrices = self.dynamics.decode(path[:, : self.dynamics.size])
        replay = MomentReplay(self._equations(), self.goals, self.dynamics.reference)
        scored = replay.confirm(scored, protocol, matrices, self.tolerance)
        # The last velocities are those after any last jump of a mass.
        columns = self._columns(matrices, protocol.at_each_time(self.problem))
        return replace(scored, trajectory=scored.trajectory | columns)

    def _refuse_runaway(self, parts: Discretisation, protocol: Protocol) -> None:
        with np.errstate(all="ignore"):
            try:
                path = parts.path(protocol, checked=True)
                undetermined = False
            except InputError:  # no unique fixed point, which at the very edge of an instability is also huge
                path = parts.path(protocol)
                undetermined = True
                if np.abs(path[0]).max() < _AT_THE_EDGE:
                    raise
        end = path[-1]
        path = path[:, : self.dynamics.size]
        if undetermined or not parts.boundary.admits(path[0]):
            raise InputError(
                "Under this cycle the state grows without end: each period pumps in more than the damping takes out, "
                "as at a parametric resonance. Change the period, modulate less, or damp more. If a search has led "
                "here, the objective improves without limit towards the resonance: check its sign, or add a condition."
            )
        if not (bounded := np.abs(path).max(axis=1) < RUNAWAY).all():
            raise InputError(
                f"The state blows up by t = {protocol.times[bounded.argmin()]:.6g}, since this protocol leaves the "
                "system unstable for too long. Keep the controls where the potential confines."
            )
        for name in self._exponentials:
            check_finite(name, float(parts.dynamics.flows.read(end, total_of(name))))

    def reversible_objective(self) -> float | None:
        if self.problem.plain_objective != "work":
            return 0.0 if self.problem.plain_objective else None
        return self._free_energy_change()

    def _least_work(self) -> LeastWork | None:
        change = self._free_energy_change() if self.problem.steady_start else None
        return None if change is None else LeastWork.free_energy_change(change)

    def _free_energy_change(self) -> float | None:
        """Between the Gibbs states at the two ends, if there are such."""
        model = self.model
        dynamics = self.dynamics
        if not (beta := model.baths.shared_beta) or not model.steady_gaussian(model.points.final):
            return None
        states = (self.initial_state(), self._steady(model.points.final, "final"))
        ends = zip(map(self.energy_at, (model.points.initial, model.points.final)), states, strict=True)
        first, last = (
            np.vdot(energy, state) - dynamics.entropy(dynamics.encode(state)) / beta for energy, state in ends
        )
        return float(last - first)

    def _least_entropy_production(self) -> float | None:
        return None

    def _theory(self, find_limit: FindLimit) -> Theory:
        model = self.model
        problem = model.problem
        reversible = self.reversible_objective()
        least = self._least_entropy_production()
        if problem.minimize == "work":
            least = None if reversible is None else reversible + (least or 0) / (model.baths.shared_beta or 1)
        return Theory(lower_bound=least, reachable=problem.ends_anywhere or None)

    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, Any]:
        raise InputError(
            f'A system of kind = "{self.problem.kind}" is solved by its moments, and has no matrices for QuTiP. '
            "The trajectory has its means and spreads."
        )


class LinearLangevinSystem(MomentSystem):
    model: LangevinModel
    sentence = "The equations are linear, so their moments are solved exactly."

    def check(self) -> None:
        check_langevin(self.model, self.goals)
        variances = [self.goals.quantities.name_of(name) for name in statistics_of(self.goals).variances]
        if variances and (count := len(self.model.variables)) > MOST_VARIABLES:
            cause = f"give {count} variables, and {variances[0]} is solved exactly for at most {MOST_VARIABLES}."
            cure = 'With target = "free", sampled = true has it for any number.'
            raise BadKey("coordinates", f"{cause} {cure}")
        super().check()

    @cached_property
    def _light_masses(self) -> dict[str, float]:
        return light_masses(self.model)

    @property
    def _dynamics(self) -> type[Moments]:
        return StiffMoments if self._light_masses else Moments

    def _equations(self) -> "Equations":
        from shortcut_train.physics.systems.phase_space.equations import LangevinEquations, StiffLangevinEquations

        equations = StiffLangevinEquations if self._light_masses else LangevinEquations
        return equations(self.model, self.dynamics.reference)

    def _too_light(self, relaxations: float) -> list[Note]:
        """A note on each mass whose momentum relaxes more often than this."""
        masses = self._light_masses.items()
        return [Doubt.MASS_TOO_LIGHT.note(name=name, count=count) for name, count in masses if count > relaxations]

    def _gaussian(self, point: Array, end: str) -> Gaussian:
        try:
            return super()._gaussian(point, end)
        except BadKey as fault:
            notes = self._too_light(_MOST_RELAXATIONS)
            raise BadKey(fault.key, " ".join([fault.cause, *notes])) from None

    def _discretise(self, like: Protocol | None = None) -> Discretisation:
        if like is None and (notes := self._too_light(_MOST_RELAXATIONS)):
            cause = f"is 'linear', and ramps cannot be solved with so light a mass. {notes[0]} Or use constant steps."
            refuse(self.problem, {Feature.RAMPS: cause})
        return super()._discretise(like)

    def evaluate(self, protocol: Protocol) -> Evaluation:
        scored = super().evaluate(protocol)
        causes = self._too_light(_RELAXATIONS_THAT_COST_DIGITS) if scored.disagreement else []
        return replace(scored, doubts=(*scored.doubts, *causes))

    def _least_entropy_production(self) -> float | None:
        """Σ ≥ W₂²/τ for overdamped coordinates, each in units of √D. Between Gaussians, W₂ is Bures's distance."""
        model = self.model
        problem = model.problem
        resistances = np.array([(axis.friction.fixed or 0) * (axis.beta.fixed or 0) for axis in model.axes])
        if not problem.steady_target or not resistances.all() or any(axis.mass for axis in model.axes):
            return None
        start = model.stated_gaussian or self._gaussian(model.points.initial, "initial")
        end = self.dynamics.reference
        first, last = (np.sqrt(resistances)[:, None] * gaussian.root for gaussian in (start, end))
        left, _, right = np.linalg.svd(last.T @ first)
        moved = resistances @ (end.mean - start.mean) ** 2 + np.sum((first - last @ left @ right) ** 2)
        return float(moved / problem.duration)


class OscillatorSystem(MomentSystem):
    model: OscillatorModel

    def check(self) -> None:
        model = self.model
        problem = model.problem
        check_names(self.goals, [])
        if model.baths.closed and (reason := refusal(problem, _WITHOUT_BATHS)):
            raise BadKey("baths", reason)
        if model.baths.closed and problem.plain_objective == "entropy_production":
            cause = 'is the entropy production, which is 0 without a bath. Add [[baths]], or set minimize = "work".'
            raise BadKey("minimize", cause)
        model.linear_terms(places_within_bounds(model), np.zeros(2))
        for key, observable in model.observables.by_key.items():
            if model.symbols.degree(observable) > 2:
                raise BadKey(key, "is no polynomial of degree 2 in q and p, and only those follow from the moments.")
        super().check()

    @property
    def _dynamics(self) -> type[Moments]:
        return QuantumMoments

    def _equations(self) -> "Equations":
        from shortcut_train.physics.systems.phase_space.equations import OscillatorEquations

        return OscillatorEquations(self.model, self.dynamics.reference)

    def _least_work(self) -> LeastWork | None:
        """Without a bath, the mean occupation of a thermal start cannot fall, and the energy is ω(n + ½)."""
        model = self.model
        if not (model.baths.closed and self.problem.steady_start):
            return super()._least_work()
        first, last = (float(model.omega(point)) for point in model.points.ends)
        energy = float(np.vdot(self.energy_at(model.points.initial), self.initial_state()))
        return LeastWork.adiabatic(energy * (last / first - 1))

    def _theory(self, find_limit: FindLimit) -> Theory:
        model = self.model
        if model.baths.closed and model.problem.steady_target and abs(np.linalg.det(self.initial_state()) - 1) > 1e-6:
            message = (
                "A closed oscillator keeps its entropy, and the Gibbs state at the final frequency has another. "
                'Use target = "free".'
            )
            return Theory(reachable=False, message=message)
        return super()._theory(find_limit)


def _range_of(operator: Array) -> tuple[float, float]:
    """The least value of a quadratic form, and the greatest."""
    ends = []
    for form in (operator, -operator):
        values, axes = np.linalg.eigh(form[1:, 1:])
        slopes = form[0, 1:] @ axes
        rounding = 1e-12 * np.abs(form[1:]).max()
        curved = values > rounding
        unbounded = values[0] < -rounding or np.abs(slopes[~curved]).max(initial=0) > rounding
        ends.append(-np.inf if unbounded else form[0, 0] - np.sum(slopes[curved] ** 2 / values[curved]))
    return ends[0], -ends[1]
