"""The keys that restrict a control, and what follows from them for a problem's other keys."""

from collections.abc import Iterable, Mapping

import numpy as np

from shortcut_train.physics.problem.apparatus.bandwidth import Bandwidth
from shortcut_train.physics.problem.apparatus.form import Form
from shortcut_train.physics.problem.apparatus.grid import Grid
from shortcut_train.physics.problem.apparatus.lag import Lag
from shortcut_train.physics.problem.apparatus.restriction import Freedom, Ranges, Restriction
from shortcut_train.physics.problem.controls import Control
from shortcut_train.physics.problem.validation import BadKey

RESTRICTIONS: list[type[Restriction]] = [
    Bandwidth,
    Lag,
    Form,
]


def restrictions_of(
    controls: Mapping[str, Control], grid: Grid, values: Mapping[str, float], ranges: Ranges
) -> list[Restriction]:
    """Those of all the `controls`. One that stands for an optimised parameter has none, and a form may use it."""
    return [
        kind(name, control, grid, values, ranges)
        for name, control in controls.items()
        for kind in RESTRICTIONS
        if getattr(control, kind.key) is not None and control.first_guess is None
    ]


def freedom_of(name: str, control: Control, bounds: tuple[float, float], every: Iterable[Restriction]) -> Freedom:
    """What a control may do within these `bounds`. Among `every` restriction, those with its `name` apply."""
    freedom = Freedom.of(control, bounds)
    for restriction in every:
        if restriction.name == name:
            freedom = restriction.restrict(freedom)
    return freedom


def default_ends(form: Form) -> dict[str, float]:
    """Those that the control leaves out, which are its form's."""
    control = form.control
    ends = form.ends()
    defaults = {}
    for side, key in enumerate(("initial", "final")):
        if getattr(control, key) is not None:
            continue
        if not control.bounds[0] <= ends[side] <= control.bounds[1]:
            raise form.fault(np.array([0.0, 1.0]), ends, side)
        others = [form.ends({"duration": duration})[side] for duration in (form.grid.shortest, form.grid.longest)]
        if not np.allclose(others, ends[side], rtol=1e-9, atol=0):
            advice = f"Write it with t / duration, or give `{key}`."
            raise BadKey(form.path, f"has its {key} value depend on the duration, which is free. {advice}")
        defaults[key] = float(ends[side])
    return defaults
