"""How many starts a trial's search may solve, and how many it has."""

from dataclasses import dataclass

from shortcut_train.refinement.running.activity import count_starts

POLICY = "policy"  # the name of the one start that is not counted, so that learning takes none from the search
_FEW = 10  # a budget below this allows no further starts on finer steps or within wider bounds


@dataclass
class Budget:
    asked: int | None = None  # by the user; all of them are then tried
    polishing: float = 1.0  # how much work follows the starts: 1 if the best is solved again on a finer model
    planned: int = 0
    done: int = 0
    fell_short: bool = False  # whether those that were `asked` for ran out before the search had settled

    @property
    def allows_extras(self) -> bool:
        return self.asked is None or self.asked >= _FEW

    def plan(self, usual: int) -> None:
        """At most the `usual` number more, unless the user has asked for another."""
        self.planned = self.asked or self.done + usual
        self._show()

    def spend(self, name: str) -> None:
        """The start with this name has been solved."""
        self.done += name != POLICY
        self._show()

    def end(self) -> None:
        self.planned = self.asked or self.done
        count_starts(self.done, self.planned, may_end_sooner=False)

    def _show(self) -> None:
        count_starts(self.done, self.planned, may_end_sooner=self.asked is None)
