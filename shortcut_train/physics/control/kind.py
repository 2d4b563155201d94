"""What makes a kind of system. Each has one in the kind.py of its folder, which systems/catalogue.py lists."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NoReturn, TypeVar

from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.system import System
from shortcut_train.physics.problem.known import KindKeys, KnownProblem
from shortcut_train.physics.problem.validation import BadKey

KindModel = TypeVar("KindModel", bound=Model)


def _cannot_be_measured(model: Model) -> NoReturn:
    raise BadKey("measurements", "are not built for this kind of system. Remove them, or write it as a simulator.")


@dataclass(frozen=True, kw_only=True)
class Kind(Generic[KindModel]):
    """A problem's `keys` are validated, its `model` is built from them, and a `system` solves that model."""

    name: str  # the value of `kind` in a problem file
    keys: type[KindKeys]
    model: Callable[[KnownProblem], KindModel]
    system: Callable[[KindModel], System]
    # The system on which a feedback rule is learned and scored, for a model with [[measurements]].
    under_feedback: Callable[[KindModel], System] = _cannot_be_measured
    # Refuses what is most likely a mistake, from the model and the keys as they were given. A stored run must open,
    # so a problem that was accepted once is not asked again.
    check_new: Callable[[KindModel, Mapping[str, Any]], None] | None = None
