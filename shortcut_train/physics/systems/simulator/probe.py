"""A few calls of a simulator before training, which show where its noise comes from."""

import contextlib
from dataclasses import dataclass

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.error_bars import error_bars
from shortcut_train.physics.systems.simulator.environment import SimulatorEnvironment

_EPISODES = 128
_ROUNDING = 1e-5  # of the spread: sums in single precision, or over threads, need not repeat to the last digit

REPEATS = (
    "The simulator's noise, or a part of it, does not come from `rng` and repeats in every call, as if it were seeded "
    "anew. Learning then fits those few episodes, and the cost may come out too low. Take all randomness from `rng`."
)
_NOT_FROM_RNG = (
    "The simulator's noise does not all come from `rng`. If it did, learning would be faster, since episodes could be "
    "compared on common random numbers, and runs would repeat exactly."
)
_COUNT_VARIES = (
    "How many random numbers the simulator draws depends on the controls, so episodes cannot be compared on common "
    "random numbers, and learning needs many more of them. Check the result with ten times the --episodes."
)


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


@dataclass(frozen=True)
class ProbeRequest:
    """One task, since a generator that the simulator keeps for itself is in another state in each process."""

    observed: bool  # whether `observe` is called too

    def run(self, environment: SimulatorEnvironment) -> Probe:
        """A fault is left for learning to report, which may never come to these protocols."""
        units = environment.typical_units()  # first, as a simulator may set itself up in its first call
        straight, detour, _ = environment.probes()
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

    def _call(self, environment: SimulatorEnvironment, protocol: Array, seed: int) -> tuple[Array, object]:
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
