"""The baths of a model: their formulas, their temperatures, and the names of their heats."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.parts import Bath
from shortcut_train.physics.problem.scope import Expression

_SAME = 1e-6  # a share within which temperatures count as one, since a search ends only that near to a bound


@dataclass(frozen=True)
class Contact:
    """A bath with its formulas ready to be computed. `rate` may take the energy as well as the controls."""

    bath: Bath
    rate: Expression
    beta: Expression
    force: Expression
    gap: Expression


def contacts_of(problem: KnownProblem, baths: Iterable[Bath], rate_variable: str | None = None) -> list[Contact]:
    """A rate's formula may use the `rate_variable` beside the controls."""
    scope = problem.scope
    return [
        Contact(
            bath,
            Expression(f"baths[{number}].rate", bath.rate, scope, " and at least 0", rate_variable),
            Expression(f"baths[{number}].beta", bath.beta or problem.beta or 0.0, scope, " and above 0"),
            Expression(f"baths[{number}].force", bath.force or 0.0, scope),
            Expression(f"baths[{number}].gap", bath.gap or 0.0, scope),
        )
        for number, bath in enumerate(baths)
    ]


class Baths:
    """All that a system exchanges energy with: thermal baths, and collapse terms, which have no temperature."""

    def __init__(
        self, problem: KnownProblem, contacts: Iterable[Contact], collapse_rates: Iterable[Expression] = ()
    ) -> None:
        self._problem = problem
        self.contacts = tuple(contacts)
        self.collapse_rates = list(collapse_rates)
        self.has_collapse = bool(self.collapse_rates)
        self.closed = not (self.contacts or self.collapse_rates)

    @property
    def formulas(self) -> list[Expression]:
        formulas = []
        for contact in self.contacts:
            formulas += [contact.rate, contact.beta, contact.force, contact.gap]
        return formulas + self.collapse_rates

    @property
    def has_forces(self) -> bool:
        """Whether any work is done other than by changing the energies."""
        return any(contact.bath.force is not None for contact in self.contacts)

    def typical_rate(self, contact: Contact, points: Array, energy: float) -> Array | float:
        """For a rate whose formula has more than the controls, it is that of a jump of this `energy`."""
        return contact.rate(points, energy)

    # Heats

    @property
    def heat_names(self) -> tuple[str, ...]:
        """A bath without a name has its number."""
        return tuple(f"heat_{contact.bath.name or number}" for number, contact in enumerate(self.contacts))

    @property
    def separate_heats(self) -> tuple[str, ...]:
        """The `heat_names`, if each bath's heat must be followed beside their sum."""
        has_several = len(self.contacts) + self.has_collapse > 1
        return self.heat_names if has_several and self._problem.needs_each_heat else ()

    # Temperatures

    @cached_property
    def one_temperature(self) -> bool:
        """Whether all baths share it at every time, and none has a force. The entropy flow is then β × the heat."""
        betas = {contact.beta.fixed or contact.beta.given for contact in self.contacts}
        return len(betas) == 1 and not self._drives()

    def _drives(self) -> bool:
        """Whether anything but a difference of temperatures may keep the system from a Gibbs state."""
        return any(contact.force.fixed != 0 for contact in self.contacts)

    @cached_property
    def shared_beta(self) -> float | None:
        """The inverse of the `one_temperature`, if there is one and it never changes."""
        return self.contacts[0].beta.fixed if self.one_temperature else None

    @cached_property
    def fixed_beta(self) -> float | None:
        """The inverse temperature that all baths have at all times, whatever their forces. With none, the problem's."""
        betas = {contact.beta.fixed for contact in self.contacts} or {self._problem.beta}
        return betas.pop() if len(betas) == 1 else None

    def gibbs_beta(self, point: Array) -> float | None:
        """The inverse temperature of the steady state at `point`, if that is a Gibbs state."""
        betas = {float(contact.beta(point)) for contact in self.contacts}
        if len(betas) != 1 or any(contact.force(point) for contact in self.contacts):
            return None
        return betas.pop()

    def two_betas(self, points: Array) -> Array | None:
        """The hot and the cold one, if the baths take just two inverse temperatures at these `points` (points, p)."""
        betas = np.array([np.broadcast_to(contact.beta(points), len(points)) for contact in self.contacts])
        ends = np.array([betas.min(), betas.max()])
        misses = np.abs(betas[..., None] - ends).min(axis=-1)
        return ends if np.ptp(ends) > _SAME * ends[1] and misses.max() <= _SAME * np.ptp(ends) else None

    def least_beta(self, points: Array) -> Array:
        """(points,): that of the hottest bath at each."""
        return np.min([np.broadcast_to(contact.beta(points), len(points)) for contact in self.contacts], axis=0)
