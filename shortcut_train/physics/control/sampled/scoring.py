"""Scoring a protocol or a rule on a simulator, by sampling."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.coarseness import coarse_scoring, heavy_tail
from shortcut_train.physics.control.sampled.episodes import Episodes, Sampler, Samples, run_tasks, sample_requests
from shortcut_train.physics.control.sampled.growth import still_unstable
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.spaces.base import Limits
from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.numerics.error_bars import ErrorBars, error_bars
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.simulator.environment import SimulatorEnvironment
from shortcut_train.physics.systems.simulator.probe import REPEATS
from shortcut_train.physics.systems.simulator.problem import SAMPLED, SimulatorProblem

_MOST_KEPT = 8  # components of the observation


def sample(
    problem: SimulatorProblem, protocol: Protocol, seed: int, episodes: int, sampler: Sampler | None
) -> Evaluation:
    # On the problem's own steps, the very durations of training: a sampler's actors hold that environment.
    own_steps = len(protocol.values) == problem.steps and protocol == space_of(problem).protocol(protocol.values)
    environment = SimulatorEnvironment(problem, space_of(problem, like=None if own_steps else protocol))
    parts = run_tasks(sample_requests(protocol.values, seed, episodes), environment, sampler)
    scored = _summary(environment, parts, protocol.times, "protocol")
    return replace(scored, violations=environment.space.violations(protocol))


def sample_rule(
    environment: SimulatorEnvironment, rule: Rule, seed: int, episodes: int, sampler: Sampler | None
) -> Evaluation:
    refuse_misfit(environment, rule)
    parts = run_tasks(sample_requests(rule, seed, episodes), environment, sampler)
    return with_rule_columns(_summary(environment, parts, rule.times, "policy"), parts, environment.space.limits)


def with_rule_columns(scored: Evaluation, parts: list[Samples], limits: Limits) -> Evaluation:
    """The trajectory also gets the mean controls, and at each time a list over the first episodes."""
    episodes = sum(len(part.costs) for part in parts)
    final = limits.final
    kept = Episodes.join([part.kept for part in parts if part.kept])
    count = len(kept.costs)
    columns = {
        "mean_controls": np.vstack([np.sum([part.controls for part in parts], axis=0) / episodes, final]),
        "sample_cost": np.vstack([np.zeros(count), kept.costs.T.cumsum(axis=0)]),
    }
    for index, values in enumerate(kept.controls.T):
        columns[f"sample_control_{index}"] = np.vstack([values, np.full(count, final[index])])
    for index, values in enumerate(kept.observations.T[:_MOST_KEPT]):
        columns[f"sample_observation_{index}"] = np.vstack([values, np.full(count, np.nan)])
    doubts = (*still_unstable(kept.observations, kept.costs), *scored.doubts)
    return replace(scored, trajectory=scored.trajectory | columns, doubts=doubts)


def refuse_misfit(environment: Environment, rule: Rule) -> None:
    limits = environment.space.limits
    duration = environment.space.steps.lengths.sum()
    if rule.offset.shape != limits.lowest.shape or not np.isclose(rule.times[-1], duration, rtol=1e-9, atol=0):
        raise InputError(
            f"The policy has {len(rule.offset)} steps of {rule.offset.shape[1]} controls in the duration "
            f"{rule.times[-1]:.9g}, and the problem {environment.space.rows} of {len(limits.low)} in {duration:.9g}. "
            "Give the problem as it was trained."
        )
    excess = np.maximum(limits.lowest - rule.lowest, rule.highest - limits.highest)
    if (excess > 1e-9 * (limits.high - limits.low)).any() or (rule.max_change > limits.max_change * (1 + 1e-9)).any():
        raise InputError(
            "The policy may break this problem's bounds or max_slew. Give the limits that it was trained with."
        )


def _summary(environment: SimulatorEnvironment, parts: list[Samples], times: Array, what: str) -> Evaluation:
    costs = np.concatenate([part.costs for part in parts])
    residual = np.concatenate([part.residual for part in parts])
    episodes = len(costs)
    moments = dict(zip(SAMPLED, (float(costs.mean()), float(costs.var(ddof=1))), strict=True))
    costs = environment.linearised(costs[:, None], residual, residual[:, :0])[0][:, 0]
    edges = np.cumsum([len(part.costs) for part in parts])
    bars = error_bars(np.split(np.column_stack([costs, residual]), edges[:-1]))
    means = residual.mean(axis=0)
    errors = bars.errors[1:]
    return Evaluation(
        objective=float(costs.mean()),
        objective_error=float(bars.errors[0]),
        distance=float(environment.arrival.distance(means)) if residual.size else None,
        distance_error=float(environment.arrival.distance(errors)),
        residual=means.tolist() or None,
        residual_error=errors.tolist() or None,
        quantities=moments if environment.problem.has_formula else {},
        doubts=tuple(_doubts(costs, residual, bars, what)),
        trajectory={"t": times, "cost": np.sum([part.so_far for part in parts], axis=0) / episodes},
    )


def _doubts(costs: Array, residual: Array, bars: ErrorBars, what: str) -> Iterator[str]:
    if bars.shared_within_calls:
        yield (
            "The episodes of a call are not independent, so the standard error comes from the scatter between calls. "
            "Check that each draw from `rng` has a size, with a number of its own for each episode."
        )
    if bars.repeated_between_calls:
        yield REPEATS
    else:  # more episodes would be the same ones
        yield from coarse_scoring(costs, float(bars.errors[0]), has_residual=residual.size > 0, what=what)
    tails = [*heavy_tail(costs, "cost"), *(one for values in residual.T for one in heavy_tail(values, "residual"))]
    yield from tails[:1]
