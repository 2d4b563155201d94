"""The quantities of a system whose episodes give nothing but a cost."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property

from shortcut_train.physics.control.goals.quantities import Quantities
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.problem.validation import BadKey

MOMENTS = ("cost", "cost_variance")  # the mean and the variance of an episode's total cost


class CostQuantities(Quantities):
    def __init__(self, problem: ControlledProblem, find_spread: Callable[[], float], *, noisy: bool) -> None:
        """`find_spread` gives a typical difference between two episodes' costs."""
        super().__init__(problem)
        self._find_spread = find_spread
        self._noisy = noisy

    @property
    def available(self) -> tuple[str, ...]:
        return *(MOMENTS[:1] if self.problem.stationary else MOMENTS), *self._of_time

    @property
    def _is_plain(self) -> bool:
        """Whether nothing is asked of the cost but that its mean, which is then the objective, be least."""
        return not (self.problem.has_formula or self.problem.conditions)

    @property
    def named(self) -> tuple[str, ...]:
        return self._of_time if self._is_plain else self.available

    @property
    def usual(self) -> tuple[str, ...]:
        return ("cost",) if self._is_plain else ()

    @cached_property
    def _spread(self) -> float:
        return self._find_spread()

    def unit(self, name: str) -> float:
        if name == "duration":
            return self.problem.duration
        return self._spread**2 if name == "cost_variance" else self._spread

    def objective_unit(self, names: Collection[str], natural: Callable[[], float]) -> float:
        """Learning on sampled episodes takes its units from their spread, so the objective can keep its own."""
        return 1.0

    def check(self, formulas: Mapping[str, Formula]) -> None:
        problem = self.problem
        for index, condition in enumerate(problem.conditions):
            if condition.observable is not None:
                cause = "means nothing to a simulator. Give a `quantity`, or let `finish` return a residual."
                raise BadKey(f"conditions[{index}].observable", cause)
        for key, formula in formulas.items():
            if key != "minimize" or problem.has_formula:
                self._check_formula(key, formula.names)

    def _check_formula(self, key: str, names: frozenset[str]) -> None:
        parameters = self.problem.parameters
        listed = " and ".join(filter(None, [", ".join(self.available[:-1]), self.available[-1]]))
        ambiguous = names & set(MOMENTS) & parameters.keys()
        if ambiguous:
            raise BadKey(
                f"parameters.{min(ambiguous)}", "has a name with two meanings: it is also a quantity. Rename it."
            )
        unknown = names - {*self.available, *parameters, "pi"}
        if unknown:
            raise BadKey(key, f"has the unknown name '{min(unknown)[:40]}'. A simulator's quantities are {listed}.")
        changing = set(self.available) if self._noisy else set(self.available) - {"cost_variance"}
        if names.isdisjoint(changing):
            noise = "" if self._noisy else " Without noise, cost_variance is 0."
            raise BadKey(key, f"has no quantity in it that a protocol changes.{noise} Use {listed}.")
