"""The environment of a known model: exact steps, exact entropy production, and derivatives."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.dynamics.base import ENTROPY_FLOW, HEAT, Dynamics
from shortcut_train.physics.dynamics.tangents import final_tangents
from shortcut_train.physics.environments.base import Environment, Outcome
from shortcut_train.physics.problems.model import Model


@dataclass(frozen=True)
class Derivatives:
    """One protocol's cost and residual, with their derivatives by its values (steps × controls, flat)."""

    cost: float
    residual: Array
    gradient: Array
    jacobian: Array


class Physics(Protocol):
    """What the environment asks of a kind of system."""

    @property
    def problem(self) -> Model: ...

    @property
    def dynamics(self) -> Dynamics: ...

    @property
    def precesses(self) -> bool: ...

    def initial_state(self) -> Array: ...

    def target_state(self) -> Array | None: ...

    def observe(self, matrices: Array) -> Array: ...


class ModelEnvironment(Environment):
    """A state here is the system's state vector, followed by the heat and the entropy flow so far."""

    def __init__(self, system: Physics, durations: Array | None = None) -> None:
        super().__init__(system.problem, durations)
        self.system = system
        self.problem = problem = system.problem
        self.dynamics = dynamics = system.dynamics
        self.start = dynamics.encode(system.initial_state())
        target = system.target_state()
        self.target = None if target is None else dynamics.encode(target)
        self.observation_size = self.observe(self.reset(1)).shape[1]
        self.cost_unit = 1 / problem.beta if problem.minimize == "work" else 1.0
        self._start_entropy = dynamics.entropy(self.start)
        self._start_energy = dynamics.observable(problem.hamiltonian_at(problem.initial_controls)) @ self.start
        self._final_hamiltonian = dynamics.observable(problem.hamiltonian_at(problem.final_controls))
        spreads = np.ptp(np.linalg.eigvalsh(problem.operators), axis=-1)
        widths = self.limits.high - self.limits.low
        self.units = 1 / np.maximum(problem.beta * spreads, 4 / widths)
        if system.precesses:
            self.turning_units = 1 / np.maximum(self.durations.max() * spreads, 1e-100)

    def on_steps(self, steps: int) -> "ModelEnvironment":
        return ModelEnvironment(self.system, np.full(steps, self.problem.duration / steps))

    def entropy_production(self, states: Array) -> Array:
        """Σ = ΔS − Σ_b β_b Q_b."""
        return self.dynamics.entropy(states[..., :HEAT]) - self._start_entropy - states[..., ENTROPY_FLOW]

    def work(self, states: Array) -> Array:
        """W = ΔE − Q, were the controls to jump to their final values now."""
        return states[..., :HEAT] @ self._final_hamiltonian - self._start_energy - states[..., HEAT]

    def cost(self, states: Array) -> Array:
        if self.problem.minimize == "work":
            return self.problem.beta * self.work(states)
        return self.entropy_production(states)

    def residual(self, states: Array) -> Array:
        return states[..., :0] if self.target is None else states[..., :HEAT] - self.target

    def distance(self, residual: Array) -> Array:
        return np.zeros(residual.shape[:-1]) if self.target is None else self.dynamics.trace_norm(residual)

    def reset(self, episodes: int, rng: np.random.Generator | None = None) -> Array:
        return np.tile([*self.start, 0.0, 0.0], (episodes, 1))

    def step(self, states: Array, controls: Array, step: int) -> tuple[Array, Array]:
        after = self._advance(states, controls, step)
        costs = self.cost(np.array([states, after]))
        # The first step's work also holds the energy that the final controls would add to the start.
        return after, costs[1] - (costs[0] if step else 0)

    def _advance(self, states: Array, controls: Array, step: int) -> Array:
        durations = np.full(len(states), self.durations[step])
        after = self.dynamics.advance(states[:, None, :HEAT], controls, durations)[:, 0]
        after[:, HEAT:] += states[:, HEAT:]
        return after

    def finish(self, states: Array) -> Outcome:
        return Outcome(np.zeros(len(states)), self.residual(states), self.entropy_production(states))

    def observe(self, states: Array) -> Array:
        return self.system.observe(self.dynamics.decode(states[:, :HEAT]))

    def run(self, protocols: Array, rng: np.random.Generator | None = None) -> Outcome:
        states = self.dynamics.evolve(self.start, protocols, self.durations)
        produced = self.entropy_production(states)
        cost = self.cost(states) if self.problem.minimize == "work" else produced
        return Outcome(cost, self.residual(states), produced)

    def path(self, protocol: Array) -> Array:
        """The state before the first step of `protocol` (steps, controls), and after each."""
        states = [self.reset(1)]
        for step, controls in enumerate(protocol):
            states.append(self._advance(states[-1], controls[None], step))
        return np.concatenate(states)

    def derivatives(self, protocol: Array) -> Derivatives:
        end, tangents = final_tangents(self.dynamics, self.start, protocol, self.durations, self.units)
        if self.problem.minimize == "work":
            gradient = self.problem.beta * (tangents[:, :HEAT] @ self._final_hamiltonian - tangents[:, HEAT])
        else:
            gradient = tangents[:, :HEAT] @ self.dynamics.entropy_gradient(end[:HEAT]) - tangents[:, ENTROPY_FLOW]
        residual = self.residual(end)
        return Derivatives(float(self.cost(end)), residual, gradient, tangents[:, : len(residual)].T)
