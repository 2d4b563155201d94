"""What makes `kind = "markov"`. A few numbered states are levels, and all else is a network."""

from collections.abc import Mapping
from typing import Any, cast

from shortcut_train.physics.control.kind import Kind
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.systems.levels.effect import check_new
from shortcut_train.physics.systems.markov.keys import MarkovKeys
from shortcut_train.physics.systems.markov.measuring import measured_markov
from shortcut_train.physics.systems.markov.model import MarkovModel
from shortcut_train.physics.systems.markov.network.checks import check_effects
from shortcut_train.physics.systems.markov.network.model import NetworkModel
from shortcut_train.physics.systems.markov.network.system import NetworkSystem
from shortcut_train.physics.systems.markov.system import MarkovSystem

AnyMarkovModel = MarkovModel | NetworkModel


def _model(problem: KnownProblem) -> AnyMarkovModel:
    if cast("MarkovKeys", problem.kind_keys).is_small(problem):
        return problem.cached(MarkovModel)
    return problem.cached(NetworkModel)


def _system(model: AnyMarkovModel) -> MarkovSystem | NetworkSystem:
    return MarkovSystem(model) if isinstance(model, MarkovModel) else NetworkSystem(model)


def _check_new(model: AnyMarkovModel, given: Mapping[str, Any]) -> None:
    if isinstance(model, MarkovModel):
        check_new(model, given)
    else:
        check_effects(model)


MARKOV = Kind(
    name="markov",
    keys=MarkovKeys,
    model=_model,
    system=_system,
    check_new=_check_new,
    under_feedback=lambda model: measured_markov(_system(model)),
)
