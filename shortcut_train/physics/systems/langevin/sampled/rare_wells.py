"""Whether an exponential mean rests on starts that the episodes are too few to have.

No statistic of the sample can show that. So further episodes begin in each rare well, and are weighed by its chance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import SCORING_STREAM, SampleRequest
from shortcut_train.physics.notes import Doubt, Note
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.langevin.sampled.environment import LangevinEnvironment, MemberPaths, Record
from shortcut_train.physics.systems.langevin.sampled.paths import BlowUp
from shortcut_train.physics.systems.langevin.sampled.runs import Run
from shortcut_train.physics.systems.langevin.start.rare import Visit

_FEW = 10  # episodes that are expected in a well, from which on the standard error tells of it
_BEYOND_CHANCE = 2.0  # standard errors
_MATTERS = 1e-3  # of the mean


class _Part(NamedTuple):
    visit: Visit
    means: dict[str, float]  # what one member's starts in that well add to the mean of each reading


def doubts_about_rare_wells(environment: LangevinEnvironment, controller: Protocol | Rule, run: Run) -> Iterator[Note]:
    """For each exponential mean, about the rare well that adds the most to it, if that matters."""
    names = environment.members[0].paths.goals.quantities.exponentials
    members = [list(_rare_parts(environment, member, controller, run)) for member in environment.members if names]
    for name in names:
        largest = [max(parts, key=lambda part: part.means[name]) for parts in members if parts]
        total = sum(part.means[name] for part in largest)
        values = run.readings[name]
        if total > max(_BEYOND_CHANCE * values.std() / len(values) ** 0.5, _MATTERS * values.mean()):
            visit = max(largest, key=lambda part: part.means[name]).visit
            axes = (environment.model.axes[index] for index in visit.group[:5])
            place = ", ".join(f"{axis.name} = {x:.3g}" for axis, x in zip(axes, visit.centre, strict=False))
            chance = float(visit.weights.mean())
            yield Doubt.RARE_WELL_CARRIES_THE_MEAN.note(name=name, place=place, chance=chance, part=total)


def _rare_parts(
    environment: LangevinEnvironment, member: MemberPaths, controller: Protocol | Rule, run: Run
) -> Iterator[_Part]:
    for visit in member.start.visits:
        if 0 < visit.weights.mean() * len(run.fine) < _FEW:
            started = environment.started_at(member, visit.states)
            if readings := _readings(started, controller, run, len(visit.weights)):
                weights = member.weight * visit.weights
                yield _Part(visit, {name: float(np.mean(weights * values)) for name, values in readings.items()})


def _readings(environment: LangevinEnvironment, controller: Protocol | Rule, run: Run, count: int) -> dict[str, Array]:
    """Of each episode. There are none if the formulas fail so far from where the system usually is."""
    records = list[Record]()
    protocol = controller if isinstance(controller, Protocol) else None
    environment = environment.sampled(protocol, time_step=run.time_step / 2, records=records)
    arguments = controller if isinstance(controller, Rule) else environment.space.steps.arguments_of(controller)
    try:
        SampleRequest(arguments, 0, 0, count, SCORING_STREAM).run(environment)
    except (BlowUp, RunError):
        return {}
    return records[0].readings[0]
