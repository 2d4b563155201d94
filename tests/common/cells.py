"""Each kind with each feature, and what the table of docs/kinds.md says of the pair."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import shortcut_train as st
from tests.common.apparatus import APPARATUS, RESTRICTIONS
from tests.common.features import CYCLE, FEATURES, PAIRS, Feature, is_cycle
from tests.common.kinds import KINDS, Kind
from tests.common.statistics import VARIANTS
from tests.common.units import PLAIN

PAGE = Path(__file__).parents[2] / "docs" / "kinds.md"


def read_table():
    """For each row's first cell and each column's heading, what the page says."""
    paragraphs = PAGE.read_text(encoding="utf-8").split("\n\n")
    cells = {}
    for table in (paragraph for paragraph in paragraphs if paragraph.startswith("| kind |")):
        headings, _, *rows = ([text.strip() for text in line.strip("|").split("|")] for line in table.splitlines())
        cells |= {(row[0], head): text for row in rows for head, text in zip(headings[1:], row[1:], strict=True)}
    return cells


TABLE = read_table()
DETERMINISTIC_SIMULATOR = next(kind for kind in KINDS if kind.name == "deterministic-simulator")


@dataclass(frozen=True, eq=False)
class Cell:
    """A kind with one feature, or with a pair of them."""

    kind: Kind
    features: tuple[Feature, ...]

    @property
    def feature(self):
        (only,) = self.features
        return only

    @property
    def name(self):
        return self.kind.name + "-" + "+".join(feature.name for feature in self.features)

    @property
    def is_offered(self):
        return all(TABLE.get((self.kind.row, feature.column)) == "yes" for feature in self.features)

    @property
    def has_hessian(self):
        if CYCLE in self.features:
            return self.kind.has_hessian and self.kind.has_hessian_in_a_cycle
        return self.kind.has_hessian

    @property
    def learning_error(self):
        return self.kind.learning_error + sum(feature.learning_error for feature in self.features)

    @property
    def twin(self):
        """None if there is none. A simulator holds the middle of each ramp, as only another simulator does."""
        kind = self.kind.twin
        if not self.kind.has_formulas and any(feature in RESTRICTIONS for feature in self.features):
            kind = DETERMINISTIC_SIMULATOR if self.kind.sampled else None
        return kind and Cell(kind, self.features)

    def consistent(self, units):
        return replace(units, time=1 / units.energy) if self.kind.quantum else units

    def keys(self, units=PLAIN):
        units = self.consistent(units)
        speed = " * ".join(feature.speed for feature in self.features)
        keys = self.kind.keys(units, f"({speed})")
        for feature in self.features:
            keys = feature.add(self.kind, keys, units) | self.kind.changes.get(feature.name, {})
        return keys

    def problem(self, units=PLAIN):
        return self.kind.make(**self.keys(units))

    def objective_unit(self, units):
        """What divides the objective to give a cost in plain units. It is below 0 for a cycle, which maximises."""
        keys = self.keys(units)
        if is_cycle(keys):
            return -units.energy / self.consistent(units).time
        return 1.0 if keys.get("minimize") == "entropy_production" else units.energy

    def scaled(self, protocol, units):
        """A protocol of the plain problem in those units."""
        return rescaled(protocol, self.consistent(units).time, units.control)

    def unscaled(self, protocol, units):
        """A protocol in those units as one of the plain problem."""
        return rescaled(protocol, 1 / self.consistent(units).time, 1 / units.control)


def rescaled(protocol, time, control):
    ends = None if protocol.ends is None else control * protocol.ends
    return st.Protocol(protocol.controls, time * protocol.times, control * protocol.values, ends)


def has_free_duration(problem):
    return getattr(problem, "duration_bounds", None) is not None


def closes(problem):
    return getattr(problem, "target", None) == "periodic"


def protocol_of(problem, variables):
    """The variables are each step's or knot's controls in turn, and then the logarithm of a free duration."""
    duration = problem.duration
    if has_free_duration(problem):
        duration = np.exp(variables[-1])
        variables = variables[:-1]
    rows = np.reshape(variables, (-1, len(problem.controls)))
    times = np.linspace(0, duration, problem.steps + 1)
    if problem.shape == "constant":
        return st.Protocol(tuple(problem.controls), times, rows)
    if closes(problem):
        rows = np.vstack([rows, rows[0]])
    return st.Protocol(tuple(problem.controls), times, rows[:-1], rows[1:])


def wavy_variables(problem):
    """The variables of a protocol for the plain problem that has no symmetry and is far from the best."""
    rows = problem.steps
    if problem.shape == "linear" and not closes(problem):
        rows += 1
    shares = np.linspace(0, 1, rows)[:, None]
    values = 1.2 + shares + 0.4 * np.cos(5 * shares + np.arange(len(problem.controls)))
    if has_free_duration(problem):
        return np.append(values, np.log(1.3))
    return values.ravel()


def wavy_protocol(problem):
    return protocol_of(problem, wavy_variables(problem))


CELLS = [Cell(kind, (feature,)) for kind in KINDS + VARIANTS for feature in FEATURES]
OFFERED = [cell for cell in CELLS if cell.is_offered]
PAIRED_CELLS = [Cell(kind, pair) for kind in KINDS + VARIANTS for pair in PAIRS]
OFFERED_WITH_PAIRS = OFFERED + [cell for cell in PAIRED_CELLS if cell.is_offered]
APPARATUS_CELLS = [Cell(kind, (feature,)) for kind in KINDS for feature in APPARATUS]
OFFERED_APPARATUS = [cell for cell in APPARATUS_CELLS if cell.is_offered]
# Of those, CI has the time for one or two kinds with each feature.
APPARATUS_IN_CI = {
    "markov-bandwidth",
    "linear-langevin-response-time",
    "deterministic-simulator-form",
    "markov-optimised",
    "qubit-worst-case",
    "deterministic-simulator-worst-case",
    "noisy-simulator-bandwidth",
}


def worker_of(kind):
    """Tests of one kind go to one worker, which then compiles it and finds its plain optima only once."""
    return pytest.mark.xdist_group(f"common-{kind.name}")


def marks_of(cell):
    is_left_out = cell in OFFERED_APPARATUS and cell.name not in APPARATUS_IN_CI
    return [worker_of(cell.kind), *([pytest.mark.long] if is_left_out else [])]


def for_each(cells):
    cases = [pytest.param(cell, id=cell.name, marks=marks_of(cell)) for cell in cells]
    return pytest.mark.parametrize("cell", cases)


def for_each_kind(kinds):
    cases = [pytest.param(kind, id=kind.name, marks=worker_of(kind)) for kind in kinds]
    return pytest.mark.parametrize("kind", cases)
