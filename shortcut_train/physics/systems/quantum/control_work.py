"""Telling the controls' own work from what the coupling of local baths does, which depends on the frame."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.notes import Doubt

_SAME = 1e-6  # of the work
_ROUNDING = 1e-9  # of k_B T and of the heat


def occasional_columns(goals: ModelGoals) -> tuple[str, ...]:
    """Those that a result has only where they differ from its work."""
    quantities = goals.quantities
    return (quantities.name_of("control_work"),) if quantities.model.baths.has_forces else ()


def reversed_jumps(model: Model, point: Array, energy: Any, jumps: Mapping[int, Any]) -> Iterator[str]:
    """A doubt for each bath whose jump raises the `energy` by its gap. The matrices may be dense or sparse."""
    for number, jump in jumps.items():
        gap = float(model.baths.contacts[number].gap(point))
        raised = (jump.conj() * (energy @ jump - jump @ energy)).sum().real / (jump.conj() * jump).sum().real
        if gap and abs(raised / gap - 1) < 0.1:
            yield Doubt.JUMP_REVERSED.note(number=number)


def goals_with_control_work(goals: ModelGoals) -> ModelGoals:
    """The same goals, for which the controls' own work is read too."""
    return type(goals)(goals.quantities, also_read=(goals.quantities.name_of("control_work"),))


def with_control_work_if_it_differs(scored: Evaluation, goals: ModelGoals) -> Evaluation:
    """`scored` has that quantity. Where it equals the work, it stays only if the `goals` use it."""
    assert scored.work is not None and scored.heat is not None
    quantities = goals.quantities
    whole_name = quantities.name_of("work")
    own_name = quantities.name_of("control_work")
    rounding = _ROUNDING * (1 / quantities.model.beta_scale + abs(scored.heat))
    duration = float(scored.trajectory["t"][-1])
    whole = quantities.from_totals({"work": scored.work, "duration": duration})[whole_name]
    allowed = quantities.from_totals({"work": rounding + _SAME * abs(scored.work), "duration": duration})[whole_name]
    if abs(whole - scored.quantities[own_name]) <= abs(allowed):
        return replace(scored, quantities={name: scored.quantities[name] for name in goals.columns})
    return replace(scored, doubts=(*scored.doubts, Doubt.WORK_OF_LOCAL_BATHS.note(whole=whole_name, own=own_name)))
