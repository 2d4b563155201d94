"""A known open system, its two states and its deadline. The fields are the keys of a problem file."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, field_validator, model_validator

from shortcut_train.errors import suggestion
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problems.controls import ControlledProblem, OptionalOperator
from shortcut_train.physics.problems.operators import as_operator, to_data
from shortcut_train.physics.problems.tensors import Dims, common_dims, dims_of
from shortcut_train.physics.problems.validation import BadKey, Keyword, Positive, Validated, Whole


def _as_coupling(value: Any) -> Array | None:
    advice = "For a jump operator A, such as a lowering one, give A + A.dag(): the spectrum sets the rate each way."
    return None if value is None else as_operator(value, advice)


class Bath(Validated):
    """A thermal bath. A `lindblad` system gives its `coupling`, a `markov` system its `links`."""

    coupling: Annotated[np.ndarray | None, BeforeValidator(_as_coupling)] = None
    links: tuple[tuple[Whole, Whole], ...] | None = None
    spectrum: Keyword[Literal["fermi", "ohmic"]] = "fermi"
    rate: Positive = 1.0
    cutoff: Positive | None = None
    beta: Positive | None = None
    _dims: Dims | None = None

    def __init__(self, /, **fields: Any) -> None:
        super().__init__(**fields)
        self._dims = dims_of(fields.get("coupling"), self.coupling)

    @field_validator("links", mode="before")
    @classmethod
    def _pairs(cls, value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray) else value
        if value is not None and not (
            isinstance(value, list | tuple) and all(isinstance(v, list | tuple) and len(v) == 2 for v in value)
        ):
            raise ValueError(f"is {value!r:.40}. Give pairs of states, such as [[0, 1], [1, 2]].")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.cutoff is not None and self.spectrum != "ohmic":
            raise BadKey("cutoff", 'belongs to an ohmic bath. Remove it, or set spectrum = "ohmic".')
        seen: set[frozenset[int]] = set()
        for link in self.links or ():
            if link[0] == link[1]:
                raise BadKey("links", f"joins state {link[0]} to itself. Remove that link.")
            if frozenset(link) in seen:
                raise BadKey("links", f"has {list(link)} twice. A link works both ways, so list it once.")
            seen.add(frozenset(link))
        return self


def _as_target(value: Any) -> Any:
    if isinstance(value, str):
        if value.strip().lower() not in ("steady", "free"):
            hint = suggestion(value, ("steady", "free"))
            raise ValueError(f"is {value!r:.40}. {hint} Or give populations, or a density matrix.")
        return value.strip().lower()
    state = as_operator(value.proj() if getattr(value, "isket", False) else value)
    trace, lowest = state.trace().real, np.linalg.eigvalsh(state)[0]
    if abs(trace - 1) > 1e-6:
        raise ValueError(f"is no state: its populations add up to {trace:.8g}. Make them add up to 1.")
    if lowest < -1e-6:
        raise ValueError(f"is no state: it has the negative eigenvalue {lowest:.3g}. Make each at least 0.")
    if lowest < -1e-9:  # single precision
        weights, basis = np.linalg.eigh(state)
        state = as_operator((basis * weights.clip(0)) @ basis.conj().T)
        trace = state.trace().real
    return state if abs(trace - 1) < 1e-14 else as_operator(state / trace)


class Model(ControlledProblem):
    """H = `hamiltonian` + Σ control × operator, in contact with `baths`, with ħ = k_B = 1.

    Users make a `systems.choice.Problem`, which is this and the checks of its kind.
    """

    kind: Keyword[Literal["lindblad", "markov"]]
    beta: Positive
    minimize: Keyword[Literal["entropy_production", "work"]] = "entropy_production"
    target: Annotated[Literal["steady", "free"] | np.ndarray, BeforeValidator(_as_target)] = "steady"
    hamiltonian: OptionalOperator = None
    baths: tuple[Bath, ...]
    dims: tuple[Whole, ...] | None = None

    def __init__(self, /, **fields: Any) -> None:
        super().__init__(**fields)
        stated = {"dims": self.dims} | {f"controls.{name}.operator": c._dims for name, c in self.controls.items()}
        stated["hamiltonian"] = dims_of(fields.get("hamiltonian"), self.hamiltonian)
        stated["target"] = dims_of(fields.get("target"), self.explicit_target)
        stated |= {f"baths[{index}].coupling": bath._dims for index, bath in enumerate(self.baths)}
        self.__dict__["dims"] = common_dims(stated)

    @field_validator("hamiltonian", mode="before")
    @classmethod
    def _zero_is_none(cls, value: Any) -> Any:
        return None if isinstance(value, int | float | str) and value in (0, "0") else value

    @field_validator("baths", mode="before")
    @classmethod
    def _several_baths(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple) or not value:
            raise ValueError("must be a list of at least one bath. In a file, head each one with [[baths]].")
        return value

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        for name, control in self.controls.items():
            if control.operator is None:
                raise BadKey(f"controls.{name}.operator", "is missing. Add it.")
        first = next(iter(self.keyed_operators))
        for key, operator in self.keyed_operators.items():
            if len(operator) != self.levels:
                raise BadKey(
                    key, f"has {len(operator)} states, but {first} has {self.levels}. Give them the same size."
                )
        if self.dims is not None and math.prod(self.dims) != self.levels:
            raise BadKey("dims", f"is {list(self.dims)}. Give factors whose product is the {self.levels} states.")
        return self

    @property
    def keyed_operators(self) -> dict[str, Array]:
        """Every operator that was given, by its key. The first control's comes first."""
        operators = {f"controls.{name}.operator": control.operator for name, control in self.controls.items()}
        operators |= {"hamiltonian": self.hamiltonian, "target": self.explicit_target}
        operators |= {f"baths[{index}].coupling": bath.coupling for index, bath in enumerate(self.baths)}
        return {key: operator for key, operator in operators.items() if operator is not None}

    @property
    def operators(self) -> Array:
        """The controls' operators, (controls, levels, levels)."""
        return np.array([control.operator for control in self.controls.values()])

    @property
    def levels(self) -> int:
        return len(next(control.operator for control in self.controls.values() if control.operator is not None))

    @property
    def fixed_hamiltonian(self) -> Array:
        return np.zeros((self.levels, self.levels)) if self.hamiltonian is None else self.hamiltonian

    def hamiltonian_at(self, values: Array) -> Array:
        """H for control values (..., controls)."""
        return self.fixed_hamiltonian + np.tensordot(values, self.operators, axes=1)

    @property
    def explicit_target(self) -> Array | None:
        return None if isinstance(self.target, str) else self.target

    @property
    def free_target(self) -> bool:
        return isinstance(self.target, str) and self.target == "free"

    @property
    def bath_betas(self) -> list[float]:
        return [bath.beta or self.beta for bath in self.baths]

    @property
    def shared_beta(self) -> float | None:
        """The baths' inverse temperature, or None if they differ."""
        return self.bath_betas[0] if len(set(self.bath_betas)) == 1 else None

    def to_data(self) -> dict[str, Any]:
        """The problem in JSON's types; `Problem(**data)` gives it back exactly."""
        return _plain(self)

    def __eq__(self, other: object) -> bool:
        """The physics is the same whether or not the tensor structure was stated."""
        return isinstance(other, Model) and self.to_data() | {"dims": None} == other.to_data() | {"dims": None}


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel | dict):
        return {key: _plain(item) for key, item in dict(value).items() if item is not None}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return to_data(value) if isinstance(value, np.ndarray) else value
