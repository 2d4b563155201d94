"""The columns of a problem's results and trajectories, from which tables and figures choose what to show."""

from collections.abc import Callable
from dataclasses import dataclass, field

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.goals import AnyGoals
from shortcut_train.physics.control.goals.trade import prices, traded


@dataclass(frozen=True, kw_only=True)
class Columns:
    objective: str  # entropy_production, work, a simulator's cost, or `objective` for a formula
    running_total: str | None  # what adds up over the protocol, if anything does
    free_target: bool = False
    cyclic: bool = False
    stationary: bool = False  # whether the trajectory is a stretch of some records that go on for ever
    information_bound: str | None = None  # the column of the information, if k_B T times that bounds the power
    uncertain: tuple[str, ...] = ()  # the parameters in which an ensemble's members differ
    optimised: tuple[str, ...] = ()  # the parameters whose best values are columns of the results

    # The trajectory

    populations: tuple[str, ...] = ()
    population_labels: tuple[str, ...] = ()  # the product state of each, if the system has subsystems
    bloch: tuple[str, ...] = ()
    density: bool = False  # whether it has `x`, `density` and `potential`
    variables: tuple[str, ...] = ()  # each has the columns <name>_mean and <name>_spread
    distributed: tuple[str, ...] = ()  # those that have <name>_values and their <name>_distribution
    indexed: tuple[str, ...] = ()  # those that have <name>_by_index, with the mean at each index
    sampled: bool = False  # whether each also has <name>_samples, and the work a histogram
    # Finds what the columns for the state are at the target. There are none if no state is the target.
    target: Callable[[], dict[str, Array]] = field(default=dict, repr=False, compare=False)

    # The results

    heats: tuple[str, ...] = ()  # a cycle's, which are columns of the trajectory too
    quantities: tuple[str, ...] = ()  # further columns
    occasional: tuple[str, ...] = ()  # further columns that a result has only where they differ from its work or power
    uninformative: tuple[str, ...] = ()  # those that are the same for every protocol, but for rounding errors
    has_inequalities: bool = False
    traded: tuple[str, ...] = ()  # the columns, or conditions[i], that the problem weighs against one another
    prices: frozenset[str] = frozenset()  # the parameters that set the terms of that

    @property
    def product_states(self) -> dict[str, str]:
        """The `population_labels`, by their columns."""
        return dict(zip(self.populations, self.population_labels, strict=False))


def columns_of(goals: AnyGoals, running_total: str | None) -> Columns:
    """The columns that the goals settle. A kind of system adds its own."""
    problem = goals.problem
    return Columns(
        objective=problem.plain_objective or "objective",
        running_total=running_total,
        uncertain=tuple(problem.uncertain),
        optimised=tuple(problem.optimize),
        quantities=goals.columns,
        has_inequalities=any(condition.equals is None for condition in problem.conditions),
        traded=traded(goals),
        prices=prices(goals),
    )
