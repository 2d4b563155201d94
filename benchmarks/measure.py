"""What the benchmarks share: a row of the table, and timing."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

PROBLEMS = Path(__file__).parent.parent / "tests" / "data" / "problems"
OPTIMUM = 0.300782499  # `coherent` at λ_f = 1 with 20 steps, from SLSQP and IPOPT


@dataclass(frozen=True)
class Row:
    what: str
    ours: str
    other: str
    ratio: str
    target: str = "–"
    met: bool | None = None

    def markdown(self) -> str:
        verdict = {True: "met", False: "**missed**", None: "–"}[self.met]
        return f"| {self.what} | {self.ours} | {self.other} | {self.ratio} | {self.target} | {verdict} |"


def good_enough(entropy_production: float, distance: float) -> bool:
    return abs(entropy_production / OPTIMUM - 1) <= 0.01 and distance <= 2e-3


def timed(work: Callable[[], object], repeats: int = 1) -> float:
    """The median wall time. More than one repeat starts with a run that is not counted."""
    times = []
    for _ in range(repeats + (repeats > 1)):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times[-repeats:])


def timed_in_turn(works: list[Callable[[], object]], repeats: int) -> list[float]:
    """The median time of each. They take turns, so that a busy spell of the machine slows all alike."""
    rounds = [[timed(work) for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size or unit == "µs":
            value = seconds / size
            return f"{value:.3g} {unit}" if value < 1000 else f"{value:.0f} {unit}"
    raise AssertionError
