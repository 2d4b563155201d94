"""Formulas of operators, and product states, against QuTiP's own operators."""

import numpy as np
import pytest
import qutip

import shortcut_train as st
from shortcut_train.physics.problem.optimised import searched
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.physics.systems.quantum.statement.statement import Statement
from tests.quantum.by_hand import TIGHT, after, assert_gradient_is_the_slope, control, on, problem_with, scored
from tests.quantum.methods import takes_series

SUBSYSTEMS = {
    "c": {"type": "oscillator", "levels": 3},
    "q": {"type": "qubit", "count": 3},
    "s": {"type": "spin", "j": 1.5},
    "d": {"type": "levels", "levels": 3},
}
DIMS = [3, 2, 2, 2, 4, 3]
A = on(DIMS, 0, qutip.destroy(3))
N = on(DIMS, 0, qutip.num(3))
X, Y, Z, PLUS, MINUS = (
    [on(DIMS, site, operator) for site in (1, 2, 3)]
    for operator in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmap(), qutip.sigmam())
)
J = {name: on(DIMS, 4, qutip.jmat(1.5, name)) for name in "xyz+-"}
GROUND = {"c": 0, "q": -1, "s": -1.5, "d": 0}

OPERATORS = {
    "c.a": A,
    "c.adag": A.dag(),
    "c.n": N,
    "q[0].x + 2 * q[1].y + 3 * q[2].z": X[0] + 2 * Y[1] + 3 * Z[2],
    "q[1].plus + 2 * q[2].minus": PLUS[1] + 2 * MINUS[2],
    "s.x + 2 * s.y + 3 * s.z": J["x"] + 2 * J["y"] + 3 * J["z"],
    "s.plus + 2 * s.minus": J["+"] + 2 * J["-"],
    "d.ketbra(0, 2)": on(DIMS, 5, qutip.projection(3, 0, 2)),
    "s.ketbra(n, 1) * q[1].ketbra(0, 1)": on(DIMS, 4, qutip.projection(4, 3, 1)) * PLUS[1],
    "q[n].x + q[-1].y": X[0] + Y[2],
    "sum(q[i].z * q[i + 1].x for i in range(n))": Z[0] * X[1] + Z[1] * X[2] + Z[2] * X[0],
    "sum(sum(q[i].z * q[k].z / (k - i) for k in range(i + 1, n)) for i in range(n))": (
        Z[0] * Z[1] + Z[1] * Z[2] + Z[0] * Z[2] / 2
    ),
    "dag(2j * c.a * s.plus)": (2j * A * J["+"]).dag(),
    "(1j * c.a + q[0].y).dag() * c.a.dag()": (1j * A + Y[0]).dag() * A.dag(),
    "c.a * c.adag - c.adag * c.a": qutip.commutator(A, A.dag()),
    "(c.a + c.adag)^3 - 1 +\n c.a**2 / g": (A + A.dag()) ** 3 - 1 + 2 * A * A,
    "-c.n * (c.n - 1) * lgamma(n + 1)": -N * (N - 1) * np.log(6),
    "sqrt(c.n) * c.a": N.sqrtm() * A,
    "1 / (1 + c.n)": on(DIMS, 0, qutip.qdiags([1, 1 / 2, 1 / 3], 0)),
    "(c.n >= 1) * max(s.z, 0)": on(DIMS, 0, qutip.qdiags([0, 1, 1], 0))
    * on(DIMS, 4, qutip.qdiags([1.5, 0.5, 0, 0], 0)),
    "exp(1j * pi * c.n)": (1j * np.pi * N).expm(),
    "exp(g * (c.adag - c.a))": on(DIMS, 0, qutip.displace(3, 0.5)),
    "cos(s.y)": J["y"].cosm(),
}


def large(**keys):
    usual = {"subsystems": SUBSYSTEMS, "hamiltonian": "n * g * u * c.n", "initial_state": GROUND}
    return problem_with(**usual | {"parameters": {"n": 3, "g": 0.5}} | keys)


@pytest.fixture(scope="module")
def statement():
    return large().cached(Statement)


@pytest.mark.parametrize("formula", OPERATORS)
def test_a_formula_is_the_operator_that_qutip_builds(statement, formula):
    (matrix,) = statement.reader.on_each("operator", formula)
    assert np.abs(matrix.toarray() - OPERATORS[formula].full()).max() < 1e-12


def test_a_free_index_gives_one_operator_for_each_value(statement):
    matrices = statement.reader.on_each("operator", "(1 + i) * q[i].minus * q[i + 1].plus")
    expected = [(1 + i) * MINUS[i] * PLUS[(i + 1) % 3] for i in range(3)]
    assert np.array_equal([matrix.toarray() for matrix in matrices], [each.full() for each in expected])


UP, DOWN = qutip.fock_dm(2, 0), qutip.fock_dm(2, 1)
COHERENT = qutip.coherent(3, 0.3 + 0.4j)
ALONG_Y = (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit()
LOWEST = {"c": [qutip.fock_dm(3, 0)], "q": [DOWN] * 3, "s": [qutip.spin_state(1.5, -1.5)], "d": [qutip.fock_dm(3, 0)]}
STATES = {
    "number": ("c", "n - 1", [qutip.fock_dm(3, 2)]),
    "thermal": ("c", {"thermal": "g"}, [qutip.thermal_dm(3, 0.5)]),
    "ket": ("c", COHERENT, [COHERENT]),
    "matrix": ("c", 0.5 * (COHERENT.proj() + qutip.fock_dm(3, 1)), [0.5 * (COHERENT.proj() + qutip.fock_dm(3, 1))]),
    "populations": ("d", ["g", 0.2, 0.3], [qutip.qdiags([0.5, 0.2, 0.3], 0)]),
    "one for all": ("q", 1, [UP] * 3),
    "one for each": ("q", [1, ALONG_Y, -1], [UP, ALONG_Y, DOWN]),
    "m": ("s", 0.5, [qutip.spin_state(1.5, 0.5)]),
    "level": ("d", 2, [qutip.fock_dm(3, 2)]),
}


@pytest.mark.parametrize("form", STATES)
def test_a_product_state_is_the_one_that_qutip_builds_also_after_storing(form):
    name, given, factors = STATES[form]
    problem = st.Problem(**large(initial_state=GROUND | {name: given}).to_data())
    kets = problem.cached(Statement).start
    each = [factor for factors in (LOWEST | {name: factors}).values() for factor in factors]
    expected = qutip.tensor([factor.proj() if factor.isket else factor for factor in each])
    assert np.abs(kets @ kets.conj().T - expected.full()).max() < 1e-12


class Cavity:
    """Two qubits in a cavity that is driven with a phase. Each qubit has a bath of its own."""

    HAMILTONIAN = """
        c.n + w * sum(q[i].z for i in range(2)) / 2 + 0.4 * sum(q[i].plus * c.a + q[i].minus * c.adag for i in range(2))
        + u * (exp(1j * phase) * c.a + exp(-1j * phase) * c.adag) + 0.1 * (q[0].y - u)^2
    """
    VALUES = ((0.5, 0.3), (-0.4, 1.9))

    def __init__(self, levels):
        self.levels = levels
        self.dims = [2, 2, levels]
        self.a = on(self.dims, 2, qutip.destroy(levels))
        self.minus = [on(self.dims, site, qutip.sigmam()) for site in (0, 1)]

    def problem(self, **keys):
        usual = {
            "subsystems": {"q": {"type": "qubit", "count": 2}, "c": {"type": "oscillator", "levels": self.levels}},
            "parameters": {"w": 1.3},
            "hamiltonian": self.HAMILTONIAN,
            "controls": {"u": control(), "phase": control()},
            "initial_state": {"q": [1, -1], "c": {"thermal": 0.2}},
            "quantities": {"field": {"final": "1j * (c.a - c.adag) + q[0].x * q[1].y + q[0].z"}},
            "minimize": "field",
        }
        return problem_with(**usual | keys)

    def field(self, collapse, w=1.3):
        y = [on(self.dims, site, qutip.sigmay()) for site in (0, 1)]
        z = [on(self.dims, site, qutip.sigmaz()) for site in (0, 1)]
        exchange = 0.4 * sum(self.minus) * self.a.dag()
        hamiltonians = []
        for u, phase in self.VALUES:
            moves = exchange + u * np.exp(1j * phase) * self.a
            hamiltonians.append(self.a.dag() * self.a + w * sum(z) / 2 + moves + moves.dag() + 0.1 * (y[0] - u) ** 2)
        start = qutip.tensor(UP, DOWN, qutip.thermal_dm(self.levels, 0.2))
        observable = 1j * (self.a - self.a.dag()) + on(self.dims, 0, qutip.sigmax()) * y[1] + z[0]
        return qutip.expect(observable, after(start, hamiltonians, 1, collapse))


@pytest.mark.parametrize(("levels", "is_large"), [(2, False), (5, True)])
def test_an_open_problem_in_formulas_evolves_as_mesolve_has_it(levels, is_large):
    cavity = Cavity(levels)
    bath = {"jump": "q[i].minus", "gap": "w", "rate": 0.3, "beta": 0.7}
    problem = cavity.problem(baths=[bath], collapse=[{"operator": "c.a * q[i].z", "rate": 0.2}])
    assert takes_series(problem) == is_large
    downhill = 1 / (1 + np.exp(-0.7 * 1.3))
    collapse = []
    for site, minus in enumerate(cavity.minus):
        collapse += [np.sqrt(0.3 * downhill) * minus, np.sqrt(0.3 * (1 - downhill)) * minus.dag()]
        collapse.append(np.sqrt(0.2) * cavity.a * on(cavity.dims, site, qutip.sigmaz()))
    assert scored(problem, cavity.VALUES).field == pytest.approx(cavity.field(collapse), abs=1e-8)
    assert_gradient_is_the_slope(problem, cavity.VALUES)


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "is_large"), [(3, False), (17, True)])
def test_a_closed_problem_in_formulas_evolves_as_mesolve_has_it(levels, is_large):
    cavity = Cavity(levels)
    problem = cavity.problem()
    assert takes_series(problem) == is_large
    assert scored(problem, cavity.VALUES).field == pytest.approx(cavity.field([]), abs=1e-8)
    assert_gradient_is_the_slope(problem, cavity.VALUES)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [2, 4])
def test_an_uncertain_parameter_changes_a_formula_of_operators(levels):
    cavity = Cavity(levels)
    problem = cavity.problem(collapse=[{"operator": "w * c.a"}], uncertain={"w": [0.5, 2.0]})
    expected = np.mean([cavity.field([w * cavity.a], w) for w in (0.5, 2.0)])
    assert scored(problem, cavity.VALUES).objective == pytest.approx(expected, abs=1e-8)
    assert_gradient_is_the_slope(problem, cavity.VALUES)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [2, 4])
def test_an_optimised_parameter_changes_a_formula_of_operators(levels):
    cavity = Cavity(levels)
    problem = cavity.problem(collapse=[{"operator": "c.a"}], optimize={"w": [0, 3]})
    program = system_of(searched(problem)).program()
    values = np.column_stack([cavity.VALUES, [2.0, 2.0]])
    cost = program.derivatives(values).cost * program.cost.unit
    assert cost == pytest.approx(cavity.field([cavity.a], w=2.0), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("j", [0.5, 40])
def test_the_time_in_a_formula_follows_along_ramps(j):
    problem = problem_with(
        subsystems={"s": {"type": "spin", "j": j}},
        hamiltonian="u * exp(-3j * t) * s.plus + dag(u * exp(-3j * t) * s.plus) + (t > 0.3) * s.z / duration",
        initial_state={"s": j},
        shape="linear",
        quantities={"across": {"final": "s.x"}},
    )
    knots = [0.2, 1.0, -0.5]

    def hamiltonian(t):
        drive = np.interp(t, [0, 0.5, 1], knots) * np.exp(-3j * t) * qutip.jmat(j, "+")
        return drive + drive.dag() + (t > 0.3) * qutip.jmat(j, "z")

    states = qutip.sesolve(hamiltonian, qutip.spin_state(j, j), [0, 0.3, 0.5, 1], options=TIGHT).states
    assert scored(problem, knots).across == pytest.approx(qutip.expect(qutip.jmat(j, "x"), states[-1]), rel=1e-6)


def test_sizes_follow_their_parameters():
    problem = problem_with(
        parameters={"fock": 2, "N": 1, "spin": 0.5},
        subsystems={
            "c": {"type": "oscillator", "levels": "fock"},
            "q": {"type": "qubit", "count": "N"},
            "s": {"type": "spin", "j": "spin"},
        },
        hamiltonian="u * (c.n + s.z + sum(q[i].z for i in range(N)))",
        initial_state={"c": "fock - 1", "q": 1, "s": "spin"},
        controls={"u": control(final=1)},
    )
    assert scored(problem, [1, 2]).work == pytest.approx(1 + 1 + 0.5)
    larger = problem.with_parameters(fock=5, N=3, spin=2)
    assert larger.cached(Statement).dims == (5, 2, 2, 2, 5)
    assert scored(larger, [1, 2]).work == pytest.approx(4 + 3 + 2)
