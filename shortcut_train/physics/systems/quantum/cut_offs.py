"""Whether the number of an oscillator's levels matters. An optimiser exploits the reflection at the highest one.

So the protocol is scored again with more levels: in each oscillator by itself, and then in all at once, since a drive
may create their quanta only in pairs. Where that cannot be done, the highest level's population decides.
"""

import contextlib
import math
from collections.abc import Callable
from typing import cast

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.control.exact.system import ExactSystem
from shortcut_train.physics.control.sampled.episodes import Scoring
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.parts import Quantity
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.quantum.keys import QuantumKeys
from shortcut_train.physics.systems.quantum.statement.statement import Statement
from shortcut_train.physics.systems.quantum.statement.subsystems import Family, space_of_subsystems
from shortcut_train.physics.systems.quantum.summary import highest_level_column

_MATTERS = 1e-3  # of the dissipation, or of a quantity's unit
_FURTHER_MISS = 1e-4
_MOST_GROWTH = 4.0  # of the levels of the whole system
_REACHED = 1e-6  # a population


def doubts_about_cut_offs(
    system: ExactSystem,
    system_of: Callable[[KnownProblem], ExactSystem],
    protocol: Protocol,
    scored: Evaluation,
    scoring: Scoring,
) -> list[str]:
    """For what was `scored` of a `protocol`. `system_of` solves a problem even if that is beyond the usual limits."""
    problem = system.problem.original
    statement = problem.cached(Statement)
    oscillators = _oscillators(statement)

    def change_in(larger: KnownProblem) -> str | None:
        return _change(system, scored, system_of(larger).estimate(protocol, scored, scoring))

    doubts: list[str] = []
    for family in oscillators:
        subject = {"name": family.name, "levels": family.levels}
        more = _more_levels(statement, family, len(family.sites))
        try:
            if change := change_in(_with_levels(problem, family.name, more)):
                doubts.append(Doubt.CUT_OFF_MATTERS.note(more=more, change=change, **subject))
        except InputError:  # such as for an operator that is given as a matrix
            population = float(scored.trajectory[highest_level_column(family.name)].max())
            if population > _REACHED:
                doubts.append(Doubt.CUT_OFF_REACHED.note(population=population, **subject))
    if len(oscillators) > 1 and not doubts:
        with contextlib.suppress(InputError):  # the populations have decided already
            if change := change_in(with_more_levels(problem) or problem):
                names = " and ".join(family.name for family in oscillators)
                doubts.append(Doubt.CUT_OFFS_MATTER.note(names=names, change=change))
    return doubts


def _oscillators(statement: Statement) -> list[Family]:
    return [family for family in statement.space.families.values() if family.type == "oscillator"]


def with_more_levels(problem: KnownProblem) -> KnownProblem | None:
    """With more of them in each of its oscillators. None if it has no oscillator."""
    statement = problem.cached(Statement)
    oscillators = _oscillators(statement)
    sites = sum(len(family.sites) for family in oscillators)
    for family in oscillators:
        problem = _with_levels(problem, family.name, _more_levels(statement, family, sites))
    return problem if oscillators else None


def _more_levels(statement: Statement, family: Family, growing: int) -> int:
    """Where so many sites are `growing`. The state must be able to reach a new level, whatever its stride."""
    affordable = math.floor(family.levels * _MOST_GROWTH ** (1 / growing))
    usual = min(family.levels + max(2, family.levels // 4), affordable)
    return max(usual, family.levels + max(1, statement.stride(family)))


def _with_levels(problem: KnownProblem, name: str, levels: int) -> KnownProblem:
    subsystems = cast("QuantumKeys", problem.kind_keys).subsystems
    changed = subsystems | {name: subsystems[name].model_copy(update={"levels": levels})}
    before = problem.cached(Statement).space.dims
    after = space_of_subsystems(changed, problem.scope).dims
    quantities = {key: _on_the_same_states(each, before, after) for key, each in problem.quantities.items()}
    return problem.model_copy(update={"subsystems": changed, "dims": None, "quantities": quantities})


def _on_the_same_states(quantity: Quantity, before: tuple[int, ...], after: tuple[int, ...]) -> Quantity:
    """A gate's levels get other numbers when the subsystems' sizes change from those `before` to those `after`."""
    if quantity.gate is None:
        return quantity

    def renumbered(level: int) -> int:
        return int(np.ravel_multi_index(np.unravel_index(level, before), after))

    levels = quantity.subspace or range(math.prod(before))
    subspace = tuple(renumbered(level) if isinstance(level, int) else level for level in levels)
    return quantity.model_copy(update={"subspace": subspace})


def _change(system: ExactSystem, scored: Evaluation, again: Evaluation) -> str | None:
    """Words for the first figure that has moved."""
    of_the_objective = system.dissipation(scored) + 1e-6 * scored.cost_unit
    figures = [("the objective", scored.objective, again.objective, of_the_objective)]
    for name in system.goals.used:
        if name in again.readings:
            unit = system.goals.quantities.unit(name)
            figures.append((f"`{name}`", scored.readings[name], again.readings[name], unit))
    for what, before, after, scale in figures:
        if abs(after - before) > _MATTERS * abs(scale):
            return f"{what} is {after:.6g} in place of {before:.6g}"
    if max(again.misses, default=0) > max(scored.misses, default=0) + _FURTHER_MISS:
        return f"the protocol misses its target or a condition by {max(again.misses):.3g}"
    return None
