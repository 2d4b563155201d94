"""What a trial's protocol is compared with: the straight ramp, and if that is asked for the geodesic."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shortcut_train.errors import InputError, RunError
from shortcut_train.options import Options, SharedGeodesic, Trial
from shortcut_train.physics.control.sampled.episodes import Scoring
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.control.system import System
from shortcut_train.physics.problem.features import Feature, refusal
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.catalogue import AnyProblem, system_of

_WITHOUT_A_RAMP = {Feature.CYCLE: "A cycle has no ends to join."}
_SHARE_OF_THE_EPISODES = 0.01  # of those of learning and scoring, with which a noisy system's ramp is scored
_FEWEST_EPISODES = 64
_SAME = 1e-9


class SlowDriving(NamedTuple):
    length: float
    protocol: Protocol  # in the problem's own duration


def slow_driving(system: System, shared: SharedGeodesic | None) -> SlowDriving:
    """The geodesic that was found for the whole run if it is this problem's too, or else a new one."""
    from shortcut_train.physics.control.geometry.geodesic import Geodesic  # SciPy's splines are slow to load
    from shortcut_train.physics.control.geometry.slow_driving import as_protocol, fingerprint, geodesic_of

    if shared and np.allclose(fingerprint(system), shared.fingerprint, rtol=_SAME, atol=0):
        found = Geodesic(shared.length, np.array(shared.shares), np.array(shared.controls))
    else:
        found = geodesic_of(system)
    return SlowDriving(found.length, as_protocol(found, system.problem, system.problem.duration))


def shared_geodesic(problem: AnyProblem, trials: list[Trial]) -> SharedGeodesic | None:
    """The one that the first and the last of several trials have in common, as in a sweep of the duration."""
    from shortcut_train.physics.control.geometry.slow_driving import fingerprint, geodesic_of

    first, last = (system_of(problem.with_parameters(**trial.parameters)) for trial in (trials[0], trials[-1]))
    marks = fingerprint(first)
    if not np.allclose(fingerprint(last), marks, rtol=_SAME, atol=0):
        return None
    found = geodesic_of(first)
    return SharedGeodesic(
        fingerprint=marks.tolist(), length=found.length, shares=found.shares.tolist(), controls=found.controls.tolist()
    )


def in_the_duration_of(protocol: Protocol, other: Protocol) -> Protocol:
    times = protocol.times * (other.duration / protocol.duration)
    return Protocol(protocol.controls, times, protocol.values, protocol.ends)


class Comparer:
    """Beside the delivered protocol, which was `scored` with that `scoring`."""

    def __init__(self, system: System, options: Options, scored: Evaluation, scoring: Scoring) -> None:
        self._system = system
        self._tolerance = options.tolerance
        self._scored = scored
        episodes = int(_SHARE_OF_THE_EPISODES * (options.episodes + scoring.episodes))
        self._scoring = replace(scoring, episodes=min(scoring.episodes, max(_FEWEST_EPISODES, episodes)), is_rough=True)

    @cached_property
    def _free_energy_change(self) -> float | None:
        return self._system.method.free_energy_change()

    def with_the_ramp(self, delivered: Protocol) -> dict[str, float | bool | None]:
        """The straight line, in the same duration and on the same steps; and the excess work."""
        problem = self._system.problem
        if refusal(problem, _WITHOUT_A_RAMP):
            return {}
        steps = space_of(problem, like=delivered).steps
        first, last = problem.control_ends
        values = first + np.outer(steps.places(steps.rows), last - first)
        of_the_work = {"free_energy_change": self._free_energy_change, "excess_work": self._excess_work(self._scored)}
        return of_the_work | self.with_another("ramp", steps.protocol(delivered.controls, values, delivered.duration))

    def _excess_work(self, scored: Evaluation) -> float | None:
        if self._free_energy_change is None or scored.work is None:
            return None
        return scored.work - self._free_energy_change

    def with_another(self, name: str, protocol: Protocol) -> dict[str, float | bool | None]:
        """The columns of that `name`. There are none if the protocol cannot be scored, as when it is unstable."""

        try:
            other = self._system.estimate(protocol, self._scored, self._scoring)
        except (InputError, RunError):
            return {}
        return {
            f"{name}_objective": other.objective,
            f"{name}_error": other.objective_error or None,
            f"{name}_distance": other.distance,
            f"{name}_reached": bool(max(other.misses, default=0) <= self._tolerance and not other.violations),
            f"{name}_excess_work": self._excess_work(other),
        }
