"""Laws that every protocol obeys. They cost nothing to check, and catch an error that the replay shares."""

from dataclasses import replace
from typing import NamedTuple

from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.notes import Doubt


class LeastWork(NamedTuple):
    """The work that no protocol beats, whether or not it arrives."""

    value: float
    name: str  # as a message calls it

    @classmethod
    def free_energy_change(cls, value: float) -> "LeastWork":
        """W ≥ ΔF, for a start in equilibrium, at one temperature and without forces."""
        return cls(value, "the change of the free energy")

    @classmethod
    def adiabatic(cls, value: float) -> "LeastWork":
        """A closed system does best if the most populated state ends as the lowest level, and so on."""
        return cls(value, "the adiabatic work")


def held_to_the_laws(scored: Evaluation, least_work: LeastWork | None, energy_unit: float) -> Evaluation:
    """The evaluation, marked as `impossible` if it breaks a law by more than the replay's tolerance."""
    if scored.impossible:
        return scored
    tolerance = scored.replay_tolerance
    if least_work and scored.work is not None:
        shortfall = least_work.value - scored.work
        if shortfall > tolerance * (energy_unit + abs(least_work.value)):
            finding = Doubt.WORK_TOO_LOW.note(work=scored.work, name=least_work.name, least=least_work.value)
            return replace(scored, impossible=finding)
    if scored.entropy_production is not None and scored.entropy_production < -tolerance:
        return replace(scored, impossible=Doubt.SECOND_LAW_BROKEN.note(value=scored.entropy_production))
    return scored
