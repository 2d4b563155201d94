"""From what a user asks for to the options of a run: defaults, and the combinations that cannot work."""

import warnings
from dataclasses import replace
from numbers import Integral

from shortcut_train.errors import InputError
from shortcut_train.options import MAX_STARTS, Options, Start
from shortcut_train.physics.control.system import System
from shortcut_train.physics.problem.features import Feature, refusal
from shortcut_train.physics.problem.optimised import searched
from shortcut_train.physics.systems.catalogue import AnyProblem, system_of
from shortcut_train.policy.recipes import MAX_BATCH_VALUES, Recipe, choose_recipe

LEARNED_TOLERANCE = 5e-3
_SMALL_EFFORT = 100  # of an episode, up to which all the usual ones take some tenths of a second
_FEWEST_EPISODES = 1024
_SMALLEST_BATCH = 32
_UPDATES = 40  # that are kept by making the batch smaller
_REFUSED_BY_THE_PAPER_RECIPE = {
    Feature.CYCLE: "The paper recipe watches the state, and a cycle's depends on the steps to come.",
    Feature.FREE_DURATION: "The paper recipe chooses one step at a time, and a free duration acts on all.",
    Feature.SHAPED: f"The paper recipe chooses one step at a time, and so cannot have {Feature.SHAPED.value}.",
}


def resolve_options(
    problem: AnyProblem,
    recipe: str | None = None,
    episodes: int | None = None,
    batch: int | None = None,
    actors: int = 0,
    refine: bool = True,
    tolerance: float | None = None,
    seed: int = 0,
    starts: tuple[Start, ...] = (),
    seeds: int | None = None,
    *,
    start_count: int | None = None,
    time_limit: float | None = None,
    geodesic: bool = False,
) -> Options:
    """Only a sweep has `seeds`."""
    if geodesic and problem.optimize:
        raise InputError("--geodesic is for given parameters. Remove [optimize], and set their values with --set.")
    problem = searched(problem)
    if recipe is None:
        recipe = "feedback" if problem.needs_feedback else "fast"
    name = str(recipe).strip().lower()
    if problem.needs_feedback and name in ("fast", "paper"):
        raise InputError(
            f"The {name} recipe finds a protocol, but the answer to this problem is a feedback rule. Leave the recipe "
            "out. For an open loop, state the problem without its measurements."
        )
    system = system_of(problem, feedback=name == "feedback")
    method = system.method
    usual = choose_recipe(name, simulated=method.sampled, stationary=problem.stationary)
    if usual.gives_rule:
        method.check_observed()
        usual = usual.for_system(method.reading_effort(), is_slow_to_settle=bool(problem.conditions) or problem.is_code)
    refine = refine and method.refinable and not usual.gives_rule
    if start_count is not None:
        _check_start_count(start_count)
    if start_count == 1 and starts and refine and episodes is None:
        episodes = 0  # the user's start is only to be polished
    until_settled = refine and episodes is None and usual.may_end_early
    options = Options(
        recipe=recipe,  # type: ignore[arg-type]
        episodes=usual.episodes if episodes is None else episodes,
        batch=usual.usual_batch(episodes, problem.steps * len(problem.controls)) if batch is None else batch,
        actors=actors,
        refine=refine,
        tolerance=(method.tolerance if refine else LEARNED_TOLERANCE) if tolerance is None else tolerance,
        seed=seed,
        seeds=1 if seeds is None else seeds,
        until_settled=until_settled,
        sized_by_cost=until_settled and batch is None,
        starts=starts,
        swept=seeds is not None,
        start_count=start_count,
        time_limit=time_limit,
        geodesic=geodesic,
    )
    if fault := _fault(problem, options):
        raise InputError(fault)
    if geodesic:
        from shortcut_train.physics.control.geometry.slow_driving import response_of  # SciPy's splines are slow to load

        response_of(system)  # which says why if there is none
    if problem.is_code:  # a problem file was checked on loading
        system.check()
    if warning := method.warning_before_training():
        warnings.warn(warning, stacklevel=3)
    return options


def _check_start_count(count: object) -> None:
    """Users know this option as `starts`, and it is easily mixed up with `start`."""
    if isinstance(count, bool) or not isinstance(count, Integral):
        raise InputError(f"starts is {count!r:.60}. Give a whole number. A protocol to begin with goes in `start`.")
    if not 1 <= int(count) <= MAX_STARTS:
        raise InputError(f"starts is {count}. Give a number from 1 to {MAX_STARTS:,}.")


def _fault(problem: AnyProblem, options: Options) -> str | None:
    recipe = recipe_for(problem, options)
    values = problem.steps * len(problem.controls)
    if options.episodes == 0 and recipe.gives_rule:
        return "episodes is 0, but only learning can find a feedback rule. Allow some episodes."
    if options.episodes == 0 and not options.refine:
        refinable = system_of(problem).method.refinable
        cause = "refinement is off" if refinable else "only a deterministic simulator can be refined"
        return f"episodes is 0 and {cause}, so nothing would find a protocol. Allow some episodes."
    if options.start_count and not options.refine:
        can_refine = system_of(problem).method.refinable and not recipe.gives_rule
        cause = "is off" if can_refine else "needs a known model or a deterministic simulator, and no feedback"
        return f"starts counts the starts of refinement, which {cause}. Leave it out, or use seeds to learn again."

    if options.episodes == 1:
        return "episodes is 1, which is too few for an update. Give at least 2, or 0 to skip learning."
    if recipe.in_pairs and options.batch % 2:
        return f"batch is {options.batch}, but the {options.recipe} recipe runs episodes in pairs. Give an even number."
    if options.episodes and options.batch * values > MAX_BATCH_VALUES:
        return f"batch × steps × controls is above the limit of {MAX_BATCH_VALUES:,}. Lower the batch."
    if options.refine and problem.steps > (most := system_of(problem).method.most_steps_refined()):
        return f"steps is {problem.steps}, and refinement takes at most {most} here. Use fewer, or turn it off."
    if options.episodes and options.recipe == "paper" and (reason := refusal(problem, _REFUSED_BY_THE_PAPER_RECIPE)):
        return f"{reason} Use the fast recipe."
    if options.starts and not options.refine and options.recipe == "paper":
        return "The paper recipe cannot begin with a start, and refinement is off. Use the fast recipe, or refinement."
    most = recipe.most_actors
    if options.actors > most and not options.refine:  # refinement has work for any number of actors
        return (
            f"actors is {options.actors}, but a batch of {recipe.batch} has work for {most}. "
            "Raise the batch, or use fewer actors."
        )
    return None


def recipe_for(problem: AnyProblem, options: Options) -> Recipe:
    recipe = choose_recipe(options.recipe, simulated=system_of(problem).method.sampled, stationary=problem.stationary)
    batch = min(options.batch, max(2, options.episodes - options.episodes % 2))
    return recipe.sized(options.episodes, batch, problem.steps * len(problem.controls))


def recipe_of_trial(system: System, problem: AnyProblem, options: Options) -> Recipe:
    """Where refinement follows, learning only adds a start. So it should take no longer than the other starts do.

    That follows from the model's size and not from the clock, so that a trial gives the same numbers on any machine.
    """
    recipe = recipe_for(problem, options)
    effort = system.method.episode_effort() if options.sized_by_cost else 0
    if effort <= _SMALL_EFFORT:
        return recipe
    episodes = max(system.method.fewest_episodes(_FEWEST_EPISODES), options.episodes * _SMALL_EFFORT // effort)
    batch = min(options.batch, max(_SMALLEST_BATCH, 2 ** ((episodes // _UPDATES).bit_length() - 1)))
    return replace(recipe, episodes=episodes - episodes % batch, batch=batch)
