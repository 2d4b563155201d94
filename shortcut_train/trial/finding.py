"""From the learned protocol, or from none, to the one that a trial delivers."""

from dataclasses import replace

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.system import System
from shortcut_train.physics.control.theory import Theory
from shortcut_train.refinement.discontinuities import with_manifolds_tried
from shortcut_train.refinement.refined import Refined
from shortcut_train.refinement.refining import Settings, better_of, refine
from shortcut_train.refinement.running.variant import OF_THE_TRIAL, Variant
from shortcut_train.trial.best_value import with_best_value
from shortcut_train.trial.divergence import with_finite_means


def as_learned(system: System, learned: Array, given: Array | None, tolerance: float) -> Refined:
    """Without refinement. A sampled score cannot tell whether the `given` start is better."""
    found = Refined(learned, "policy")
    if given is not None and system.method.refinable:
        found = better_of(system.program(), learned, given, tolerance)
    return replace(found, protocol=system.deliverable(found.protocol))


def refined(system: System, learned: Array | None, given: Array | None, settings: Settings, theory: Theory) -> Refined:
    unreachable = theory.reachable is False
    found = refine(Variant(system.program(), OF_THE_TRIAL), learned, given, settings, unreachable=unreachable)
    found = with_finite_means(system, found, settings)
    if system.goals.requirements and not unreachable:
        found = with_best_value(system.goals, found, settings)
    found = replace(found, protocol=system.deliverable(found.protocol))
    # Learning and refinement keep beside the places where a generator jumps, so those are tried now.
    discontinuities = system.method.find_discontinuities()
    if discontinuities is None:
        return found
    return with_manifolds_tried(discontinuities, found, given, settings)
