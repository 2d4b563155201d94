"""The physics that all known models share: their baths, their time, and the scale on which the controls act."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import ValidationInfo, field_validator, model_validator

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.thermal_range import REACH, around, most_active
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.parts import Bath
from shortcut_train.physics.problem.scope import Expression, Scope, with_clock
from shortcut_train.physics.problem.validation import (
    BadKey,
    Keyword,
    Positive,
    as_pair,
    is_default,
)


@dataclass(frozen=True)
class Contact:
    """A bath with its formulas ready to be computed. `rate` takes the energy as well as the controls."""

    bath: Bath
    rate: Expression
    beta: Expression
    force: Expression
    gap: Expression


class OpenSystem(ControlledProblem):
    bath_keys: ClassVar[tuple[str, ...]] = ()  # what its baths may have, beside `name`, `rate` and `beta`
    default_baths: ClassVar[tuple[Bath, ...]] = ()
    rate_variable: ClassVar[str | None] = None  # what a rate's formula may use, beside the controls

    kind: Keyword[Literal["lindblad", "markov", "particle", "langevin", "oscillator"]]
    beta: Positive | None = None
    duration_bounds: tuple[Positive, Positive] | None = None
    baths: tuple[Bath, ...] = ()

    @field_validator("duration_bounds", mode="before")
    @classmethod
    def _two_durations(cls, value: Any) -> Any:
        return None if value is None else as_pair(value, "shortest, longest")

    @field_validator("baths", "collapse", "terms", "conditions", "measurements", mode="before", check_fields=False)
    @classmethod
    def _several(cls, value: Any, info: ValidationInfo) -> Any:
        if not isinstance(value, list | tuple):
            raise ValueError(f"must be a list. In a file, head each one with [[{info.field_name}]].")
        return value

    @model_validator(mode="after")
    def _consistent_physics(self) -> Self:
        if self.beta is None and (reason := self._why_beta_is_needed) is not None:
            raise BadKey("beta", f"is missing. Add it{reason}.")
        for index, bath in enumerate(self.baths):
            for key in sorted(Bath.model_fields.keys() - {"name", "rate", "beta", *self.bath_keys}):
                if not is_default(getattr(bath, key), Bath.model_fields[key]):
                    own = ", ".join(["rate", "beta", *self.bath_keys])
                    raise BadKey(
                        f"baths[{index}].{key}", f"is not for a {self.kind} system, whose baths have {own}. Remove it."
                    )
        names = [bath.name for bath in self.baths if bath.name]
        if twice := [name for name in names if names.count(name) > 1]:
            raise BadKey("baths", f"have the name '{twice[0]}' twice. Give each its own.")
        shortest, longest = self.duration_range
        if self.duration_bounds and shortest >= longest:
            raise BadKey(
                "duration_bounds", f"is [{shortest:g}, {longest:g}]. Give the shortest first, below the other."
            )
        if not shortest <= self.duration <= longest:
            cause = f"is {self.duration:g}, outside duration_bounds. It is the first guess, so put it within them."
            raise BadKey("duration", cause)
        return self

    # What sort of physics it is

    @property
    def _why_beta_is_needed(self) -> str | None:
        return ""

    @cached_property
    def beta_scale(self) -> float:
        """One over the energy in which the solvers count. It is β, unless the system has no temperature."""
        return self.beta if self.beta and self.contacts else self.drive_scale or 1.0

    @property
    def drive_scale(self) -> float | None:
        """One over the change of energy that matters to the dynamics, where no temperature sets that."""
        return None

    @property
    def closed(self) -> bool:
        return False

    @property
    def has_collapse(self) -> bool:
        return False

    @property
    def has_forces(self) -> bool:
        """Whether any work is done other than by changing the energies."""
        return any(bath.force is not None for bath in self.baths)

    @property
    def undefined_quantities(self) -> dict[str, str]:
        """The totals that mean nothing here, each with the reason."""
        return {}

    @cached_property
    def produces_entropy(self) -> bool:
        """Whether Σ is defined and can be above 0."""
        return not self.closed and "entropy_production" not in self.undefined_quantities

    @property
    def ring_length(self) -> float | None:
        """Of the ring that a particle goes round, if there is one."""
        return None

    @property
    def linear_operators(self) -> Array | None:
        """The controls' own operators, if they act through those alone and through no formula."""
        return None

    # Time

    @property
    def duration_range(self) -> tuple[float, float]:
        return self.duration_bounds or super().duration_range

    @cached_property
    def timed(self) -> bool:
        return any(one.timed for one in self.changing_formulas)

    def point(self, controls: Array, share: Array | float, duration: float | None = None) -> Array:
        """What the formulas take, when this `share` of the duration has passed."""
        return with_clock(controls, share, duration or self.duration) if self.timed else controls

    @property
    def initial_point(self) -> Array:
        return self.point(self.initial_controls, 0)

    @property
    def final_point(self) -> Array:
        return self.point(self.final_controls, 0 if self.cyclic else 1)

    # Formulas

    @cached_property
    def scope(self) -> Scope:
        clock = ("t",) * ("t" not in self.parameters) + ("duration",) * self.free_duration
        return Scope(tuple(self.controls), self.parameters, clock)

    @property
    def physics_formulas(self) -> list[Expression]:
        """Those of the energies and the baths."""
        return [*(one for c in self.contacts for one in (c.rate, c.beta, c.force, c.gap)), *self.further_rates]

    @property
    def changing_formulas(self) -> list[Expression]:
        """All that may have the controls and the time."""
        return self.physics_formulas

    @property
    def further_rates(self) -> list[Expression]:
        """Those that belong to no bath."""
        return []

    def idle_control(self, name: str) -> BadKey:
        return BadKey(f"controls.{name}", "acts nowhere: no formula has its name. Use it in one, or remove it.")

    # Baths

    @cached_property
    def contacts(self) -> tuple[Contact, ...]:
        return tuple(
            Contact(
                bath,
                Expression(f"baths[{index}].rate", bath.rate, self.scope, " and at least 0", self.rate_variable),
                Expression(f"baths[{index}].beta", bath.beta or self.beta or 0.0, self.scope, " and above 0"),
                Expression(f"baths[{index}].force", bath.force or 0.0, self.scope),
                Expression(f"baths[{index}].gap", bath.gap or 0.0, self.scope),
            )
            for index, bath in enumerate(self.baths or self.default_baths)
        )

    @property
    def heat_names(self) -> tuple[str, ...]:
        """A bath without a name has its number."""
        return tuple(f"heat_{contact.bath.name or index}" for index, contact in enumerate(self.contacts))

    @cached_property
    def one_temperature(self) -> bool:
        """Whether all baths share it at every time, and none has a force. The entropy flow is then β × the heat."""
        betas = {contact.beta.fixed or contact.beta.given for contact in self.contacts}
        return len(betas) == 1 and all(contact.force.fixed == 0 for contact in self.contacts)

    @cached_property
    def shared_beta(self) -> float | None:
        """That inverse temperature, if it never changes."""
        return self.contacts[0].beta.fixed if self.one_temperature else None

    def gibbs_beta(self, controls: Array) -> float | None:
        """The inverse temperature of the steady state at `controls`, if that is a Gibbs state."""
        betas = {float(contact.beta(controls)) for contact in self.contacts}
        return (
            betas.pop() if len(betas) == 1 and not any(contact.force(controls) for contact in self.contacts) else None
        )

    # The thermal scale

    @cached_property
    def search_bounds(self) -> Array:
        ends = [[control.initial, control.final] for control in self.controls.values()]
        centres = most_active(self.bounds, self._stiffness)[None] if self.cyclic else np.array(ends).T
        return around(centres, self.bounds, self._effects)

    def _hottest(self, controls: Array) -> Array:
        """The least β of any bath, (points,)."""
        return np.min([np.broadcast_to(contact.beta(controls), len(controls)) for contact in self.contacts], axis=0)

    def _forces(self, controls: Array) -> Array:
        """(points, baths), as energies."""
        return np.transpose([np.broadcast_to(one.force(controls), len(controls)) for one in self.contacts])

    def _stiffness(self, controls: Array) -> Array:
        """How little the baths can move the system at each of these points."""
        raise NotImplementedError

    def _energy_changes(self, path: Array) -> Array:
        """How much the energies change against one another, from each point of the path to the next."""
        raise NotImplementedError

    def _effects(self, path: Array) -> Array:
        beta = self._hottest(path[:1])[0]
        forces = self._forces(path)
        bias = np.ptp(np.abs(forces[0]))  # under a bias, a level is of use all the way from one lead to the other
        return beta * (self._energy_changes(path) + np.abs(np.diff(forces, axis=0)).max(axis=1)) / (REACH + beta * bias)
