"""Gates, ergotropy, entropy and purity, against QuTiP's propagators and partial traces."""

import numpy as np
import pytest
import qutip

from tests.quantum.by_hand import after, assert_gradient_is_the_slope, control, on, problem_with, scored

DIMS = [2, 3, 2]
SUBSYSTEMS = {"a": {"type": "qubit"}, "b": {"type": "levels", "levels": 3}, "c": {"type": "qubit"}}
HAMILTONIAN = "u * (a.y + c.x) + (1 + a.x) * (hop + dag(hop)) + c.y * (b.ketbra(1, 2) + b.ketbra(2, 1)) + 0.3 * a.z"
VALUES = [0.7, -1.1]
LOSS = {"operator": "b.ketbra(0, 1) + 0.5j * a.minus", "rate": 0.3}
QUTIP_LOSS = np.sqrt(0.3) * (on(DIMS, 1, qutip.projection(3, 0, 1)) + 0.5j * on(DIMS, 0, qutip.sigmam()))
ENVIRONMENTS = pytest.mark.parametrize("is_open", [False, True], ids=["closed", "open"])


def hamiltonian(u):
    lower, upper = (on(DIMS, 1, qutip.projection(3, n, n + 1) + qutip.projection(3, n + 1, n)) for n in (0, 1))
    drive = on(DIMS, 0, qutip.sigmay()) + on(DIMS, 2, qutip.sigmax())
    exchange = (1 + on(DIMS, 0, qutip.sigmax())) * lower + on(DIMS, 2, qutip.sigmay()) * upper
    return u * drive + exchange + 0.3 * on(DIMS, 0, qutip.sigmaz())


def three_parts(is_open, **keys):
    text = HAMILTONIAN.replace("hop", "b.ketbra(0, 1)")
    return problem_with(subsystems=SUBSYSTEMS, hamiltonian=text, collapse=[LOSS] * is_open, **keys)


def process_fidelity(gate, levels, collapse):
    channel = qutip.to_super(qutip.qeye(DIMS))
    for u in VALUES:
        channel = (qutip.liouvillian(hamiltonian(u), collapse) / len(VALUES)).expm() * channel
    kets = [qutip.basis(DIMS, list(map(int, np.unravel_index(level, DIMS)))) for level in levels]
    wanted = [sum(entry * ket for entry, ket in zip(column, kets, strict=True)) for column in np.transpose(gate)]
    pairs = [(i, j) for i in range(len(kets)) for j in range(len(kets))]
    total = sum(wanted[i].dag() * channel(kets[i] * kets[j].dag()) * wanted[j] for i, j in pairs)
    return total.real / len(kets) ** 2


GATES = {
    "subspace with leakage": (qutip.rand_unitary(3, seed=1).full(), [7, 0, 2], [7, 0, 2]),
    "product states": ("Y", [{"a": -1, "b": 0, "c": 1}, {"a": 1, "b": 0, "c": 1}], [6, 0]),
    "all levels": (qutip.rand_unitary(12, seed=2).full(), None, range(12)),
}


@ENVIRONMENTS
@pytest.mark.parametrize(
    "case", ["subspace with leakage", *(pytest.param(c, marks=pytest.mark.slow) for c in list(GATES)[1:])]
)
def test_a_gate_needs_no_state_and_has_the_process_fidelity(case, is_open):
    gate, subspace, levels = GATES[case]
    problem = three_parts(is_open, quantities={"f": {"gate": gate, "subspace": subspace}}, minimize="1 - f")
    unitary = qutip.sigmay().full() if isinstance(gate, str) else gate
    assert scored(problem, VALUES).f == pytest.approx(process_fidelity(unitary, levels, [QUTIP_LOSS] * is_open))
    assert_gradient_is_the_slope(problem, VALUES)


def test_a_gate_is_met_whatever_its_phase():
    controls = {"u": control(-4, 4) | {"operator": "X / 2"}}
    problem = problem_with(controls=controls, quantities={"f": {"gate": "X"}}, minimize="1 - f")
    assert scored(problem, [np.pi, np.pi]).f == pytest.approx(1, abs=1e-12)
    assert scored(problem, [1, 2]).f == pytest.approx(np.sin(0.75) ** 2, abs=1e-12)


def ergotropy(state, energy):
    return qutip.expect(energy, state) - state.eigenenergies(sort="high") @ energy.eigenenergies()


@ENVIRONMENTS
@pytest.mark.parametrize("populations", [[1, 0, 0], pytest.param([0.5, 0.3, 0.2], marks=pytest.mark.slow)])
def test_the_quantities_of_a_part_are_those_of_qutips_partial_trace(is_open, populations):
    quantities = {
        "useful": {"ergotropy": "a.y * c.z + c.x / 2", "of": ["c", "a"]},
        "own": {"ergotropy": [0, 1, 3], "of": "b"},
        "whole": {"ergotropy": "a.z + b.ketbra(2, 2) * c.y"},
        "mixed": {"entropy": True, "of": "b"},
        "ends": {"purity": True, "of": ["a", "c"]},
        "all": {"purity": True},
        "f": {"gate": "X", "subspace": [0, 1]},
    }
    problem = three_parts(
        is_open,
        initial_state={"a": 1, "b": populations, "c": -1},
        quantities=quantities,
        minimize=" + ".join(quantities),
    )
    start = qutip.tensor(qutip.fock_dm(2, 0), qutip.qdiags(populations, 0), qutip.fock_dm(2, 1))
    collapse = [QUTIP_LOSS] * is_open
    state = after(start, list(map(hamiltonian, VALUES)), 1, collapse)
    pair = qutip.tensor(qutip.sigmay(), qutip.sigmaz()) + on([2, 2], 1, qutip.sigmax()) / 2
    whole = on(DIMS, 0, qutip.sigmaz()) + on(DIMS, 1, qutip.fock_dm(3, 2)) * on(DIMS, 2, qutip.sigmay())
    expected = {
        "useful": ergotropy(state.ptrace([0, 2]), pair),
        "own": ergotropy(state.ptrace(1), qutip.qdiags([0, 1, 3], 0)),
        "whole": ergotropy(state, whole),
        "mixed": qutip.entropy_vn(state.ptrace(1)),
        "ends": state.ptrace([0, 2]).purity(),
        "all": state.purity(),
        "f": process_fidelity(qutip.sigmax().full(), [0, 1], collapse),
    }
    assert scored(problem, VALUES).quantities == pytest.approx(expected, abs=1e-8)
    assert_gradient_is_the_slope(problem, VALUES)


@pytest.mark.slow
@ENVIRONMENTS
def test_a_part_is_right_where_a_conserved_number_leaves_few_levels(is_open):
    problem = problem_with(
        subsystems={"q": {"type": "qubit", "count": 4}},
        hamiltonian="u * q[1].z + sum(q[i].plus * q[i + 1].minus + q[i].minus * q[i + 1].plus for i in range(3))",
        initial_state={"q": [1, -1, -1, -1]},
        collapse=[{"operator": "q[i].z", "rate": 0.1}] * is_open,
        quantities={
            "s": {"entropy": True, "of": ["q[0]", "q[2]"]},
            "e": {"ergotropy": "q[1].x + q[1].z", "of": "q[1]"},
        },
        minimize="s + e",
    )
    dims = [2] * 4
    z = [on(dims, site, qutip.sigmaz()) for site in range(4)]
    hops = sum(on(dims, site, qutip.sigmap()) * on(dims, site + 1, qutip.sigmam()) for site in range(3))
    hamiltonians = [u * z[1] + hops + hops.dag() for u in VALUES]
    state = after(qutip.fock_dm(dims, [0, 1, 1, 1]), hamiltonians, 1, [np.sqrt(0.1) * each for each in z] * is_open)
    expected = {
        "s": qutip.entropy_vn(state.ptrace([0, 2])),
        "e": ergotropy(state.ptrace(1), qutip.sigmax() + qutip.sigmaz()),
    }
    assert scored(problem, VALUES).quantities == pytest.approx(expected, abs=1e-8)
    assert_gradient_is_the_slope(problem, VALUES)
