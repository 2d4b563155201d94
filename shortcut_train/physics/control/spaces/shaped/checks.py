"""Refusing limits that no protocol keeps together. Each key's own faults have been refused already."""

import itertools

import numpy as np

from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.control.spaces.shaped.space import ShapedSpace
from shortcut_train.physics.problem.apparatus.form import Form
from shortcut_train.physics.problem.apparatus.restriction import Freedom
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.formula import names_in
from shortcut_train.physics.problem.optimised import cannot_be_optimised, moved_at_the_ends, searched
from shortcut_train.physics.problem.validation import BadKey


def check_shaped(problem: ControlledProblem) -> None:
    """The problem of the search checks itself when it is made."""
    if not problem.shaped or searched(problem) is not problem:
        return
    space = space_of(problem)
    assert isinstance(space, ShapedSpace)
    _check_limits(space)
    _check_slopes(problem)
    used = set(names_in(problem.to_data(), frozenset(problem.parameters)))
    for name, moved in moved_at_the_ends(problem).items():
        if ends := used & {f"{control}_{side}" for control in moved for side in "if"}:
            raise cannot_be_optimised(name, f"{min(ends)}, which a formula has,", "Write that formula without it.")


def _check_slopes(problem: ControlledProblem) -> None:
    """The knots do not show how far a switch has moved between them, so no slope would lead to its best place."""
    for form, name in itertools.product(problem.forms, problem.first_guesses):
        if form.jumps_with(name, problem.controls[name].bounds):
            advice = "Smooth the jump over a few steps, as tanh does, or sweep the parameter with --vary."
            raise cannot_be_optimised(name, f"the place of a jump in {form.path}", advice)


def _check_limits(space: ShapedSpace) -> None:
    for column, waveform in space.waveforms.items():
        if not waveform.is_possible:
            name = space.limits.names[column]
            first, last = waveform.ends
            raise BadKey(
                f"controls.{name}",
                f"cannot get from {first:g} to {last:g} in time with its {' and '.join(_keys_of(space, name))} "
                "together. Ease one of them, widen the bounds, or allow a longer duration.",
            )
    forms = space.forms
    settings = forms.first_guess
    each = zip(forms.each, forms.freedoms, forms.unclipped(settings), forms.slacks(settings), strict=True)
    for form, freedom, curve, slacks in each:
        others = " and ".join(key for key in _keys_of(space, form.name) if key != form.key)
        if freedom.modes:
            raise BadKey(form.path, f"fixes the control's shape, so it does not go with its {others}. Remove one.")
        if slacks[: 2 * len(curve)].min() < 0:
            raise form.fault(form.grid.shares, curve, int(slacks[: 2 * len(curve)].argmin()) % len(curve))
        if slacks.min() < 0:
            when = form.grid.shares[slacks.argmin() % len(curve)] * space.steps.duration_of(settings)
            cause = f"changes too quickly before t = {when:.6g} for the control's {others}."
            raise BadKey(form.path, f"{cause} Ease that limit, or change the formula or its parameters.")
        _check_joined(space, form, freedom, others)


def _keys_of(space: ShapedSpace, name: str) -> list[str]:
    keys = [restriction.key for restriction in space.restrictions if restriction.name == name]
    return [*keys, "max_slew"] if space.problem.controls[name].max_slew else keys


def _check_joined(space: ShapedSpace, form: Form, freedom: Freedom, others: str) -> None:
    """A control that may not jump needs a form that has none and that has its ends, whatever the parameters are."""
    problem = space.problem
    for changed, curve in zip(form.tried, form.curves, strict=True) if freedom.joined else ():
        if len(curve.jump_times):
            cause = f"jumps at t = {curve.jump_times[0] * changed['duration']:.6g}, and its {others} allows no jump."
            raise BadKey(form.path, f"{cause} Smooth it, as tanh does, or remove that limit.")
    size = np.abs(form.at(form.grid.shares)).max()
    for side, key in enumerate(("initial", "final") if freedom.joined else ()):
        stated = getattr(form.control, key)
        if stated is None or problem.is_default(("controls", form.name, key)):
            continue
        for duration in problem.duration_range:
            if abs((end := form.ends({"duration": duration})[side]) - stated) > 1e-9 * size:
                cause = f"is {stated:g}, but the form has {end:.9g} there, and its {others} allows no jump."
                raise BadKey(f"controls.{form.name}.{key}", f"{cause} Leave it out, or change the form.")
        for name in problem.first_guesses:
            ends = [form.ends({name: value})[side] for value in np.linspace(*problem.controls[name].bounds, 8)]
            if np.nanmax(np.abs(np.subtract(ends, stated)), initial=0) > 1e-9 * size:
                advice = f"Write the form so that its {key} value is fixed."
                raise cannot_be_optimised(name, f"the jump of {form.name}, which its {others} forbids,", advice)
