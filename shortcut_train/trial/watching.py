"""What a trial tells of its refinement: a line, the best protocol so far, and a checkpoint."""

from collections.abc import Callable

from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.refinement.running.activity import Activity, Standing
from shortcut_train.refinement.running.journal import Journal
from shortcut_train.results.curve import RefinementSnapshot
from shortcut_train.trial.timer import Timer

_QUICK_SECONDS = 1.0  # for which there is no line
_SLOW_TRIAL = 5.0  # seconds


class Watcher:
    """Call it with each `Activity`. A snapshot has only the files that have changed since the one before."""

    def __init__(
        self,
        timer: Timer,
        journal: Journal,
        checkpoint: Callable[[], bytes],
        csv_of: Callable[[Protocol], bytes],
        tell: Callable[[RefinementSnapshot], None],
    ) -> None:
        self._timer = timer
        self._journal = journal
        self._checkpoint = checkpoint
        self._csv_of = csv_of
        self._tell = tell
        self._told_best: Standing | None = None
        self._told_additions = journal.additions

    def __call__(self, activity: Activity) -> None:
        best = activity.best
        best_so_far = checkpoint = None
        # While a resumed search catches up, the file that it left is still the better one.
        if best is not None and best is not self._told_best and not self._journal.is_ahead:
            best_so_far = self._csv_of(best.program.space.protocol(best.solution.protocol))
            self._told_best = best
        if self._journal.additions != self._told_additions:
            checkpoint = self._checkpoint()
            self._told_additions = self._journal.additions
        # A silent stage is named at once, since it gives no later chance.
        is_slow = self._timer.seconds >= _SLOW_TRIAL if activity.is_silent else activity.seconds >= _QUICK_SECONDS
        self._tell(
            RefinementSnapshot(
                line=line_for(activity) if is_slow else "",
                seconds=self._timer.seconds,
                starts=activity.starts_done,
                fraction=activity.starts_done / max(1, activity.starts_planned),
                objective=best.objective if best else None,
                miss=best.solution.distance if best else None,
                best_so_far=best_so_far,
                checkpoint=checkpoint,
            )
        )


def line_for(activity: Activity) -> str:
    parts = []
    if best := activity.best:
        arrival = "arrives" if best.arrives else f"misses by {best.solution.distance:.1e}"
        parts.append(f"best objective {best.objective:z.7g} ({arrival})")
    if activity.starts_planned:
        limit = "at most " if activity.may_end_sooner else ""
        parts.append(f"{activity.starts_done:,} of {limit}{activity.starts_planned:,} starts")
    return ", ".join([*parts, activity.stage]) + f" ({activity.seconds:.0f} s)"
