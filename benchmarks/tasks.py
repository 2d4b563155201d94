"""The simulators that the learner is judged on, and how a protocol is scored apart from its training."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import system_of

EXAMPLES = Path(st.__file__).parent / "examples"
GALLERY = EXAMPLES / "gallery"
_SCORING_SEED = 10**6  # of no training


class _Calm:
    """Stands in for a generator. Where the work is linear in the noise, an episode with none has the mean work."""

    def standard_normal(self, shape: int | tuple[int, ...]) -> np.ndarray:
        return np.zeros(shape)


@dataclass(frozen=True)
class Score:
    cost: float
    error: float = 0.0
    distance: float | None = None

    def __str__(self) -> str:
        text = f"{self.cost:.4g} ± {self.error:.1g}" if self.error else f"{self.cost:.5g}"
        return text if self.distance is None else f"{text} at the distance {self.distance:.2g}"


@dataclass(frozen=True)
class Task:
    file: Path
    episodes: int
    scoring: int  # episodes, or 0 if the cost is linear in the noise
    at_most: float
    evolution: tuple[int, int]  # pycma's population and generations: the best of 16 or 64 for 100 or 400
    within: float | None = None  # of the target

    def problem(self) -> st.SimulatorProblem:
        return st.load_problem(self.file)

    def score(self, protocol: st.Protocol) -> Score:
        if not self.scoring:
            return Score(float(system_of(self.problem()).environment().run(protocol.values[None], _Calm()).cost[0]))
        scored = st.evaluate(self.problem(), protocol, seed=_SCORING_SEED, episodes=self.scoring)
        return Score(scored.objective, scored.objective_error, scored.distance)

    def arrives(self, score: Score) -> bool:
        return self.within is None or score.distance <= self.within


TASKS = {
    "trap": Task(EXAMPLES / "trap.py", 102_400, 0, 1.001 * 25 / 3, (16, 100)),
    "inertial_trap, short": Task(GALLERY / "inertial_trap.py", 102_400, 0, 3.14, (64, 100)),
    "inertial_trap": Task(GALLERY / "inertial_trap.py", 10**6, 0, 2.98, (64, 400)),
    "active_particle": Task(GALLERY / "swimmer.py", 5 * 10**6, 10**6, -2.75, (16, 400), within=0.03),
    "fast_erasure": Task(GALLERY / "fast_erasure.py", 5 * 10**6, 10**6, 0.0013, (64, 400)),
    "ising_reversal": Task(GALLERY / "ising_reversal.py", 200_000, 10_000, 52.5, (16, 400)),
}
