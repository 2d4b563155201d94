"""The direct solve asks no more of a space's variables than their interface promises."""

import shortcut_train as st
from shortcut_train.physics.control.spaces.knots import Knots
from shortcut_train.physics.control.spaces.variables import KnotVariables
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.refinement.direct import DirectSolver
from shortcut_train.refinement.subproblem import measure


class Shifted(KnotVariables):
    def of(self, values):
        return super().of(values - 1)

    def values(self, x):
        return super().values(x) + 1


def test_a_small_miss_is_removed_where_the_variables_have_an_offset(monkeypatch):
    monkeypatch.setattr(Knots, "variables", lambda space, units: Shifted(space, units, space.follows))
    program = system_of(st.load_problem("classical", steps=8)).program()
    solver = DirectSolver(program)
    missing = measure(program, solver.solve(program.space.straight).protocol + 1e-3)
    assert missing.distance > 1e-5
    assert solver._project(missing, solver.directions.rows).distance < 1e-10
