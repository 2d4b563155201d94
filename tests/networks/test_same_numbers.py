"""One system gives the same numbers however it is stated, and by whichever method it is solved."""

import numpy as np
import pytest
from scipy.special import gammaln, softmax
from scipy.stats import poisson

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import system_of
from tests.networks.problems import field, molecules, scored, sparse, spins, unmerged, wavy

pytestmark = pytest.mark.xdist_group("common-network")  # which loads the compiled loops only once

# Two dots, in the order in which the last variable changes fastest: (left, right) = 00, 01, 10, 11.
LEFT = np.array([0, 0, 1, 1])
RIGHT = np.array([0, 1, 0, 1])
BATHS = [
    {"name": "source", "force": "0.6 + 0.2 * h", "rate": "1 + 0.3 * h^2"},
    {"name": "drain", "spectrum": "ohmic", "cutoff": 4, "rate": "2 / (1 + energy)"},
    {"name": "phonons", "spectrum": "arrhenius", "rate": 0.7},
]
CHANGES = [{"left": 1}, {"right": 1}, {"left": -1, "right": 1}]
LINKS = [[[0, 2], [1, 3]], [[0, 1], [2, 3]], [[2, 1]]]


def double_dot(*, as_links, cyclic, shape):
    counted = {"count": LINKS[1]} if as_links else {"count": True}
    quantities = {
        "charge": counted | {"bath": "drain"},
        "noise": counted | {"bath": "drain", "variance": True},
        "dwell": {"integral": "1 + h^2", "observable": LEFT * RIGHT if as_links else "left * right"},
    }
    baths = [
        bath | ({"links": links} if as_links else {"change": change})
        for bath, links, change in zip(BATHS, LINKS, CHANGES, strict=True)
    ]
    keys = {"kind": "markov", "beta": 1.3, "duration": 2, "steps": 3, "shape": shape, "baths": baths}
    if as_links:
        terms = [{"operator": LEFT, "coefficient": "h"}, {"operator": RIGHT, "coefficient": "g * h"}]
        keys |= {"hamiltonian": 0.8 * LEFT * RIGHT + 0.3 * RIGHT + 4 * LEFT, "terms": terms}
    else:
        variables = {"left": {"range": [0, 1]}, "right": {"values": [0, 1]}}
        keys |= {"hamiltonian": "(h + 4) * left + (0.3 + g * h + 0.8 * left) * right", "variables": variables}
    if cyclic:
        baths[0]["beta"] = "1 + 0.1 * g"
        controls = {name: {"bounds": [-1, 1]} for name in "hg"}
        formula = "power - power_variance + heat_drain + control_power + charge - noise + dwell"
        return keys | {"controls": controls, "quantities": quantities, "maximize": formula}
    quantities["jarzynski"] = {"exp_work": 0.7}
    formula = "work + work_variance + heat_drain + control_work + charge + noise + dwell + log(jarzynski)"
    controls = {name: field(reach=1) for name in "hg"}
    return keys | {"controls": controls, "quantities": quantities, "minimize": formula}


def derivatives(keys):
    problem = st.Problem(**keys)
    program = system_of(problem).program()
    found = program.derivatives(program.space.fit(wavy(problem)))
    units = np.tile(program.landscape.units, program.space.steps.rows)
    return found.gradient * program.cost.unit / units, found.jacobian / units


@pytest.mark.parametrize("shape", ["constant", "linear"])
@pytest.mark.parametrize("cyclic", [False, True], ids=["two-ends", "cycle"])
def test_links_and_variables_agree_dense_and_sparse(shape, cyclic):
    by_links = double_dot(as_links=True, cyclic=cyclic, shape=shape)
    by_variables = double_dot(as_links=False, cyclic=cyclic, shape=shape)
    wanted = scored(by_links)
    gradient, jacobian = derivatives(by_links)
    for is_sparse in (False, True):
        with sparse(is_sparse):
            found = scored(by_variables)
            its_gradient, its_jacobian = derivatives(by_variables)
        assert found.readings == pytest.approx(wanted.readings, rel=1e-8, abs=1e-10)
        assert found.entropy_production == pytest.approx(wanted.entropy_production, rel=1e-8)
        assert found.distance == pytest.approx(wanted.distance, abs=1e-9)
        assert its_gradient == pytest.approx(gradient, abs=1e-6)
        assert its_jacobian == pytest.approx(jacobian, abs=1e-6)


def collective(count):
    """n of the spins point down."""
    return spins(
        count,
        variables={"n": {"range": [0, "N"]}},
        hamiltonian="-h * (N - 2 * n) - 0.3 * (N - 2 * n)^2 / N",
        state_entropy="lgamma(N + 1) - lgamma(n + 1) - lgamma(N - n + 1)",
        baths=[{"change": {"n": 1}, "rate": "N - n"}],
    )


def test_eight_spins_give_what_their_collective_variable_does():
    all_to_all = (
        "-h * sum(s[i] for i in range(N)) - 0.3 * sum(sum(s[i] * s[j] for j in range(N)) for i in range(N)) / N"
    )
    further = {"minimize": "work + work_variance"}
    wanted = scored(collective(8) | further)
    keys = spins(8, hamiltonian=all_to_all) | further
    merged = scored(keys)
    assert system_of(st.Problem(**keys)).dynamics.size == 9
    with unmerged():
        assert system_of(st.Problem(**keys)).dynamics.size == 256
        single = scored(keys)
    for found in (merged, single):
        assert found.readings == pytest.approx(wanted.readings, rel=1e-10)
        assert found.entropy_production == pytest.approx(wanted.entropy_production, rel=1e-10)
        assert found.trajectory["s_mean"] == pytest.approx(1 - wanted.trajectory["n_mean"] / 4, abs=1e-11)
        assert found.trajectory["s_spread"] == pytest.approx(wanted.trajectory["n_spread"] / 4, abs=1e-11)
        assert found.trajectory["s_distribution"] == pytest.approx(wanted.trajectory["n_distribution"][:, ::-1])


@pytest.mark.parametrize(
    "breaking",
    [
        {"initial_state": {"s": [1, -1, -1, 1, 1, 1]}},
        {"baths": [{"change": {"s": 1}, "rate": "1 + mod(i, 2)"}]},
        {"baths": [{"change": {"s": 1}, "rate": "1.5 + s[i + 1]"}]},
        {"baths": [{"change": {"s": 1}}, {"change": {"s[2]": 1}, "beta": 0.2}]},
        {"hamiltonian": "-sum((h + 1e-5 * i) * s[i] for i in range(N))"},
        {"hamiltonian": "sqrt(1 + (h + s[0] + s[3])^2) - h * sum(s[i] for i in range(N))"},
    ],
)
def test_states_are_merged_only_as_far_as_a_symmetry_goes(breaking):
    keys = spins(6, quantities={"corner": {"final": "s[0] * s[1]"}}, minimize="work + corner") | breaking
    merged = scored(keys)
    with unmerged():
        single = scored(keys)
    assert merged.readings == pytest.approx(single.readings, abs=1e-11)
    assert merged.trajectory["s_by_index"] == pytest.approx(single.trajectory["s_by_index"], abs=1e-11)


def test_long_arrays_give_what_variables_do():
    numbers = np.arange(81)
    keys = molecules(80, hamiltonian="-(h + 3) * n")
    wanted = scored(keys)
    del keys["variables"]
    found = scored(
        keys
        | {
            "hamiltonian": -3 * numbers,
            "state_entropy": -gammaln(numbers + 1),
            "controls": {"h": field() | {"operator": -numbers}},
            "baths": [{"links": np.column_stack([numbers[:-1], numbers[1:]]), "spectrum": "arrhenius"}],
        }
    )
    assert (found.work, found.distance) == pytest.approx((wanted.work, wanted.distance), rel=1e-11)
    assert found.trajectory["state_mean"] == pytest.approx(wanted.trajectory["n_mean"])


def test_a_driven_reaction_has_the_stationary_law_of_mass_action():
    """Each of ∅ ⇌ A ⇌ B ⇌ ∅ has one molecule, so the law is Poisson's with the means of the rate equations."""
    baths = [
        {"change": {"A": 1}, "force": 1.5},
        {"change": {"A": -1, "B": 1}, "rate": "2 * A"},
        {"change": {"B": -1}, "rate": "B"},
    ]
    keys = molecules(
        variables={name: {"range": [0, 24]} for name in "AB"},
        state_entropy="-lgamma(A + 1) - lgamma(B + 1)",
        hamiltonian="-h * A + 0.3 * B",
        baths=[bath | {"spectrum": "arrhenius"} for bath in baths],
        target="free",
    )
    made, converted, used = np.exp(np.array([1.5 - 0.5, 0.5 - 0.3, 0.3]) / 2)
    equations = [[1 / made + 2 * converted, -2 / converted], [-2 * converted, 2 / converted + used]]
    of_a, of_b = np.linalg.solve(equations, [made, 1 / used])
    start = {name: column[0] for name, column in scored(keys).trajectory.items()}
    assert start["A_distribution"] == pytest.approx(poisson.pmf(np.arange(25), of_a), abs=1e-12)
    assert (start["B_mean"], start["B_spread"] ** 2) == pytest.approx((of_b, of_b), rel=1e-10)


def test_dimers_in_equilibrium_have_the_law_of_mass_action():
    keys = molecules(
        variables={name: {"range": [0, 20]} for name in "AB"},
        sector={"A": 20, "B": 0},
        state_entropy="-lgamma(A + 1) - lgamma(B + 1)",
        hamiltonian="-h * B",
        baths=[{"change": {"A": -2, "B": 1}, "rate": "A * (A - 1)", "spectrum": "arrhenius"}],
        initial_state={"A": 20, "B": 0},
        duration=200,
        steps=1,
    )
    problem = st.Problem(**keys)
    found = st.evaluate(problem, st.Protocol(("h",), np.array([0, 200.0]), np.array([[0.5]])))
    single = np.arange(0, 21, 2)
    dimers = (20 - single) / 2
    law = softmax(0.5 * dimers - gammaln(single + 1) - gammaln(dimers + 1))
    assert found.trajectory["A_distribution"][-1] == pytest.approx(law, abs=1e-12)
    assert law @ dimers == pytest.approx(np.exp(0.5) * law @ (single * (single - 1)))


@pytest.mark.parametrize(("sites", "particles"), [(6, 2), pytest.param(14, 7, marks=pytest.mark.slow)])
def test_an_exclusion_process_on_a_ring_carries_its_known_current(sites, particles):
    keys = spins(
        sites,
        variables={"n": {"values": [0, 1], "count": "N"}},
        sector={"n": [1] * particles + [0] * (sites - particles)},
        hamiltonian="h * n[0]",
        controls={"h": field(0, 0)},
        baths=[{"change": {"n[i]": -1, "n[i + 1]": 1}, "force": 1.2}],
        quantities={"hops": {"count": True}},
        minimize="work - hops",
    )
    problem = st.Problem(**keys)
    found = st.evaluate(problem, st.Protocol(("h",), np.array([0, 2.0]), np.zeros((1, 1))))
    assert found.replay_error < 1e-8
    assert found.hops == pytest.approx(2 * np.tanh(0.6) * particles * (sites - particles) / (sites - 1), rel=1e-9)
    assert found.trajectory["n_by_index"] == pytest.approx(particles / sites)


@pytest.mark.parametrize(("count", "is_refused"), [(50, False), (80, True), (150, True)])
def test_a_cycle_behind_a_high_barrier_is_right_or_refused(count, is_refused):
    """At a constant field it is the Gibbs state, however slowly a magnet's two wells exchange probability."""
    keys = collective(count) | {
        "hamiltonian": "-h * (N - 2 * n) - (N - 2 * n)^2 / N",
        "target": "periodic",
        "controls": {"h": {"bounds": [-1, 1]}},
        "quantities": {"down": {"integral": 1, "observable": "n"}},
        "minimize": "down",
    }
    problem = st.Problem(**keys)
    protocol = st.Protocol(("h",), np.array([0, 1, 2.0]), np.full((2, 1), 0.01))
    if is_refused:
        with pytest.raises(st.InputError, match=r"no unique fixed point.*high barrier"):
            st.evaluate(problem, protocol)
        return
    down = np.arange(count + 1)
    moment = count - 2 * down
    gibbs = softmax(0.01 * moment + moment**2 / count - gammaln(down + 1) - gammaln(count - down + 1))
    assert st.evaluate(problem, protocol).down == pytest.approx(gibbs @ down, rel=1e-6)


def test_two_wells_behind_a_high_barrier_keep_their_weights():
    """A chain has a product formula, also where two baths drive it."""
    numbers = np.arange(400)
    energy = "60 * ((n - 200)^2 / 120^2 - 1)^2 + (h + 0.5) * n / 100"
    baths = [{"change": {"n": 1}, "force": force, "spectrum": "arrhenius"} for force in (0.3, -0.29)]
    keys = molecules(399, hamiltonian=energy, state_entropy=None, baths=baths, target="free")
    released = -np.diff(60 * ((numbers - 200) ** 2 / 120**2 - 1) ** 2)
    onwards, back = (sum(np.exp(sign * (released + force) / 2) for force in (0.3, -0.29)) for sign in (1, -1))
    law = softmax(np.append(0, np.log(onwards / back).cumsum()))
    assert scored(keys).trajectory["n_mean"][0] == pytest.approx(law @ numbers, rel=1e-10)
