"""A few calls of a simulator before training, which show where its noise comes from."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.numerics.error_bars import error_bars

_EPISODES = 128
_COPIES = 32  # of each protocol, where only the sizes of the outcomes matter
_ORDER_ONE = (0.1, 1000.0)  # a cost or a residual of such a size is taken in the simulator's own units
_ROUNDING = 1e-5  # of the spread: sums in single precision, or over threads, need not repeat to the last digit

REPEATS = Doubt.NOISE_REPEATS.note()
_NOT_FROM_RNG = Doubt.NOISE_NOT_FROM_RNG.note()
_COUNT_VARIES = Doubt.DRAWS_VARY.note()


def probes(environment: Environment) -> Array:
    """Protocols (3, steps, columns) on which to try a simulator: the straight one, and two detours."""
    straight = environment.space.straight
    detours = np.array([0, 1, 4])[:, None, None] * np.random.default_rng(0).normal(size=straight.shape)
    return environment.space.project(straight + environment.exploration.units * detours)


def _probed(environment: Environment, copies: int) -> Iterator[Array]:
    """For each of the `probes` on which the simulator works, the cost and its own residual: (copies, 1 + k)."""
    for protocol in probes(environment):
        with contextlib.suppress(RunError):
            end = environment.run(protocol[None].repeat(copies, axis=0), np.random.default_rng(0))
            costs = environment.linearised(end.cost[:, None], end.residual, end.readings)[0]
            yield np.column_stack([costs, end.residual])


def typical_units(environment: Environment) -> Array:
    """(1 + k,): the units in which the cost and each component of the residual are of order 1 on the `probes`."""
    ends = list(_probed(environment, _COPIES)) or [np.ones(1)]
    sizes = np.sqrt(np.mean(np.vstack(ends) ** 2, axis=0))
    return np.where(sizes > 0, sizes / np.clip(sizes, *_ORDER_ONE), 1)


def cost_spread(environment: Environment) -> float:
    """A typical difference between two costs: among the straight protocol's episodes, or else among the `probes`.

    The straight protocol comes first since it does not depend on the bounds, and a spread since no offset changes it.
    """
    costs = np.zeros(0)
    for ends in _probed(environment, _EPISODES):
        costs = np.append(costs, ends[:, 0])
        if costs.std() > 1e-12 * np.abs(costs).max():
            return float(costs.std())
    return float(np.abs(costs).max(initial=0)) or 1.0


@dataclass(frozen=True)
class Probe:
    """What those calls showed."""

    residual_units: Array | float  # in which each component of the residual is of order 1
    first_residual: Array | None  # its mean under the straight protocol
    warnings: tuple[str, ...]

    @property
    def shares_noise(self) -> bool:
        """Whether the episodes that learning compares have their random numbers in common."""
        return not {_NOT_FROM_RNG, _COUNT_VARIES} & set(self.warnings)

    def miss(self, scored: Evaluation) -> tuple[float, float]:
        """What the tolerance applies to, and its standard error.

        Each component of the simulator's own residual is allowed three of its standard errors, as conditions are.
        """
        of_conditions = max(scored.misses, default=0.0)
        components = len(scored.residual or ()) - len(scored.condition_targets or ())
        if not components:
            return of_conditions, scored.miss_error
        means, errors = np.array([scored.residual, scored.residual_error])[:, :components] / self.residual_units
        miss = float(np.linalg.norm(np.maximum(np.abs(means) - 3 * errors, 0)))
        return max(miss, of_conditions), max(float(np.linalg.norm(errors)), scored.miss_error)

    def overshoots(self, residual: list[float]) -> bool:
        """Whether a mean `residual` lies on the other side of 0 than the straight protocol's."""
        first = self.first_residual
        return first is not None and bool(np.sum(first * residual[: len(first)] / self.residual_units**2) < 0)


@dataclass(frozen=True)
class ProbeRequest:
    """One task, since a generator that the simulator keeps for itself is in another state in each process."""

    observed: bool  # whether `observe` is called too

    def run(self, environment: Environment) -> Probe:
        """A fault is left for learning to report, which may never come to these protocols."""
        units = typical_units(environment)  # first, as a simulator may set itself up in its first call
        straight, detour, _ = probes(environment)
        residual = None
        warnings = []
        with contextlib.suppress(RunError):
            calls = [self._call(environment, straight, seed) for seed in (0, 0, 1)]
            (first, state), (again, _), (other, _) = calls
            residual = first[:, 1 : len(units)].mean(axis=0)
            if error_bars([first, other]).repeated_between_calls:
                warnings.append(REPEATS)
            if np.any(np.abs(first - again) > _ROUNDING * (np.ptp(first, axis=0) + np.abs(first))):
                warnings.append(_NOT_FROM_RNG)
            elif self._call(environment, detour, 0)[1] != state:
                warnings.append(_COUNT_VARIES)
        return Probe(units[1:] if len(units) > 1 else 1.0, residual, tuple(warnings))

    def _call(self, environment: Environment, protocol: Array, seed: int) -> tuple[Array, object]:
        """Each episode's cost, residual and summed observations; and the state in which the generator is left."""
        rng = np.random.default_rng(seed)
        states = environment.reset(_EPISODES, rng)
        total = np.zeros(_EPISODES)
        seen = list[Array]()
        for step, controls in enumerate(protocol):
            seen += [environment.measure(states, seen[0].shape[1] if seen else None)] if self.observed else []
            states, cost = environment.step(states, np.tile(controls, (_EPISODES, 1)), step)
            total += cost
        end = environment.finish(states)
        return np.column_stack(
            [total + end.cost, end.residual, *([sum(seen)] if seen else [])]
        ), rng.bit_generator.state
