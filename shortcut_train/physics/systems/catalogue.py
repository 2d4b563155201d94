"""The one place where a problem's `kind` is looked at."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Self, cast

from pydantic import BaseModel

from shortcut_train.physics.control.ensemble.system import EnsembleSystem
from shortcut_train.physics.control.system import System
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.model_problem import Model
from shortcut_train.physics.problem.unused import warn_of_unused_parameters
from shortcut_train.physics.problem.validation import BadKey, is_default
from shortcut_train.physics.systems.langevin.model import LangevinModel
from shortcut_train.physics.systems.langevin.sampled.system import SampledLangevinSystem
from shortcut_train.physics.systems.levels.model import MarkovModel, zero_is_none
from shortcut_train.physics.systems.markov.system import MarkovSystem
from shortcut_train.physics.systems.oscillator.model import OscillatorModel
from shortcut_train.physics.systems.particle.model import ParticleModel
from shortcut_train.physics.systems.particle.system import ParticleSystem
from shortcut_train.physics.systems.phase_space.system import LinearLangevinSystem, OscillatorSystem
from shortcut_train.physics.systems.quantum.device import DeviceSystem
from shortcut_train.physics.systems.quantum.model import QuantumModel
from shortcut_train.physics.systems.quantum.system import QuantumSystem
from shortcut_train.physics.systems.simulator.problem import SimulatorOutline, SimulatorProblem
from shortcut_train.physics.systems.simulator.system import SimulatedSystem

_KINDS: dict[str, tuple[type[Model], Callable[[Any], Any]]] = {
    "lindblad": (QuantumModel, lambda problem: (DeviceSystem if problem.is_device else QuantumSystem)(problem)),
    "markov": (MarkovModel, MarkovSystem),
    "particle": (ParticleModel, ParticleSystem),
    "langevin": (LangevinModel, lambda one: (SampledLangevinSystem if one.why_sampled else LinearLangevinSystem)(one)),
    "oscillator": (OscillatorModel, OscillatorSystem),
}
_OWN_KEYS = {  # those that not every kind has
    key: field
    for model, _ in _KINDS.values()
    for key, field in model.model_fields.items()
    if key not in Model.model_fields
}


class Problem(Model):
    """A known model. Its keywords are the keys of a problem file, with ħ = k_B = 1.

    An instance also derives from the model of its kind's keys. Another kind's keys read as if they were left out.
    """

    def __init__(self, /, **fields: Any) -> None:
        self._build(fields).check_effects(fields.get("hamiltonian"))
        warn_of_unused_parameters(self)

    @classmethod
    def rebuilt(cls, fields: Mapping[str, Any]) -> Self:
        (problem := cls.__new__(cls))._build(fields)
        return problem

    def _build(self, fields: Mapping[str, Any]) -> System:
        kind = str(fields.get("kind")).strip().lower()
        if kind in _KINDS:  # else `Model` says what is wrong with it
            object.__setattr__(self, "__class__", _of_kind(_without_kind(type(self)), kind))
        foreign = _OWN_KEYS.keys() - type(self).model_fields.keys()
        for key in (key for key in fields if kind in _KINDS and key in foreign):
            if not is_default(zero_is_none(fields[key]) if key == "hamiltonian" else fields[key], _OWN_KEYS[key]):
                kinds = " or ".join(f'"{name}"' for name, (model, _) in _KINDS.items() if key in model.model_fields)
                raise BadKey(key, f"is for kind = {kinds}. Remove it, or change the kind.")
        super().__init__(**{key: value for key, value in fields.items() if key not in foreign})
        (system := _KINDS[kind][1](self)).check()
        if self.uncertain:
            EnsembleSystem(system, _KINDS[kind][1]).check()
        return system

    def __getattr__(self, name: str) -> Any:
        if name in _OWN_KEYS:
            return None if _OWN_KEYS[name].is_required() else _OWN_KEYS[name].default
        return BaseModel.__dict__["__getattr__"](self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (_without_kind(type(self)), self.kind), self.__getstate__()


@functools.cache
def _of_kind(base: type[Problem], kind: str) -> type[Problem]:
    return type(base.__name__, (base, _KINDS[kind][0]), {"__module__": base.__module__, "__without_kind__": base})


def _without_kind(cls: type[Problem]) -> type[Problem]:
    return vars(cls).get("__without_kind__", cls)


def _blank(base: type[Problem], kind: str) -> Problem:
    return object.__new__(_of_kind(base, kind))


AnyProblem = Problem | SimulatorProblem


def system_of(problem: ControlledProblem, *, feedback: bool = False) -> System:
    if not isinstance(problem, Model):
        return SimulatedSystem(cast("SimulatorProblem", problem))
    system = (make := _KINDS[problem.kind][1])(problem)
    if problem.uncertain and system.refinable:
        return EnsembleSystem(system, make)
    return system.under_feedback() if feedback else system


def problem_from_data(data: Mapping[str, Any]) -> ControlledProblem:
    """The reverse of `to_data`. A simulator comes back as its outline."""
    if data["kind"] == SimulatorOutline.kind:
        return SimulatorOutline(**{key: value for key, value in data.items() if key != "kind"})
    return Problem.rebuilt(data)
