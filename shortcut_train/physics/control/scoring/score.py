"""An evaluation, together with the scale on which the package judges it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from shortcut_train.physics.control.scoring.evaluation import REPLAY_TOLERANCE, Evaluation


def whole_objective(scored: Evaluation) -> float:
    """The dissipation of a system of which no part of the objective is known to be reversible."""
    return abs(scored.objective)


@dataclass(frozen=True)
class Score:
    """Users get only the `evaluation`, whose attributes are left to the names of their own quantities."""

    evaluation: Evaluation
    find_dissipation: Callable[[Evaluation], float] = whole_objective  # which may need steady states, so it waits

    @property
    def dissipation(self) -> float:
        """The part of the objective that is waste, against which an improvement is large or small."""
        return self.find_dissipation(self.evaluation)

    @property
    def resolution(self) -> float:
        """The change of the objective that no replay resolves. However little is dissipated, it is not remarked on."""
        return REPLAY_TOLERANCE * abs(self.evaluation.objective)

    def with_doubts(self, before: Iterable[str] = (), after: Iterable[str] = ()) -> "Score":
        """With further doubts, which stand `before` and `after` those that it has."""
        doubts = (*before, *self.evaluation.doubts, *after)
        return replace(self, evaluation=replace(self.evaluation, doubts=doubts))
