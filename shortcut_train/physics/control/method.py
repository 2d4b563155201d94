"""How a system is solved, as far as the choice of a run's options and the checks of a result must know."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.estimators import Estimator
from shortcut_train.physics.control.geometry.response import LinearResponse, refuse_friction
from shortcut_train.physics.control.model.cuts import Cuts
from shortcut_train.physics.control.program import Discontinuities
from shortcut_train.physics.problem.protocol import Protocol


def refuse_feedback() -> NoReturn:
    raise InputError(
        "Feedback needs to know what is measured, and this model does not say. Add [[measurements]], as "
        "`shortcut-train example information_engine` shows. Write it as a simulator with the method "
        "observe(state, rng) if a reading is no observable with normal noise."
    )


def _needs_a_generator(along: Array) -> NoReturn:
    refuse_friction("it is computed from a model's generator, and sampled equations and simulators are only run")


@dataclass(frozen=True, kw_only=True)
class Method:
    """Making one costs nothing. What needs the dynamics to be built, or a user's code to run, is a function."""

    sampled: bool  # whether all that is known of the system is what its episodes return
    refinable: bool
    tolerance: float  # the usual one, with refinement
    sentence: str = ""  # on how it is solved, where the problem's kind does not settle that
    # If it has formulas of t, which a constant step holds at its middle: where ramps would be cut to follow them.
    cuts_in_time: Callable[[Protocol], Cuts] | None = None
    follows_fixed_times: Callable[[], bool] = lambda: False  # whether a search does, as it changes the duration
    most_scoring_episodes: int = 0  # how far a large budget of episodes may raise the number that are scored
    why_it_may_not_arrive: Callable[[], str | None] = lambda: None  # advice that takes the place of any other
    warning_before_training: Callable[[], str | None] = lambda: None  # that a search is likely to be in vain
    most_steps_refined: Callable[[], int] = lambda: 0
    episode_effort: Callable[[], int] = lambda: 0  # 4 for each step of a qubit; 0 if it is not known
    fewest_episodes: Callable[[int], int] = lambda usual: usual  # by which to learn, if even those take too long
    find_discontinuities: Callable[[], Discontinuities | None] = lambda: None  # which refinement must try by themselves
    check_observed: Callable[[], None] = refuse_feedback  # raises an InputError unless a rule has something to watch

    find_estimator: Callable[[], Estimator] = refuse_feedback  # which leads from readings to what a rule sees
    reading_effort: Callable[[], float] = lambda: 1.0  # of a step under feedback, against that of a few levels
    free_energy_change: Callable[[], float | None] = lambda: None  # between the Gibbs states at the two ends, if any
    # For controls near some given ones (points, c). It raises an InputError that says why, if there is none.
    linear_response: Callable[[Array], LinearResponse] = _needs_a_generator

    def scoring_episodes(self, usual: int, budget: int) -> int:
        """How many are scored after learning on a `budget` of episodes, where the `usual` number is asked for."""
        return max(usual, min(self.most_scoring_episodes, budget // 5))
