"""How trials are trained, and which trials a run has."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array, as_real
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.features import Feature, refusal
from shortcut_train.physics.problem.formula import parse
from shortcut_train.physics.problem.validation import Keyword, Positive, Validated, Whole

MAX_TRIALS = 10_000
MAX_STARTS = 100_000


class Start(Validated):
    """A protocol to begin with, on the run's own steps, and the trial of an earlier run that it came from, if any."""

    values: list[list[float]]
    parameters: dict[str, float]
    seed: int | None


class SharedGeodesic(Validated):
    """One that was found for all trials of a run. It serves those whose problem has the same `fingerprint`."""

    fingerprint: list[float]
    length: float
    shares: list[float]
    controls: list[list[float]]


class Options(Validated):
    """The options of a run with every default filled in, as run.json holds them."""

    recipe: Keyword[Literal["fast", "paper", "feedback"]]
    episodes: Annotated[Whole, Field(le=10**9)]
    batch: Annotated[Whole, Field(ge=2, le=65_536)]
    actors: Annotated[Whole, Field(le=1024)]  # 0: episodes run in the learner's process
    refine: bool
    tolerance: Positive
    seed: Annotated[Whole, Field(lt=2**62)]
    seeds: Annotated[Whole, Field(ge=1)]
    until_settled: bool = False  # whether learning may end before its episodes do
    sized_by_cost: bool = False  # whether a costly model gets fewer episodes than these, in smaller batches
    starts: tuple[Start, ...] = Field(default=(), repr=False)  # the best first
    swept: bool = False  # whether trials run under Tune even with no actors
    # How many starts refinement solves. None leaves that to the search.
    start_count: Annotated[Whole, Field(ge=1, le=MAX_STARTS)] | None = None
    time_limit: Positive | None = None  # in seconds, for each trial
    geodesic: bool = False  # whether that is found, compared with, and tried as a start
    shared_geodesic: SharedGeodesic | None = Field(default=None, repr=False)

    @property
    def on_ray(self) -> bool:
        return self.swept or self.actors > 0

    @property
    def feedback(self) -> bool:
        return self.recipe == "feedback"

    @property
    def cpus(self) -> int:
        """What a trial takes. A learner idles while its actors work, so beside them it needs none."""
        return max(1, self.actors)

    @property
    def shares_solves(self) -> bool:
        """Whether refinement solves on the actors. With only one, the idle learner may as well."""
        return self.refine and self.actors > 1

    def start_for(self, parameters: Mapping[str, float], seed: int) -> Array | None:
        """That with the nearest parameters; among those, that with the same seed, or else the best."""

        def apart(name: str, start: Start) -> float:
            return abs(start.parameters[name] - parameters[name]) / (ranges[name] or 1)

        if not self.starts:
            return None
        ranges = {
            name: np.ptp([start.parameters[name] for start in self.starts])
            for name in self.starts[0].parameters
            if name in parameters
        }
        nearest = min(self.starts, key=lambda start: (sum(apart(name, start) for name in ranges), start.seed != seed))
        return np.array(nearest.values)


@dataclass(frozen=True)
class Trial:
    """`name` is safe as a folder's name. `parameters` holds the varied ones."""

    name: str
    seed: int
    parameters: Mapping[str, float]


_WHEN_THE_DURATION_IS_SWEPT = {
    Feature.FREE_DURATION: "duration is free, so it is only a first guess. To sweep it, remove duration_bounds."
}


def plan_trials(problem: ControlledProblem, vary: Mapping[str, list[float]], options: Options) -> list[Trial]:
    """One trial for each combination of varied values and seeds. Refuses any that cannot be run."""
    count = options.seeds * math.prod(map(len, vary.values()))
    if count > MAX_TRIALS:
        raise InputError(f"That makes {count:,} trials, and the limit is {MAX_TRIALS:,}. Use a coarser grid.")
    vary = {problem.parameter_named(name): values for name, values in vary.items()}
    if len(vary.get("duration", ())) and (reason := refusal(problem, _WHEN_THE_DURATION_IS_SWEPT)):
        raise InputError(reason)
    if optimised := vary.keys() & problem.optimize.keys():
        name = min(optimised)
        raise InputError(
            f"{name} is optimised, so its value is only a first guess. To sweep it, remove optimize.{name}."
        )
    trials: list[Trial] = []
    points = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    for parameters in points[-1:] + points:  # a fault is most often at the far corner
        problem.with_parameters(**parameters)
    for parameters in points:
        label = "".join(f"{re.sub(r'[^A-Za-z0-9_]', '_', name)}={value:.10g}_" for name, value in parameters.items())
        for seed in range(options.seed, options.seed + options.seeds):
            trials.append(Trial(f"{len(trials):0{len(str(count - 1))}}_{label[:150]}seed={seed}", seed, parameters))
    return trials


def read_values(name: str, given: str | float | Iterable[float]) -> list[float]:
    """The values of one varied parameter: numbers, or text such as "0.2,0.6" or "0.2:1.6:0.2"."""
    if isinstance(given, str):
        values = [value for part in given.split(",") for value in _read_range(name, part)]
    else:
        values = [read_number(name, item) for item in (given if isinstance(given, Iterable) else [given])]
    if not values:
        raise InputError(f"{name} has no values. Give at least one.")
    if len(set(values)) < len(values):
        raise InputError(f"{name} has a value twice. Give each once, and use seeds to repeat a point.")
    return values


def read_number(name: str, given: object) -> float:
    try:
        value = _from_text(given) if isinstance(given, str) else float(as_real(given))
    except (TypeError, ValueError, KeyError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{name} has the value '{given}'. Give a finite number, such as 0.5.")
    return value


def _from_text(text: str) -> float:
    """A number, or a formula of constants such as 2*pi."""
    try:
        return float(text)
    except ValueError:
        return float(parse(text, frozenset())({"pi": math.pi}))


def _read_range(name: str, text: str) -> list[float]:
    # In decimals, 0.2 + 2 × 0.2 is 0.6, and the end of a range is met exactly.
    numbers = [Decimal(repr(read_number(name, part))) for part in text.split(":")]
    if len(numbers) == 1:
        return [float(numbers[0])]
    if len(numbers) != 3:
        raise InputError(f"{name} has the range '{text}'. Write START:END:STEP, such as 0.2:1.6:0.2.")
    start, end, step = numbers
    if step == 0:
        raise InputError(f"{name} has the range '{text}', whose step is 0. Give a step above 0.")
    if (end - start) * step < 0:
        raise InputError(f"{name} has the range '{text}', which runs backwards and is empty. Swap its ends.")
    count = int((end - start) / step + Decimal("1e-9")) + 1
    if count > MAX_TRIALS:
        raise InputError(f"{name} has the range '{text}', of more than {MAX_TRIALS:,} trials. Use a larger step.")
    return [float(start + index * step) for index in range(count)]
