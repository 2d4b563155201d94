"""Refusing controls and couplings that can do nothing, which is most often a matter of units."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.baths import Contact
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.model import LevelModel

_NEGLIGIBLE = 1e-15  # a change of βH, an angle or a number of jumps that rounding would swallow
_QUTIP_ZERO = 1e-12
_UNITS = (
    "Check the units: QuTiP rounds entries below about 1e-14 to zero, as happens in joules. "
    "With ħ = k_B = 1, choose units in which the energies are near 1."
)


def check_new(model: LevelModel, given: Mapping[str, Any]) -> None:
    """The check of a problem that has just been stated with the `given` keys."""
    check_effects(model, given.get("hamiltonian"))


def check_effects(model: LevelModel, given_hamiltonian: Any) -> None:
    """Of operators, and of numbers. What a formula gives may be nothing at some values, and is left alone."""
    problem = model.problem
    widest = _spread(model.fixed_hamiltonian)
    betas = [contact.beta.fixed or model.beta_scale for contact in model.baths.contacts]
    for index, term in enumerate(model.keys.terms):
        _refuse_constant(f"terms[{index}].operator", term.operator, "term")
    for key, operator in model.keyed_operators.items():
        if key.startswith("collapse"):
            _refuse_idle_jump(key, operator)
    for name, control in problem.controls.items():
        if control.operator is None:
            continue
        key = f"controls.{name}.operator"
        low, high = control.bounds
        spread = _refuse_constant(key, control.operator, "control")
        widest += spread * max(abs(low), abs(high))
        if spread * (high - low) * max([problem.duration, *betas]) < _NEGLIGIBLE:
            raise BadKey(
                key,
                f"moves the levels by {spread * (high - low):.3g} at most, which is nothing beside k_B T and "
                f"1/duration, so the control can do nothing. {_UNITS}",
            )
    rates = [
        _fastest(f"baths[{index}]", contact, 1 / beta + widest)
        for index, (contact, beta) in enumerate(zip(model.baths.contacts, betas, strict=True))
    ]
    # One bath among several may have been turned off by a tiny rate.
    if max(rates, default=np.inf) * problem.duration < _NEGLIGIBLE:
        raise BadKey("baths", f"have rates of {max(rates):.3g} at most, so they can do nothing in time. {_UNITS}")
    if hasattr(given_hamiltonian, "full") and not model.fixed_hamiltonian.any() and 1 / model.beta_scale < _QUTIP_ZERO:
        warnings.warn(f"hamiltonian is exactly zero. Leave it out if that is meant. {_UNITS}", stacklevel=4)


def _fastest(key: str, contact: Contact, energy: float) -> float:
    """A bound on the bath's rates, where no jump is larger than `energy`."""
    bath = contact.bath
    if bath.jump is not None:
        _refuse_idle_jump(f"{key}.jump", bath.jump)
        return np.inf
    if bath.coupling is None and not bath.links:
        raise BadKey(f"{key}.links", "is empty, so the bath can do nothing. Add a link, or remove the bath.")
    strength = 1.0 if bath.coupling is None else _refuse_constant(f"{key}.coupling", bath.coupling, "bath")
    if contact.rate.fixed is None or bath.spectrum == "arrhenius":
        return np.inf
    return contact.rate.fixed * strength**2 * (energy if bath.spectrum == "ohmic" else 1.0)


def _refuse_idle_jump(key: str, operator: Array) -> None:
    if not operator.any():
        raise BadKey(key, f"is zero, so it can do nothing. {_UNITS}")


def _refuse_constant(key: str, operator: Array, owner: str) -> float:
    spread = _spread(operator)
    if spread <= 1e-14 * np.abs(operator).max():
        what = "a multiple of the identity" if operator.any() else "zero"
        raise BadKey(key, f"is {what}, so the {owner} can do nothing. {_UNITS}")
    return spread


def _spread(operator: Array) -> float:
    return float(np.ptp(np.linalg.eigvalsh(operator)))
