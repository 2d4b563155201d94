"""The second method for linear equations: SciPy integrates the moments, and the work is summed jump by jump."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import replay_start, run_replay, wanted_end
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of
from shortcut_train.physics.control.scoring.comparison import apart, reported_totals, with_replayed_arrival
from shortcut_train.physics.control.scoring.conditions import with_conditions
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.phase_space.equations import Equations, Terms
from shortcut_train.physics.systems.phase_space.fluctuations import VarianceReplay, replayed_exponential
from shortcut_train.physics.systems.phase_space.linear import Gaussian

_FLOW = "entropy flow"
_FORCES = "work of the forces"  # a user's name has no space in it


@dataclass(frozen=True)
class MomentReplay:
    """A vector is the matrix ⟨wwᵀ⟩, flattened, and then the totals, each over its unit."""

    equations: Equations
    goals: ModelGoals
    reference: Gaussian

    def confirm(self, scored: Evaluation, protocol: Protocol, matrices: Array, tolerance: float) -> Evaluation:
        """`scored` and its moment `matrices` are the fast path's, and `protocol` is `clocked`."""
        model = self.equations.model
        problem = model.problem
        quantities = self.goals.quantities
        rows = self.equations.rows
        whitening = np.eye(rows)
        whitening[1:, 1:] = np.linalg.solve(self.reference.root, np.diag(self.equations.scales))
        back = np.linalg.inv(whitening)
        start = replay_start(problem, stated=self._start, periodic=lambda: back @ matrices[0] @ back.T)
        states, totals = self._follow(protocol, start)
        end = protocol.outside(problem)[1]
        distance = 0.0
        wanted = wanted_end(problem, start, lambda: self._steady(end))
        if wanted is not None:
            miss = states[-1] - wanted
            distance = float(np.abs(np.linalg.eigvalsh(whitening @ miss @ whitening.T)).sum())
        later = self._step(states[-1], end, end, model.waiting_time)[0]
        totals |= {
            name: _mean(self.equations.form(observable, end), later) for name, observable in quantities.finals.items()
        }
        means = np.array(
            [_mean(self.equations.form(observable, end), later) for observable in model.observables.conditioned]
        )
        scored, off = with_replayed_arrival(scored, distance, means, model.observables.scales())

        for name, tally in statistics_of(self.goals).variances.items():
            variance = run_replay(problem, VarianceReplay(self.equations, protocol, tally), start)
            totals[name] = variance * quantities.total_unit(name)
        for name, tally in quantities.exponentials.items():
            totals[name] = replayed_exponential(self.equations, protocol, tally, start)
        replayed = quantities.from_totals(totals)
        # Each state is judged on its own size. A huge one on the way must not excuse an error at the end.
        sizes = np.abs(matrices).max(axis=(1, 2))
        state_errors = np.abs(whitening @ states @ whitening.T - matrices).max(axis=(1, 2)) / sizes
        errors = [
            *(
                abs(totals[name] - reported) / (quantities.total_unit(name) + abs(totals[name]))
                for name, reported in reported_totals(scored).items()
            ),
            state_errors.max(),
            off / sizes[-1],
            apart(self.goals, scored.readings, replayed),
        ]
        return replace(with_conditions(scored, self.goals, replayed, tolerance), replay_error=float(np.max(errors)))

    @cached_property
    def _units(self) -> dict[str, float]:
        model = self.equations.model
        quantities = self.goals.quantities
        energies = dict.fromkeys([_FORCES, *model.baths.heat_names], 1 / model.beta_scale)
        return {_FLOW: 1.0} | energies | {name: quantities.total_unit(name) for name in quantities.integrals}

    @cached_property
    def _unit_sizes(self) -> Array:
        return np.array(list(self._units.values()))

    def _generator(self, terms: Terms, point: Array, units: Array) -> Array:
        equations = self.equations
        identity = np.eye(self.equations.rows)
        size = identity.size
        constant = np.outer(identity[0], identity[0])
        pairs = zip(equations.model.baths.contacts, terms.heats, strict=True)
        forms = [
            sum((contact.beta(point) * heat for contact, heat in pairs), 0 * constant),
            terms.force_power,
            *terms.heats,
        ]
        for integral in self.goals.quantities.integrals.values():
            form = constant if integral.observable is None else equations.form(integral.observable, point)
            forms.append(integral.integrand(point) * form)
        generator = np.zeros((size + len(forms),) * 2)
        generator[:size, :size] = np.kron(terms.drift, identity) + np.kron(identity, terms.drift)
        generator[:size, 0] += np.diag(terms.diffusion).ravel()
        generator[size:, :size] = np.reshape(forms, (-1, size)) / units[:, None]
        return generator

    def _start(self) -> Array:
        model = self.equations.model
        stated = model.stated_gaussian
        if stated is None:
            return self._steady(model.points.initial)
        scales = self.equations.scales
        first = np.append(1, (stated.mean - self.reference.mean) / scales)
        moments = np.outer(first, first)
        moments[1:, 1:] += stated.root @ stated.root.T / np.outer(scales, scales)
        return moments

    def _steady(self, point: Array) -> Array:
        if (gibbs := self.equations.gibbs(point)) is not None:
            return gibbs
        rows = self.equations.rows
        rates = self._generator(self.equations.terms(point), point, np.ones(len(self._units)))[1 : rows**2, : rows**2]
        return np.append(1, np.linalg.solve(rates[:, 1:], -rates[:, 0])).reshape(rows, rows)

    def _step(self, state: Array, first: Array, last: Array, duration: float) -> tuple[Array, dict[str, float]]:
        """The state after one step, and what the step adds to each total."""
        if np.array_equal(first, last):
            return self._held(state, first, duration)

        def generator(share: float) -> Array:
            point = first + share * (last - first)
            return duration * self._generator(self.equations.terms(point), point, self._unit_sizes)

        return self._unpacked(_integrated(generator, self._packed(state)))

    def _held(self, state: Array, point: Array, duration: float) -> tuple[Array, dict[str, float]]:
        equations = self.equations
        baths = equations.model.baths
        terms = equations.held_terms(point)
        generator = duration * self._generator(terms, point, self._unit_sizes)
        vector = self._packed(state)
        vector = _integrated(lambda _: generator, vector) if equations.stiff else expm(generator) @ vector
        after, gained = self._unpacked(vector)
        for name, contact, form in zip(baths.heat_names, baths.contacts, terms.stored, strict=False):
            heat = _mean(form, after - state)
            gained[name] += heat
            gained[_FLOW] += float(contact.beta(point)) * heat
        return after, gained

    def _packed(self, state: Array) -> Array:
        return np.append(state, np.zeros(len(self._units)))

    def _unpacked(self, vector: Array) -> tuple[Array, dict[str, float]]:
        rows = self.equations.rows
        totals = self._unit_sizes * vector[rows**2 :]
        return vector[: rows**2].reshape(rows, rows), dict(zip(self._units, totals, strict=True))

    def _follow(self, protocol: Protocol, start: Array) -> tuple[Array, dict[str, float]]:
        """The states at the steps' edges, and the totals of the quantities."""
        model = self.equations.model
        energy = self.equations.energy
        ends = protocol.along(1)
        states = [start]
        totals = dict.fromkeys(self._units, 0.0)
        work = 0.0
        for first, last, duration in zip(protocol.values, ends, protocol.durations, strict=True):
            state, gained = self._step(states[-1], first, last, duration)
            if not np.array_equal(first, last):  # along a ramp, by the first law
                work += _mean(energy(last), state) - _mean(energy(first), states[-1])
                work -= sum(gained[name] for name in (_FORCES, *model.baths.heat_names))
            states.append(state)
            totals = {name: total + gained[name] for name, total in totals.items()}
        initial, final = protocol.first_and_last_jump(model.problem)
        for before, after, state in zip([initial, *ends], [*protocol.values, final], states, strict=True):
            work += _mean(energy(after) - energy(before), state)
        change = self.equations.entropy(states[-1]) - self.equations.entropy(start)
        return np.array(states), totals | {
            "entropy_production": (change - totals[_FLOW]) * model.produces_entropy,
            "control_work": work,
            "work": work + totals[_FORCES],
            "heat": sum(totals[name] for name in model.baths.heat_names),
        }


def _integrated(generator: Callable[[float], Array], vector: Array) -> Array:
    """The solution of y' = G(s) y at s = 1."""
    tolerances = {"rtol": 1e-11, "atol": 1e-12 * np.abs(vector).max()}
    found = solve_ivp(
        lambda s, y: generator(s) @ y, (0, 1), vector, "LSODA", jac=lambda s, _: generator(s), **tolerances
    )
    if not found.success:
        raise RunError(f"The replay could not integrate a step: {found.message}")
    return found.y[:, -1]


def _mean(form: Array, moments: Array) -> float:
    return float(np.sum(form * moments))
