"""Where an exponential mean diverges at every start of a search: continuation in its order s.

No slope leads out of such protocols. But at a share of s the mean is finite, and the protocol that makes it least there
keeps it finite at a larger share.
"""

from dataclasses import replace
from typing import Any

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.objective import MEANINGLESS
from shortcut_train.physics.control.system import System
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.numbers import KeyPath
from shortcut_train.refinement.refined import Refined
from shortcut_train.refinement.refining import Settings, refine
from shortcut_train.refinement.running.activity import aside, begin_stage
from shortcut_train.refinement.running.clock import out_of_time
from shortcut_train.refinement.running.variant import Variant
from shortcut_train.refinement.subproblem import measure

_MOST_ROUNDS = 16
_MOST_HALVINGS = 10  # of the way from one share to 1


def with_finite_means(system: System, found: Refined, settings: Settings) -> Refined:
    """What a search finds from a start at which all means are finite, if some diverges for the protocol `found`."""
    problem = system.problem
    if not _orders_of(problem):
        return found
    here = measure(system.program(), found.protocol)
    if max([here.cost, *here.excess]) < MEANINGLESS or _are_finite(problem, 1.0, found.protocol):
        return found
    begin_stage("seeking a protocol for which no exp_work diverges")
    with aside():
        start = _finite_start(problem, system.program().space.straight, replace(settings, starts=1))
    if start is None:
        return found
    again = refine(Variant.of(problem), None, start, settings)
    return replace(again, start="ramp" if again.start == "given" else again.start)


def _finite_start(problem: ControlledProblem, protocol: Array, settings: Settings) -> Array | None:
    share = 0.0
    for _ in range(_MOST_ROUNDS):
        shares = (share + (1 - share) / 2**halvings for halvings in range(_MOST_HALVINGS))
        share = next((larger for larger in shares if _are_finite(problem, larger, protocol)), 0.0)
        if share == 1:
            return protocol
        if share == 0 or out_of_time():
            break
        protocol = refine(_variant(problem, share), None, protocol, settings).protocol
    return None


def _are_finite(problem: ControlledProblem, share: float, protocol: Array) -> bool:
    return measure(_variant(problem, share).program, protocol).cost < MEANINGLESS


def _variant(problem: ControlledProblem, share: float) -> Variant:
    return Variant.of(problem, ((_milder, (share,)),))


def _orders_of(problem: ControlledProblem) -> dict[str, Any]:
    """Each `exp_work` as it is stated, by the name of its quantity."""
    orders = {name: dict(keys).get("exp_work") for name, keys in problem.as_stated().get("quantities", {}).items()}
    return {name: order for name, order in orders.items() if order is not None}


def _milder(problem: ControlledProblem, share: float) -> ControlledProblem:
    """The problem of making the exponential means least, with that `share` of each order and no side conditions."""
    orders = _orders_of(problem)
    changes: dict[KeyPath, Any] = {
        ("quantities", name, "exp_work"): f"{share} * ({order})" for name, order in orders.items()
    }
    changes["conditions",] = [condition for condition in problem.conditions if condition.fixes_a_mean]
    changes["minimize",] = " + ".join(f"log({name})" for name in orders)
    if problem.maximised:
        changes["maximize",] = None
    return problem.with_keys(changes)
