"""Whether an exponential mean rests on starts that the episodes are too few to have.

No statistic of the sample can show that. So further episodes begin in each rare well, and are weighed by its chance.
"""

from collections.abc import Iterator

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import SCORING_STREAM, SampleRequest
from shortcut_train.physics.notes import Doubt, Note
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.langevin.sampled.environment import LangevinEnvironment, Record
from shortcut_train.physics.systems.langevin.sampled.paths import BlowUp
from shortcut_train.physics.systems.langevin.sampled.runs import Run

_FEW = 10  # episodes that are expected in a well, from which on the standard error tells of it
_BEYOND_CHANCE = 2.0  # standard errors
_MATTERS = 1e-3  # of the mean


def doubts_about_rare_wells(environment: LangevinEnvironment, controller: Protocol | Rule, run: Run) -> Iterator[Note]:
    """For each exponential mean, about the rare well that adds the most to it, if that matters."""
    names = environment.members[0].paths.goals.quantities.exponentials
    episodes = len(run.fine)
    most = {
        name: max(_BEYOND_CHANCE * run.readings[name].std() / episodes**0.5, _MATTERS * run.readings[name].mean())
        for name in names
    }
    notes = {}
    for member in environment.members if names else ():
        for visit in member.start.visits:
            chance = float(visit.weights.mean())
            if not 0 < chance * episodes < _FEW:
                continue
            readings = _readings(environment.started_at(member, visit.states), controller, run, len(visit.weights))
            for name in names if readings else ():
                if (part := member.weight * float(np.mean(visit.weights * readings[name]))) > most[name]:
                    most[name] = part
                    axes = (environment.model.axes[index] for index in visit.group[:5])
                    place = ", ".join(f"{axis.name} = {x:.3g}" for axis, x in zip(axes, visit.centre, strict=False))
                    notes[name] = Doubt.RARE_WELL_CARRIES_THE_MEAN.note(
                        name=name, place=place, chance=chance, part=part
                    )
    yield from notes.values()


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
