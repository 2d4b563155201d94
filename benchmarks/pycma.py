"""pycma's CMA-ES on a simulator, with all that the learner has but its method."""

import warnings

import numpy as np

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.policy.adaptive.modes import Modes

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import cma


def evolve(environment, episodes: int, seed: int, population: int, generations: int) -> np.ndarray:
    """It searches the learner's broad modes from the same ramp, and a generation's candidates share random numbers.

    A residual is penalised by its square, with a weight that rises from 3 to 100. The answer is the mean over the
    last quarter of the generations.
    """
    space = environment.space
    limits = space.limits
    modes = Modes(space.steps.rows)
    ramp = np.linspace(limits.initial, limits.final, space.steps.rows + 2)[1:-1]
    each = episodes // (population * generations)

    def protocol(heights: np.ndarray) -> np.ndarray:
        shape = modes.shapes[:, : modes.broad] @ heights.reshape(modes.broad, -1)
        return space.project(ramp + (limits.high - limits.low) * shape)

    options = {"popsize": population, "seed": seed + 1, "verbose": -9}
    search, late = cma.CMAEvolutionStrategy(np.zeros(modes.broad * len(limits.low)), 0.03, options), []
    for generation in range(generations):
        candidates, weight, losses = search.ask(), 3 * (100 / 3) ** (generation / generations), []
        for heights in candidates:
            end = environment.run(np.tile(protocol(heights), (each, 1, 1)), np.random.default_rng([seed, generation]))
            losses.append(end.cost.mean() + weight * np.sum(end.residual.mean(axis=0) ** 2))
        search.tell(candidates, losses)
        if generation >= 0.75 * generations:
            late.append(protocol(search.mean))
    return np.mean(late, axis=0)


def find(problem: st.SimulatorProblem, episodes: int, seed: int, population: int, generations: int) -> st.Protocol:
    values = evolve(system_of(problem).environment(), episodes, seed, population, generations)
    return st.Protocol.on_equal_steps(problem, values)
