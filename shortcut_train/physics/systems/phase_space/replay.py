"""The second method for linear equations: SciPy integrates the moments, and the work is summed jump by jump."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import replay_start, wanted_end
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.scoring.comparison import apart, reported_totals, with_replayed_arrival
from shortcut_train.physics.control.scoring.conditions import with_conditions
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.phase_space.equations import Equations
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

        replayed = quantities.from_totals(totals)
        size = np.abs(matrices).max()
        errors = [
            *(
                abs(totals[name] - reported) / (quantities.total_unit(name) + abs(totals[name]))
                for name, reported in reported_totals(scored).items()
            ),
            np.abs(whitening @ states @ whitening.T - matrices).max() / size,
            off / size,
            apart(self.goals, scored.readings, replayed),
        ]
        return replace(with_conditions(scored, self.goals, replayed, tolerance), replay_error=float(np.max(errors)))

    @property
    def _units(self) -> dict[str, float]:
        model = self.equations.model
        quantities = self.goals.quantities
        energies = dict.fromkeys([_FORCES, *model.baths.heat_names], 1 / model.beta_scale)
        return {_FLOW: 1.0} | energies | {name: quantities.total_unit(name) for name in quantities.integrals}

    def _generator(self, point: Array, units: Array) -> Array:
        equations = self.equations
        terms = self.equations.terms(point)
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
        rates = self._generator(point, np.ones(len(self._units)))[1 : rows**2, : rows**2]
        return np.append(1, np.linalg.solve(rates[:, 1:], -rates[:, 0])).reshape(rows, rows)

    def _step(self, state: Array, first: Array, last: Array, duration: float) -> tuple[Array, dict[str, float]]:
        units = np.array(list((named := self._units).values()))
        vector = np.append(state, np.zeros(len(units)))

        def generator(share: float, vector: Array | None = None) -> Array:
            return duration * self._generator(first + share * (last - first), units)

        if np.array_equal(first, last):
            vector = expm(generator(0)) @ vector
        else:
            tolerances = {"rtol": 1e-11, "atol": 1e-12 * np.abs(state).max()}
            found = solve_ivp(lambda s, y: generator(s) @ y, (0, 1), vector, "LSODA", jac=generator, **tolerances)
            if not found.success:
                raise RunError(f"The replay could not integrate a ramp: {found.message}")
            vector = found.y[:, -1]
        return vector[: state.size].reshape(state.shape), dict(zip(named, units * vector[state.size :], strict=True))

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


def _mean(form: Array, moments: Array) -> float:
    return float(np.sum(form * moments))
