"""Refusing controls and couplings that can do nothing, which is most often a matter of units."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.baths import Contact
from shortcut_train.physics.problem.known import KnownProblem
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
            refuse_idle_jump(key, np.abs(operator).max())
    for name, control in problem.controls.items():
        if control.operator is None:
            continue
        spread = _refuse_constant(f"controls.{name}.operator", control.operator, "control")
        widest += spread * np.abs(control.bounds).max()
        refuse_faint_control(problem, name, spread, betas)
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
        refuse_idle_jump(f"{key}.jump", np.abs(bath.jump).max())
        return np.inf
    if bath.coupling is None and not bath.links:
        raise BadKey(f"{key}.links", "is empty, so the bath can do nothing. Add a link, or remove the bath.")
    strength = 1.0 if bath.coupling is None else _refuse_constant(f"{key}.coupling", bath.coupling, "bath")
    if contact.rate.fixed is None or bath.spectrum == "arrhenius":
        return np.inf
    return contact.rate.fixed * strength**2 * (energy if bath.spectrum == "ohmic" else 1.0)


def refuse_faint_control(problem: KnownProblem, name: str, spread: float, betas: Sequence[float]) -> None:
    """`spread` is that of the eigenvalues of its operator."""
    low, high = problem.controls[name].bounds
    if spread * (high - low) * max([problem.duration, *betas]) < _NEGLIGIBLE:
        raise BadKey(
            f"controls.{name}.operator",
            f"moves the levels by {spread * (high - low):.3g} at most, which is nothing beside k_B T and "
            f"1/duration, so the control can do nothing. {_UNITS}",
        )


def refuse_idle_jump(key: str, largest_entry: float) -> None:
    if not largest_entry:
        raise BadKey(key, f"is zero, so it can do nothing. {_UNITS}")


def refuse_constant(key: str, spread: float, largest_entry: float, owner: str) -> None:
    """Of an operator whose eigenvalues have that `spread`."""
    if spread <= 1e-14 * largest_entry:
        what = "a multiple of the identity" if largest_entry else "zero"
        raise BadKey(key, f"is {what}, so the {owner} can do nothing. {_UNITS}")


def _refuse_constant(key: str, operator: Array, owner: str) -> float:
    spread = _spread(operator)
    refuse_constant(key, spread, np.abs(operator).max(), owner)
    return spread


def _spread(operator: Array) -> float:
    return float(np.ptp(np.linalg.eigvalsh(operator)))
