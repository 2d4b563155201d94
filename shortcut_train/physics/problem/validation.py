"""The base of every validated model, which turns pydantic's findings into one readable InputError."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from shortcut_train.errors import InputError, suggestion
from shortcut_train.physics.problem.large_operators import LARGEST_NUMBER


class BadKey(InputError):
    """A fault at `key`, such as `controls.gap.bounds`. `cause` reads on from the key."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key = key
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.key} {self.cause}".strip()


def key_of(path: Iterable[str | int]) -> str:
    """As messages name it, such as `baths[0].rate`."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)[1:]


def _plain_number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"is {str(value).lower()}. Give a number.")
    if isinstance(value, np.complexfloating):  # pydantic would take its real part
        if value.imag:
            raise ValueError(f"is {value}. Give a real number.")
        return value.real
    return value


def _in_range(value: float) -> float:
    if not abs(value) <= LARGEST_NUMBER:
        raise ValueError(f"is {value}. Give a finite number of size at most {LARGEST_NUMBER:g}.")
    return value


def _positive(value: float) -> float:
    if value < 1 / LARGEST_NUMBER:
        raise ValueError(f"is {value:g}. Give a number above 0.")
    return value


def _printable(text: str) -> str:
    if not text.isprintable() or not 0 < len(text.strip()) <= 80:
        raise ValueError(f"is {text!r:.40}. Give 1 to 80 printable characters, or leave it out.")
    return text.strip()


def as_keyword(value: Any) -> Any:
    return value.strip().lower().replace(" ", "_").replace("-", "_") if isinstance(value, str) else value


def _as_tables(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, list | tuple):
        raise ValueError(f"must be a list. In a file, head each one with [[{info.field_name}]].")
    return value


_Choice = TypeVar("_Choice")
_Table = TypeVar("_Table")
Tables = Annotated[tuple[_Table, ...], BeforeValidator(_as_tables)]  # what a file heads with [[name]]
Keyword = Annotated[_Choice, BeforeValidator(as_keyword)]
Real = Annotated[float, BeforeValidator(_plain_number), AfterValidator(_in_range)]
Positive = Annotated[Real, AfterValidator(_positive)]
Label = Annotated[str, AfterValidator(_printable)]  # it only names something, and is never read as a formula
Whole = Annotated[int, BeforeValidator(_plain_number), Field(ge=0)]


class Naming(NamedTuple):
    """What the user calls something in figures."""

    label: str | None = None
    unit: str | None = None


def as_pair(value: Any, names: str) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise ValueError(f"is {value!r:.40}. Give two numbers: [{names}].")
    return tuple(value)


def keys_of(model: BaseModel) -> dict[str, Any]:
    """The keywords that would make it again."""
    return {field.alias or name: getattr(model, name) for name, field in type(model).model_fields.items()}


def is_default(value: Any, field: FieldInfo) -> bool:
    """Whether a key is as good as left out."""
    empty = isinstance(value, list | tuple) and not value and field.default == ()
    return value is None or empty or (isinstance(value, str) and value == field.default)


STRICT = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)


class Validated(BaseModel):
    """A table of keys that is validated when it is made, and never changes."""

    model_config = STRICT

    def __init__(self, /, **fields: Any) -> None:
        with explained(type(self)):
            super().__init__(**fields)


@contextlib.contextmanager
def explained(schema: type[BaseModel], further_keys: Iterable[str] = ()) -> Iterator[None]:
    """Raises a BadKey for the first fault that pydantic finds. A misspelt key may be meant as one of `further_keys`."""
    try:
        yield
    except ValidationError as error:
        # A misspelt key also leaves one missing; the misspelling is the one to report.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        known = [field.alias or name for name, field in schema.model_fields.items()]
        raise _explain(first, [*known, *further_keys]) from None


def _explain(found: ErrorDetails, known: list[str]) -> BadKey:
    key = key_of(found["loc"])
    inner = found.get("ctx", {}).get("error")
    if isinstance(inner, BadKey):
        return BadKey(f"{key}.{inner.key}".strip("."), inner.cause)
    if inner is not None:
        return BadKey(key, str(inner))
    if found["type"] == "extra_forbidden":
        return BadKey(key, f"is not a known key. {suggestion(key, known)}")
    if found["type"] == "missing":
        return BadKey(key, "is missing. Add it.")
    wanted = found["msg"].replace("Input should", "It should").split(", unable to")[0]
    return BadKey(key, f"is {found['input']!r:.60}. {wanted}.")
