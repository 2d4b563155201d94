"""The tables of a problem file other than its controls, such as baths, terms and conditions. And states."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, StrictBool, ValidatorFunctionWrapHandler, WrapValidator, model_validator
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import NAME, has_indices, parse
from shortcut_train.physics.problem.large_operators import as_large, as_large_state
from shortcut_train.physics.problem.numbers import Part
from shortcut_train.physics.problem.operators import (
    as_any_operator,
    as_long_diagonal,
    as_matrix,
    as_operator,
    as_stated_jump,
    as_stated_operator,
    is_diagonal,
)
from shortcut_train.physics.problem.validation import BadKey, Keyword, Label, Positive, Real, Whole

_NAMED_GATES = ("CZ", "CX", "CNOT", "SWAP", "ISWAP", "H", "HADAMARD", "S", "T", "SX", "NOT", "TOFFOLI")
_SINGLE_PRECISION = 1e-6
_ROUNDED_ENTRY = 5e-5  # the error of an entry that has four decimals
_ROUNDED_NORM = 2e-3  # that of the squared norm of any ket that has four decimals, or of a qubit's that has three


def as_formula(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f'is {value!r:.40}. Write a formula as text, such as "x**2 / 2".')
    parse(value)
    return value


def check_formulas(given: Mapping[str, Any]) -> None:
    """Refuses any of these values, which are by their keys, that is no formula."""
    for key, text in given.items():
        try:
            as_formula(text)
        except ValueError as error:
            raise BadKey(key, str(error)) from None


def _or_formula(value: Any, as_number: ValidatorFunctionWrapHandler) -> Any:
    if callable(value):
        raise ValueError('is a function. Write a formula as text, such as "1 + 0.1 * energy".')
    if isinstance(value, str):
        try:
            float(value)
        except ValueError:
            return value if has_indices(value) else as_formula(value)
    return as_number(value)


if TYPE_CHECKING:
    RealOrFormula = float | str
    PositiveOrFormula = float | str
else:  # with a union, pydantic would report a fault once for each member
    RealOrFormula = Annotated[Real, WrapValidator(_or_formula)]
    PositiveOrFormula = Annotated[Positive, WrapValidator(_or_formula)]


COUPLING_ADVICE = (
    "A jump operator A, such as a lowering one, can be given in two ways. With coupling = A + A.dag(), the jumps "
    "are between the eigenstates of the present Hamiltonian, as for slow driving. With jump = A and its `gap`, "
    "they stay A and A.dag() whatever the drive does, as in a rotating frame."
)


def _as_coupling(value: Any) -> Any:
    return None if value is None else as_stated_operator(value, COUPLING_ADVICE)


def _as_jump(value: Any) -> Any:
    return None if value is None else as_stated_jump(value)


def _as_gate(value: Any) -> Array | None:
    if value is None:
        return None
    if isinstance(value, str) and value.strip().upper() in _NAMED_GATES:
        raise ValueError(f"is {value!r}, and gates are not known by their names. Give its matrix, as a list of rows.")
    gate = as_any_operator(value)
    error = np.abs(gate.conj().T @ gate - np.eye(len(gate))).max()
    if error > _ROUNDED_NORM:
        raise ValueError(f"is not unitary: U†U differs from 1 by {error:.3g}. Mend its entries, or its overall factor.")
    return gate


def as_state(value: Any) -> Array | csr_array:
    """The density matrix of populations, a matrix or a ket. What rounding has left of its norm is divided out.

    Of a large system, populations stay a vector, and a ket stays a column.
    """
    if (large := as_large(value)) is not None:
        return as_large_state(large if large.shape[1] == 1 else as_stated_operator(large))
    if (populations := as_long_diagonal(value)) is not None:
        return _normalised(populations)
    ket = _as_ket(value)
    state = as_operator(value if ket is None else np.outer(ket, ket.conj()))
    trace = state.trace().real
    if ket is not None and abs(trace - 1) > _ROUNDED_NORM:
        cure = f"Divide each amplitude by {trace**0.5:.8g}." if trace else "Make them add up to 1."
        raise ValueError(f"is no state: the squares of its amplitudes add up to {trace:.8g}. {cure}")
    rounding = _ROUNDED_ENTRY * len(state)
    if ket is None and abs(trace - 1) > rounding:
        has_unit_norm = is_diagonal(state) and abs(np.sum(state.diagonal().real ** 2) - 1) <= _ROUNDED_NORM
        as_column = " If these are the amplitudes of a ket, write a column, as in [[0.6], [0.8]]." * bool(has_unit_norm)
        raise ValueError(f"is no state: its populations add up to {trace:.8g}. Make them add up to 1.{as_column}")
    lowest = np.linalg.eigvalsh(state)[0]
    # Rounded coherences can make an eigenvalue negative, but a rounded population is never negative.
    if lowest < -rounding or state.diagonal().real.min() < -_SINGLE_PRECISION:
        raise ValueError(f"is no state: it has the negative eigenvalue {lowest:.3g}. Make each at least 0.")
    if lowest < -1e-9:
        weights, basis = np.linalg.eigh(state)
        state = as_operator((basis * weights.clip(0)) @ basis.conj().T)
        trace = state.trace().real
    return state if abs(trace - 1) < 1e-14 else as_operator(state / trace)


def _normalised(populations: Array) -> Array:
    """Those of a large system, which stay a vector."""
    total = populations.sum()
    if populations.min() < 0:
        raise ValueError(f"is no state: it has the population {populations.min():.3g}. Make each at least 0.")
    if abs(total - 1) > _ROUNDED_NORM:
        raise ValueError(f"is no state: its populations add up to {total:.8g}. Make them add up to 1.")
    return populations if abs(total - 1) < 1e-14 else populations / total


def _as_ket(value: Any) -> Array | None:
    """The amplitudes of a column, or of a flat list of complex numbers that are no populations."""
    if getattr(value, "isket", False):
        value = value.full()
    rows = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(rows, list | tuple) or len(rows) < 2:
        return None
    if all(isinstance(row, list | tuple) and len(row) == 1 for row in rows):
        return as_matrix([row[0] for row in rows]).diagonal()
    if not any(map(_is_written_as_complex, rows)):
        return None
    entries = as_matrix(rows).diagonal()
    off_populations = max(abs(entries.sum() - 1), np.abs(entries.imag).max(), -entries.real.min())
    return entries if off_populations > _SINGLE_PRECISION else None


def _is_written_as_complex(entry: Any) -> bool:
    """Also if its imaginary part is 0, so that a ket stays a ket while its phase is swept."""
    if isinstance(entry, str):
        return not set(entry.lower()).isdisjoint("ij")
    return isinstance(entry, complex | np.complexfloating)


def _as_pairs(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if value is not None and not (
        isinstance(value, list | tuple) and all(isinstance(v, list | tuple) and len(v) == 2 for v in value)
    ):
        raise ValueError(f"is {value!r:.40}. Give pairs of states, such as [[0, 1], [1, 2]].")
    return value


def _as_observable(value: Any) -> str | Array | None:
    return value if value is None or isinstance(value, str) else as_stated_operator(value)


def _as_measured(value: Any) -> str | Array:
    return value if isinstance(value, str) else as_stated_operator(value)


def _as_several(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else (value,)


Links = Annotated[tuple[tuple[Whole, Whole], ...] | None, BeforeValidator(_as_pairs)]
Observable = Annotated[Any, BeforeValidator(_as_observable)]  # text is read as the kind of system has it
if TYPE_CHECKING:
    LinksOrAll = Links | Literal[True]
else:
    LinksOrAll = Annotated[Links, WrapValidator(lambda value, as_links: True if value is True else as_links(value))]
OptionalFormula = Annotated[str | None, BeforeValidator(lambda value: None if value is None else as_formula(value))]


class Bath(Part):
    """A thermal bath. A `lindblad` system gives its `coupling`, or its `jump` and `gap`; a `markov` system its `links`.

    With variables, it gives a `change` of them in place of links, perhaps `over` a range of the index.
    `rate`, `beta`, `gap` and `force` may be formulas. With `secular = False`, a `coupling` makes one jump operator.
    """

    table = "baths"

    name: str | None = None
    coupling: Annotated[Any, BeforeValidator(_as_coupling)] = None
    secular: StrictBool | None = None
    jump: Annotated[Any, BeforeValidator(_as_jump)] = None
    gap: RealOrFormula | None = None
    links: Links = None
    change: dict[str, RealOrFormula] | None = None
    over: str | None = None
    spectrum: Keyword[Literal["fermi", "ohmic", "arrhenius"]] = "fermi"
    rate: PositiveOrFormula = 1.0
    cutoff: Positive | None = None
    beta: PositiveOrFormula | None = None
    force: RealOrFormula | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.name is not None and not (NAME.fullmatch(self.name) and len(self.name) <= 40):
            raise BadKey("name", f"is {self.name!r:.50}. Use up to 40 letters, digits and _, and begin with a letter.")
        if self.cutoff is not None and self.spectrum != "ohmic":
            raise BadKey("cutoff", 'belongs to an ohmic bath. Remove it, or set spectrum = "ohmic".')
        if self.jump is not None and self.coupling is not None:
            raise BadKey("jump", "comes beside `coupling`. A bath has one of them; give the other its own bath.")
        if self.secular is not None and self.jump is not None:
            raise BadKey("secular", "goes with `coupling`. A local bath's jumps stay as they are given, so remove it.")
        if (self.jump is None) != (self.gap is None):
            cause = "is missing. Add the energy that `jump` gives to the bath."
            raise BadKey("gap", cause if self.gap is None else "goes with `jump`. Remove it.")
        if self.over is not None and self.change is None:
            raise BadKey("over", "limits the index of a `change`, and this bath has none. Remove it.")
        seen: set[frozenset[int]] = set()
        for link in self.links or ():
            if link[0] == link[1]:
                raise BadKey("links", f"joins state {link[0]} to itself. Remove that link.")
            if frozenset(link) in seen:
                raise BadKey("links", f"has {list(link)} twice. A link works both ways, so list it once.")
            seen.add(frozenset(link))
        return self


class Collapse(Part):
    """A plain Lindblad term, `rate` × D[`operator`], as an entry of QuTiP's c_ops is. It has no temperature."""

    table = "collapse"

    operator: Annotated[Any, BeforeValidator(as_stated_jump)]
    rate: PositiveOrFormula = 1.0


class Term(Part):
    """Adds `coefficient` × `operator` to the Hamiltonian."""

    table = "terms"

    operator: Annotated[Any, BeforeValidator(lambda value: as_stated_operator(value))]
    coefficient: RealOrFormula


MEASURES = ("gate", "ergotropy", "entropy", "purity")  # the quantities at the end that are no mean of an observable
_SORTS = ("final", "integral", "count", "exp_work", *MEASURES)


class Quantity(Part):
    """One of: the `final` mean of an observable, an `integral` over time, a net `count` of jumps, or `exp_work`.

    An integral's formula may be multiplied by the mean of an `observable`. A count is along links, or with `True` of
    all jumps. It may be of one `bath` alone, and gives its `variance` if that is asked for. `exp_work` = s gives the
    mean of exp(−sβW).

    A quantum system also has the process fidelity of a `gate`, perhaps on a `subspace`. And it has the `ergotropy`,
    `entropy` and `purity` of its final state, or of the reduced state `of` some subsystems.
    """

    table = "quantities"

    final: Observable = None
    integral: RealOrFormula | None = None
    observable: Observable = None
    count: LinksOrAll = None
    bath: str | Whole | None = None
    variance: StrictBool | None = None
    exp_work: RealOrFormula | None = None
    gate: Annotated[np.ndarray | None, BeforeValidator(_as_gate)] = None
    subspace: tuple[Whole | dict[str, Any], ...] | None = None
    ergotropy: Observable = None
    entropy: Literal[True] | None = None
    purity: Literal[True] | None = None
    of: Annotated[tuple[Whole | str, ...] | None, BeforeValidator(_as_several)] = None
    label: Label | None = None
    unit: Label | None = None

    @property
    def sort(self) -> str:
        """The key that says what it is."""
        return next(key for key in _SORTS if getattr(self, key) is not None)

    @property
    def is_read_at_the_end(self) -> bool:
        return self.sort in ("final", *MEASURES)

    @model_validator(mode="after")
    def _of_one_sort(self) -> Self:
        given = [key for key in _SORTS if getattr(self, key) is not None]
        if len(given) != 1:
            found = " and ".join(given) or "none"
            raise BadKey("", f"has {found} of the keys {', '.join(_SORTS[:-1])} and {_SORTS[-1]}. Give one.")
        owners = {"observable": "integral", "bath": "count", "variance": "count", "subspace": "gate"}
        for key, owner in owners.items():
            if getattr(self, key) is not None and given != [owner]:
                raise BadKey(key, f"goes with `{owner}`, and this quantity has `{given[0]}`. Remove it.")
        if self.of is not None and given[0] not in MEASURES[1:]:
            raise BadKey("of", f"goes with `ergotropy`, `entropy` or `purity`, and this has `{given[0]}`. Remove it.")
        if self.count == ():
            raise BadKey("count", "is empty. Give links, such as [[0, 1]].")
        return self


class Measurement(Part):
    """Before each step, `observable` is read with normal `noise` of that standard deviation."""

    table = "measurements"

    observable: Annotated[Any, BeforeValidator(_as_measured)]
    noise: RealOrFormula = 0.0
    label: Label | None = None
    unit: Label | None = None


class Condition(Part):
    """An `observable`'s final mean, or a formula of quantities, `equals` a value or is `at_most` or `at_least` one."""

    table = "conditions"

    observable: Observable = None
    quantity: OptionalFormula = None
    equals: RealOrFormula | None = None
    at_most: RealOrFormula | None = None
    at_least: RealOrFormula | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.observable is None and self.quantity is None:
            raise BadKey("observable", "is missing. Add it, or a `quantity`.")
        if self.observable is not None and self.quantity is not None:
            raise BadKey("quantity", "comes beside an `observable`. Give each its own condition.")
        bounded = self.at_most is not None or self.at_least is not None
        if self.equals is None and not bounded:
            raise BadKey("equals", "is missing. Add it, or `at_most` or `at_least`.")
        if self.equals is not None and bounded:
            raise BadKey("equals", "comes beside `at_most` or `at_least`. Remove one.")
        return self

    @property
    def fixes_a_mean(self) -> bool:
        """Such conditions take the place of a target. All others are side conditions."""
        return self.observable is not None and self.equals is not None
