"""Each stepper, beside dense exponentials and finite differences; and stiff networks as a whole."""

from unittest import mock

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import null_space

import shortcut_train as st
from shortcut_train.physics.control.exact.sparse import episode
from shortcut_train.physics.numerics.sparse import implicit, polynomials, stationary
from shortcut_train.physics.numerics.sparse.choice import stepper_for
from shortcut_train.physics.numerics.sparse.explicit import Explicit
from shortcut_train.physics.numerics.sparse.generator import Arrows, Generator
from shortcut_train.physics.numerics.sparse.implicit import Implicit
from shortcut_train.physics.numerics.sparse.stepper import Memory, Precision
from shortcut_train.physics.numerics.sparse.uniformisation import Uniformisation
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.physics.systems.markov.network.replay import solvers
from tests.networks.problems import molecules, scored, sparse, spins, unmerged, wavy

pytestmark = pytest.mark.xdist_group("common-network")

PRECISION = Precision(1e-14, 1e-12, lambda first, second: np.abs(first - second).sum())
SIZE = 40
CLASSES = 5


def random_generator(rng):
    """A ring, whose arrows make runs, and some others."""
    ring = np.arange(SIZE)
    source = np.concatenate([ring, np.roll(ring, 1), rng.integers(SIZE, size=30)])
    target = np.concatenate([np.roll(ring, 1), ring, rng.integers(SIZE, size=30)])
    classes = rng.integers(CLASSES, size=len(source))
    return Generator(SIZE, CLASSES, Arrows(source, target, classes, rng.uniform(0.5, 1, len(source))))


def coefficients_at(shares, scale):
    rates = scale * (1 + np.arange(CLASSES)) * (1 + 0.5 * np.sin(np.add.outer(shares, np.arange(CLASSES))) ** 2) / 5
    rates = rates if len(shares) > 1 else scale * (1 + np.arange(CLASSES))[None] / 5
    return np.stack([rates, -rates, rates * np.linspace(-1, 1, CLASSES) / scale], axis=-1)


@pytest.mark.parametrize(
    ("method", "nodes", "scale", "is_wide"),
    [
        (Uniformisation, 1, 1, False),
        (Uniformisation, 1, 300, False),
        (Explicit, 9, 2, False),
        (Implicit, 1, 300, False),
        (Implicit, 9, 300, False),
        (Implicit, 9, 5, True),
    ],
)
def test_a_stepper_is_exact_and_so_are_its_derivatives(method, nodes, scale, is_wide, monkeypatch):
    monkeypatch.setattr(implicit, "_MOST_BAND_ENTRIES", 0 if is_wide else 2**26)
    rng = np.random.default_rng(0)
    generator = random_generator(rng)
    coefficients = coefficients_at(polynomials.nodes(nodes), scale)
    stepper = method(generator, coefficients, generator.speed(coefficients), PRECISION)
    start = np.append(rng.dirichlet(np.ones(SIZE)), 0.3)
    end = stepper.follow(start, Memory(10**6))

    def matrix(share, state):
        now = np.tensordot(polynomials.interpolation(nodes, np.array([share])), coefficients, axes=1)
        return np.pad(generator.dense(now)[0].T, ((0, 0), (0, 1)))

    exact = solve_ivp(lambda t, y: matrix(t, y) @ y, (0, 1), start, "LSODA", jac=matrix, rtol=1e-11, atol=1e-13)
    assert end == pytest.approx(exact.y[:, -1], abs=1e-9)

    costate, other = rng.normal(size=(2, SIZE + 1))
    before, slopes = stepper.pull_back(costate)
    assert costate @ stepper.carry(np.column_stack([start, other])) == pytest.approx([before @ start, before @ other])
    change = 1e-5 * rng.normal(size=coefficients.shape)
    up, down = (stepper.with_coefficients(coefficients + move).carry(start[:, None]) for move in (change, -change))
    assert np.vdot(slopes, change) == pytest.approx(costate @ (up - down)[:, 0] / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("nodes", "scale", "method"), [(1, 1, Uniformisation), (9, 1, Explicit), (1, 1e7, Implicit), (9, 1e4, Implicit)]
)
def test_only_stiff_rates_take_the_implicit_method(nodes, scale, method):
    generator = random_generator(np.random.default_rng(0))
    assert type(stepper_for(generator, coefficients_at(polynomials.nodes(nodes), scale), PRECISION)) is method


@pytest.mark.parametrize("most_operations", [0, 1e9], ids=["iteration", "elimination"])
def test_the_stationary_state_is_the_null_vector(most_operations, monkeypatch):
    monkeypatch.setattr(stationary, "_MOST_OPERATIONS", most_operations)
    generator = random_generator(np.random.default_rng(1))
    coefficients = coefficients_at([0.5], 1)
    (wanted,) = null_space(generator.dense(coefficients)[0, :, :SIZE].T).T
    found = stationary.stationary_state(generator, coefficients[0], np.full(SIZE, 1 / SIZE))
    assert found == pytest.approx(wanted / wanted.sum(), abs=1e-12)


def stiff(shape):
    """The first spin flips a million times as fast as the others."""
    return spins(3, shape=shape, baths=[{"change": {"s": 1}}, {"change": {"s[0]": 1}, "rate": 1e6}], steps=2)


@pytest.mark.parametrize("shape", ["constant", "linear"])
def test_a_stiff_network_gives_what_dense_maps_do(shape):
    wanted = scored(stiff(shape))
    with sparse():
        assert scored(stiff(shape)).work == pytest.approx(wanted.work, abs=1e-8)


@pytest.mark.slow
def test_a_stiff_network_that_cannot_be_factorised_is_iterated(monkeypatch):
    wanted = scored(stiff("constant"))
    monkeypatch.setattr(implicit, "_MOST_BAND_ENTRIES", 0)
    monkeypatch.setattr(solvers, "_MOST_OPERATIONS", 0)
    monkeypatch.setattr(solvers, "_MOST_DENSE", 0)
    with sparse(), mock.patch.object(solvers, "_iterated", wraps=solvers._iterated) as iterated:
        assert scored(stiff("constant")).work == pytest.approx(wanted.work, abs=1e-8)
    assert iterated.called


@pytest.mark.slow
def test_a_ramp_along_which_the_rates_change_by_decades_is_resolved():
    keys = molecules(6, hamiltonian="-12 * h * n", shape="linear", steps=2, target="free", minimize="work")
    problem = st.Problem(**keys)
    protocol = st.Protocol(("h",), np.array([0, 1, 2.0]), np.array([[-1], [1.0]]), np.array([[1], [-0.5]]))
    wanted = st.evaluate(problem, protocol)
    with sparse():
        found = st.evaluate(problem, protocol)
    assert found.work == pytest.approx(wanted.work, rel=1e-9)
    assert found.replay_error < 1e-6


@pytest.mark.parametrize("shape", ["constant", "linear"])
@pytest.mark.parametrize("target", ["free", "steady"])
def test_checkpoints_change_no_derivative(shape, target, monkeypatch):
    """A steady target of so many states has its Jacobian carried forwards."""
    with unmerged(), sparse():
        problem = st.Problem(**spins(5, shape=shape, target=target))
        program = system_of(problem).program()
    values = program.space.fit(wavy(problem))
    kept = program.derivatives(values)
    monkeypatch.setattr(episode, "_NUMBERS_KEPT", 0)
    again = program.derivatives(values)
    assert np.array_equal(again.gradient, kept.gradient) and np.array_equal(again.jacobian, kept.jacobian)
    move = 1e-4 * np.random.default_rng(0).normal(size=values.shape)
    up, down = (program.exactly(values + sign * move * program.landscape.units) for sign in (1, -1))
    assert kept.gradient @ move.ravel() == pytest.approx((up.cost - down.cost)[0] / 2, rel=1e-5)
    assert kept.jacobian @ move.ravel() == pytest.approx((up.residual - down.residual)[0] / 2, abs=1e-10)
