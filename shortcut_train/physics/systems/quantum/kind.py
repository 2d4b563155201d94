"""What makes `kind = "lindblad"`, and which of its models and systems solves a problem."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from shortcut_train.physics.control.exact.checks import places_within_bounds
from shortcut_train.physics.control.exact.system import ExactSystem
from shortcut_train.physics.control.goals.tallies import ENERGY_VARIANCES
from shortcut_train.physics.control.kind import Kind
from shortcut_train.physics.problem.features import Feature, has
from shortcut_train.physics.problem.formula import names_in
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.parts import MEASURES
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.effect import check_new
from shortcut_train.physics.systems.quantum.cut_offs import doubts_about_cut_offs
from shortcut_train.physics.systems.quantum.device import DeviceSystem
from shortcut_train.physics.systems.quantum.keys import QuantumKeys
from shortcut_train.physics.systems.quantum.large.checks import check_stated_effects
from shortcut_train.physics.systems.quantum.large.model import LargeModel
from shortcut_train.physics.systems.quantum.large.system import LargeSystem
from shortcut_train.physics.systems.quantum.measuring import measured_quantum
from shortcut_train.physics.systems.quantum.model import QuantumModel
from shortcut_train.physics.systems.quantum.statement.statement import Statement
from shortcut_train.physics.systems.quantum.statement.written_out import can_be_written_out
from shortcut_train.physics.systems.quantum.system import DaviesSystem

AnyQuantumModel = QuantumModel | LargeModel

_WITH_COUPLINGS = "with a bath that has a `coupling`"
_WITH_FIXED_JUMPS = "with fixed jump operators"
_CLOSED = "for a closed system"
MAX_LEVELS = {_WITH_COUPLINGS: 64, _WITH_FIXED_JUMPS: 128, _CLOSED: 16_384}
_MOST_DENSE = {_WITH_COUPLINGS: 16, _WITH_FIXED_JUMPS: 24, _CLOSED: 64}
_MOST_DENSE_WITH_MAPS = 16  # of a closed system, where a quantity needs more than its kets

# With fixed jump operators, series are quicker than maps above so many levels. But their time grows with the angle
# through which the state turns, and that of a map only with its logarithm.
_MAPS_ARE_QUICKER = 12
_MAPS_ARE_QUICKER_ON_RAMPS = 4
_MOST_RADIANS = 2e4  # at the initial and the final controls
_MOST_RADIANS_ANYWHERE = 2e5  # within the bounds, so that series can follow whatever maps can


def _case(statement: Statement) -> str:
    baths = statement.problem.baths
    if any(bath.jump is None for bath in baths):
        return _WITH_COUPLINGS
    return _WITH_FIXED_JUMPS if baths or statement.keys.collapse else _CLOSED


def _model(problem: KnownProblem) -> AnyQuantumModel:
    statement = problem.cached(Statement)
    case = _case(statement)
    if statement.levels > MAX_LEVELS[case]:
        size = f"{'have' if statement.space.dims else 'has'} {_shown(statement.levels)} levels"
        advice = "Truncate the system, or use a simulator."
        raise BadKey(statement.sized_by, f"{size}, and the limit is {MAX_LEVELS[case]:,} {case}. {advice}")
    return _model_of_any_size(problem)


def _shown(levels: int) -> str:
    return f"{levels:,}" if levels < 10**15 else f"about 10^{math.log10(levels):.0f}"


def _model_of_any_size(problem: KnownProblem) -> AnyQuantumModel:
    statement = problem.cached(Statement)
    if _can_be_dense(statement) and not _series_are_quicker(statement):
        return problem.cached(QuantumModel)
    return problem.cached(LargeModel)


def _can_be_dense(statement: Statement) -> bool:
    problem = statement.problem
    quantities = problem.quantities.values()
    most = _MOST_DENSE[_case(statement)]
    names = set(names_in(list(problem.goal_formulas.values()), frozenset(problem.parameters)))
    of_the_path = any(quantity.exp_work is not None or quantity.observable is not None for quantity in quantities)
    if _case(statement) == _CLOSED and (of_the_path or not names.isdisjoint(ENERGY_VARIANCES)):
        most = _MOST_DENSE_WITH_MAPS
    return (
        statement.levels <= most
        and not any(quantity.sort in MEASURES for quantity in quantities)
        and not any(bath.secular is False for bath in problem.baths)
        and can_be_written_out(statement)
    )


def _series_are_quicker(statement: Statement) -> bool:
    problem = statement.problem
    most = _MAPS_ARE_QUICKER_ON_RAMPS if has(problem, Feature.RAMPS) else _MAPS_ARE_QUICKER
    if _case(statement) != _WITH_FIXED_JUMPS or statement.levels <= most or problem.needs_feedback:
        return False
    model = problem.cached(LargeModel)
    at_the_ends = model.radians(np.array([model.points.initial, model.points.final]))
    return at_the_ends <= _MOST_RADIANS and model.radians(places_within_bounds(model)) <= _MOST_RADIANS_ANYWHERE


def _system(model: AnyQuantumModel) -> ExactSystem:
    system = _plain_system(model)
    if model.space.dims:
        system.further_doubts = partial(doubts_about_cut_offs, system, _system_of_any_size)
    return system


def _system_of_any_size(problem: KnownProblem) -> ExactSystem:
    return _plain_system(_model_of_any_size(problem))


def _plain_system(model: AnyQuantumModel) -> ExactSystem:
    if isinstance(model, LargeModel):
        return LargeSystem(model)
    return DeviceSystem(model) if model.baths.is_device else DaviesSystem(model)


def _check_new(model: AnyQuantumModel, given: Mapping[str, Any]) -> None:
    """A formula of operators may have a multiple of the identity among its terms, as (x − u)² has."""
    if isinstance(model, LargeModel) or model.space.dims:
        check_stated_effects(model)
    else:
        check_new(model, given)


QUANTUM = Kind(
    name="lindblad",
    keys=QuantumKeys,
    model=_model,
    system=_system,
    check_new=_check_new,
    under_feedback=lambda model: measured_quantum(
        _plain_system(model), lambda other: _plain_system(other.cached(QuantumModel))
    ),
)
