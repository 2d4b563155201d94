"""Scoring a protocol: exactly and with a replay for a known model, by sampling for a simulator."""

from dataclasses import dataclass, field

import numpy as np

from shortcut_train.physics.any_problem import AnyProblem
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.dynamics import HEAT
from shortcut_train.physics.model_environment import ModelEnvironment
from shortcut_train.physics.problem import Problem
from shortcut_train.physics.protocol import Protocol
from shortcut_train.physics.sampling import Sampler, sample_requests
from shortcut_train.physics.simulator import SimulatorEnvironment, SimulatorProblem
from shortcut_train.physics.two_level import bloch_vector

REPLAY_TOLERANCE = 1e-6
SCORING_EPISODES = 20_000


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """What a protocol costs and where it ends. A simulator gives None for what it does not know."""

    objective: float
    objective_error: float = 0.0
    entropy_production: float | None = None
    work: float | None = None
    heat: float | None = None
    distance: float | None = None
    distance_error: float = 0.0
    replay_error: float | None = None
    replay_distance: float | None = None
    # What is left of a sampled distance when each component has been allowed three of its own standard errors.
    certain_distance: float | None = field(default=None, repr=False)
    violations: tuple[str, ...] = ()  # a sentence for each broken bound or slew limit
    trajectory: dict[str, Array] = field(default_factory=dict, repr=False, compare=False)

    @property
    def disagreement(self) -> str | None:
        """A warning if the replay does not confirm these numbers."""
        if self.replay_error is None or self.replay_error <= REPLAY_TOLERANCE:
            return None
        return (
            f"The QuTiP replay differs from the fast path by {self.replay_error:.3g}, above {REPLAY_TOLERANCE:g}. "
            "Do not use these numbers. Extreme energies, rates or times can cause this; if not, please report it."
        )


def score(
    problem: AnyProblem,
    protocol: Protocol,
    *,
    seed: int = 0,
    episodes: int = SCORING_EPISODES,
    sampler: Sampler | None = None,
) -> Evaluation:
    """The keywords matter for a simulator alone. A `sampler` runs its episodes in other processes."""
    protocol = protocol.fitted_to(problem)
    if isinstance(problem, SimulatorProblem):
        return _sample(problem, protocol, seed, episodes, sampler)
    return _integrate(problem, protocol)


def _integrate(problem: Problem, protocol: Protocol) -> Evaluation:
    from shortcut_train.physics.replay import replay  # QuTiP takes a second to load

    environment = ModelEnvironment(problem, protocol.durations)
    path = environment.path(protocol.values)
    states = environment.dynamics.decode(path[:, :HEAT])
    produced, work = environment.entropy_production(path), float(environment.work(path[-1]))
    # Σ ≥ 0 is a theorem; rounding alone can take a protocol that does nothing just below it.
    produced = np.where((produced < 0) & (produced > -1e-12), 0.0, produced)
    distances = environment.distance(environment.residual(path))

    second = replay(problem, protocol)
    disagreements = [
        abs(second.entropy_production - produced[-1]),
        problem.beta * abs(second.work - work),
        np.abs(np.linalg.eigvalsh(second.states - states)).sum(axis=-1).max(),
        abs(second.distance - distances[-1]),
    ]
    trajectory = {
        "t": protocol.times,
        "entropy_production": produced,
        "heat": path[:, HEAT],
        "distance": distances,
    }
    return Evaluation(
        objective=work if problem.minimize == "work" else float(produced[-1]),
        entropy_production=float(produced[-1]),
        work=work,
        heat=float(path[-1, HEAT]),
        distance=float(distances[-1]),
        replay_error=float(np.max(disagreements)),
        replay_distance=second.distance,
        violations=environment.limits.violations(protocol),
        trajectory=trajectory | _state_columns(problem, states),
    )


def _state_columns(problem: Problem, states: Array) -> dict[str, Array]:
    columns = {f"p_{level}": states[:, level, level].real for level in range(problem.levels)}
    if problem.kind == "lindblad":
        if problem.levels == 2:
            columns |= dict(zip(("sigma_x", "sigma_y", "sigma_z"), bloch_vector(states).T, strict=True))
        flat = states.reshape(len(states), -1)
        columns |= {"rho_real": flat.real, "rho_imag": flat.imag}
    return columns


def _sample(
    problem: SimulatorProblem, protocol: Protocol, seed: int, episodes: int, sampler: Sampler | None
) -> Evaluation:
    # On the problem's own steps, the very durations of training: a sampler's actors hold that environment.
    own_steps = protocol == Protocol.on_equal_steps(problem, protocol.values) and len(protocol.values) == problem.steps
    environment = SimulatorEnvironment(problem, None if own_steps else protocol.durations)
    requests = sample_requests(protocol.values, seed, episodes)
    parts = sampler(requests) if sampler else [request.run(environment) for request in requests]
    costs, residual = np.concatenate([part.costs for part in parts]), np.concatenate([part.residual for part in parts])
    means, errors = residual.mean(axis=0), residual.std(axis=0, ddof=1) / np.sqrt(episodes)
    return Evaluation(
        objective=float(costs.mean()),
        objective_error=float(costs.std(ddof=1) / np.sqrt(episodes)),
        distance=float(environment.distance(means)) if residual.size else None,
        distance_error=float(environment.distance(errors)),
        certain_distance=float(environment.distance(np.maximum(np.abs(means) - 3 * errors, 0))),
        violations=environment.limits.violations(protocol),
        trajectory={"t": protocol.times, "cost": np.sum([part.so_far for part in parts], axis=0) / episodes},
    )
