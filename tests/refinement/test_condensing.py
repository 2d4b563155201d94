import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.refinement.newton.condensing import Hessian
from tests import systems
from tests.references import PROBLEMS

CASES = {
    "one block": lambda: st.load_problem("coherent", steps=5),
    "uneven blocks": lambda: st.load_problem("coherent", steps=53),
    "ramps across blocks": lambda: st.load_problem("classical", steps=50, shape="linear", duration=20),
    "a particle": lambda: st.load_problem(PROBLEMS / "stiffening_trap.toml", steps=6),
    "a particle's ramps": lambda: st.load_problem(PROBLEMS / "bit_reset.toml", steps=3, shape="linear"),
    "several baths": lambda: systems.random_system(1, "markov").with_parameters(steps=27),
}


@pytest.mark.parametrize("name", CASES)
def test_the_recursion_solves_with_the_dense_hessian_and_counts_its_negative_eigenvalues(name):
    program, rng = system_of(CASES[name]()).program(), np.random.default_rng(0)
    protocol = program.space.straight + 0.3 * rng.normal(size=program.space.straight.shape)
    moves = 1e-3 * program.landscape.units * np.eye(protocol.size).reshape(-1, *protocol.shape)
    slopes = [[program.derivatives(protocol + sign * move).gradient for move in moves] for sign in (1, -1)]
    diagonal, beside = rng.choice([-3.0, 3.0], size=protocol.shape), rng.uniform(-0.5, 0.5, size=protocol.shape)
    beside[0], count = 0, protocol.shape[1]
    dense = np.subtract(*slopes) / 2e-3 + np.diag(diagonal.ravel())
    dense += np.diag(beside.ravel()[count:], count) + np.diag(beside.ravel()[count:], -count)

    model = program.second_order.summands[0].model
    along = model.tangents(protocol, model.step_maps(protocol))
    second_order = along.expand(program.parts.objective.gradient(along.path[-1])[:, None])[1](np.ones(1))
    hessian = Hessian(second_order, program.parts.objective.hessian(along), count)
    right = rng.normal(size=(*protocol.shape, 2))
    solutions, negative = hessian.solve(diagonal, beside, right)
    assert dense @ solutions.reshape(-1, 2) == pytest.approx(right.reshape(-1, 2), abs=1e-5)
    assert negative == np.sum(np.linalg.eigvalsh(dense) < 0)
