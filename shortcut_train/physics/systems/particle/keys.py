"""The keys of an overdamped particle: its potential, and where it lives."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from shortcut_train.physics.problem.known import KindKeys, KnownProblem
from shortcut_train.physics.problem.parts import as_formula, check_formulas
from shortcut_train.physics.problem.validation import BadKey, Keyword, Real, Whole, as_pair

MAX_SITES = 16_384


class ParticleKeys(KindKeys):
    """`kind = "particle"`. Its states and observables are formulas of the position x."""

    numeric_keys = ("domain", "sites")
    bath_keys = ("force",)

    potential: Annotated[str, BeforeValidator(as_formula)]
    domain: tuple[Real, Real]
    boundary: Keyword[Literal["reflecting", "periodic"]] | None = None
    sites: Annotated[Whole, Field(ge=8, le=MAX_SITES)] | None = None

    @field_validator("domain", mode="before")
    @classmethod
    def _two_ends(cls, value: Any) -> Any:
        return as_pair(value, "left, right")

    def check(self, problem: KnownProblem) -> None:
        left, right = self.domain
        if left >= right:
            raise BadKey("domain", f"is {list(self.domain)}. Give the left end first, below the right.")
        for number, bath in enumerate(problem.baths):
            if bath.force is not None and self.boundary != "periodic":
                cause = 'is for a ring, boundary = "periodic". Between walls, add -force * x to the potential.'
                raise BadKey(f"baths[{number}].force", cause)
        for name, control in problem.controls.items():
            if control.operator is not None:
                cause = "means nothing to a particle. Remove it, and let the potential use the controls."
                raise BadKey(f"controls.{name}.operator", cause)
        given = {"target": problem.target, "initial_state": problem.initial_state, **problem.given_observables}
        check_formulas({key: text for key, text in given.items() if text is not None})
