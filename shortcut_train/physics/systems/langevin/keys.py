"""The keys of Langevin equations: the coordinates and their potential."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, StrictBool

from shortcut_train.physics.problem.features import Feature, refusal
from shortcut_train.physics.problem.formula import NAME
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.parts import PositiveOrFormula, RealOrFormula, as_formula, check_formulas
from shortcut_train.physics.problem.validation import BadKey, Label, Naming, Positive, Real, Validated, as_pair
from shortcut_train.physics.systems.phase_space.keys import PhaseSpaceKeys
from shortcut_train.physics.systems.phase_space.stated_start import check_table

MAX_COORDINATES = 100
_WITH_A_WAIT = {
    Feature.CYCLE: "means nothing in a cycle, which has no end. Remove it.",
    Feature.STATIONARY: "means nothing in a stationary state, which has no end. Remove it.",
}


def _two_ends(value: Any) -> Any:
    return None if value is None else as_pair(value, "left, right")


class Coordinate(Validated):
    """Without a `mass` it is overdamped. `friction` and `force` may use the coordinates, and `domain` gives walls."""

    mass: PositiveOrFormula | None = None
    friction: RealOrFormula = 1.0
    beta: PositiveOrFormula | None = None
    force: RealOrFormula = 0.0
    period: PositiveOrFormula | None = None
    domain: Annotated[tuple[RealOrFormula, RealOrFormula] | None, BeforeValidator(_two_ends)] = None
    label: Label | None = None
    unit: Label | None = None


class LangevinKeys(PhaseSpaceKeys):
    """`kind = "langevin"`."""

    numeric_keys = ("wait", "time_step")
    may_ignore_measurements = True

    potential: Annotated[str, BeforeValidator(as_formula)]
    coordinates: dict[str, Coordinate]
    wait: Annotated[Real, Field(ge=0)] | None = None
    sampled: StrictBool | None = None
    time_step: Positive | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        """The coordinates, and then the velocity of each that has a mass."""
        velocities = [f"{name}_dot" for name, coordinate in self.coordinates.items() if coordinate.mass is not None]
        return *self.coordinates, *velocities

    def check(self, problem: KnownProblem) -> None:
        super().check(problem)
        check_formulas(
            {f"measurements[{n}].observable": read.observable for n, read in enumerate(problem.measurements)}
        )
        if problem.baths:
            raise BadKey("baths", "are not for a langevin system: each coordinate has its own `friction` and `beta`.")
        if not 0 < len(self.coordinates) <= MAX_COORDINATES:
            raise BadKey("coordinates", f"has {len(self.coordinates)} entries. Give from 1 to {MAX_COORDINATES}.")
        for name, coordinate in self.coordinates.items():
            if not NAME.fullmatch(name) or len(name) > 40:
                raise BadKey("coordinates", f"has the name {name!r:.50}. Use up to 40 letters, digits and _.")
            if coordinate.domain and coordinate.period:
                raise BadKey(
                    f"coordinates.{name}.domain", "comes beside a `period`, and an angle has no walls. Remove one."
                )
        taken = {*problem.controls, *problem.parameters, "pi", "t"}
        variables = self.variables
        for name in variables:
            if name in taken or variables.count(name) > 1:
                raise BadKey("coordinates", f"gives the name '{name}' a second meaning. Rename the coordinate.")
        if isinstance(problem.initial_state, dict):
            check_table(problem.initial_state, tuple(self.coordinates), variables)
        cause = refusal(problem, _WITH_A_WAIT) if self.wait else None
        if cause:
            raise BadKey("wait", cause)

    def naming(self, name: str, problem: KnownProblem) -> Naming | None:
        if name in self.coordinates:
            return Naming(self.coordinates[name].label, self.coordinates[name].unit)
        if name not in self.variables:
            return None
        coordinate = name.removesuffix("_dot")
        label, unit = problem.naming(coordinate)
        return Naming(
            f"velocity of {label or coordinate}", unit and problem.time_unit and f"{unit}/{problem.time_unit}"
        )
