import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as draw
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.special import expit

import shortcut_train as st
from shortcut_train.physics.systems.levels.two_level.classical_optimum import solve
from tests import systems
from tests.references import CLASSICAL_EXACT, FILE_OPTIMA, PROBLEMS


def theory(name="classical", **parameters):
    return st.theory(st.load_problem(name, **parameters))


def two_states(bounds=(-10, 10), bath=None, **more):
    controls = {"lambda": systems.control([0.5, -0.5], 0, 1, bounds, **more)}
    return systems.problem("markov", controls=controls, baths=[{"links": [[0, 1]], **(bath or {})}])


@pytest.mark.parametrize("row", CLASSICAL_EXACT, ids=lambda row: "{lambda_i}-{lambda_f}-{duration}".format(**row))
@pytest.mark.parametrize("sign", [1, -1])
def test_exact_optimum_and_its_end_jumps_match_quadrature(row, sign):
    known = theory(lambda_i=sign * row["lambda_i"], lambda_f=sign * row["lambda_f"], duration=row["duration"])
    assert known.exact == pytest.approx(row["entropy_production"], rel=1e-7)
    ends = [row["lambda_after_first_jump"], row["lambda_before_last_jump"]]
    assert sign * known.path.controls[[0, -1], 0] == pytest.approx(ends, rel=1e-7)
    assert known.path.times[-1] == pytest.approx(row["duration"], rel=1e-10)


def test_beta_and_rate_only_rescale():
    assert theory(beta=4, lambda_f=0.25).exact == pytest.approx(theory().exact, rel=1e-12)
    assert st.theory(two_states(bath={"rate": 3})).exact == pytest.approx(theory(duration=3).exact, rel=1e-12)


def test_slow_limit_is_the_thermodynamic_length():
    length = 2 * (np.arcsin(np.sqrt(expit(2))) - np.arcsin(np.sqrt(expit(1))))
    assert theory(lambda_i=1, lambda_f=2, duration=1e5).exact == pytest.approx(length**2 / 1e5, rel=1e-4)


def test_gap_to_the_exact_optimum_falls_as_the_square_of_the_steps():
    results = [st.train("classical", episodes=0, steps=steps) for steps in (10, 20, 40, 80)]
    gaps = np.array([result.objective - result.exact for result in results])
    assert gaps[:-1] / gaps[1:] == pytest.approx([4, 4, 4], rel=0.01)


def test_limits_of_the_built_ins():
    assert theory().lambda_f_limit == pytest.approx(1.489689, abs=1e-6)
    assert st.theory(two_states(bounds=(-60, 60))).lambda_f_limit == pytest.approx(1.489880, abs=1e-6)
    assert theory(lambda_f=-1).lambda_f_limit == pytest.approx(-1.489689, abs=1e-6)
    wide = st.load_problem("coherent").to_data()
    wide["controls"]["lambda"]["bounds"] = [-60, 60]
    assert st.theory(st.Problem(**wide)).lambda_f_limit == pytest.approx(1.754697, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "parameters", "reachable"),
    [
        ("classical", {"lambda_f": 1.4896}, True),
        ("classical", {"lambda_f": 1.4897}, False),
        ("classical", {"lambda_i": 2, "lambda_f": -1}, False),
        ("classical", {"lambda_f": 10, "duration": 20}, False),
        ("classical", {"beta": 20, "lambda_i": 1, "lambda_f": 2}, False),
        ("classical", {"beta": 300, "lambda_i": 1, "lambda_f": 2}, True),
        ("quantum", {"lambda_i": 2, "lambda_f": -1}, None),
        ("quantum", {"lambda_i": 8, "lambda_f": 0, "duration": 0.1}, False),
        ("coherent", {"lambda_f": 1.75}, None),
        ("coherent", {"lambda_f": 1.76}, False),
    ],
)
def test_reachability_is_claimed_only_with_a_proof(name, parameters, reachable):
    assert theory(name, **parameters).reachable is reachable


def test_the_shortest_duration_is_the_edge_of_what_is_ruled_out():
    known = theory(lambda_f=1.8)
    assert f"{known.shortest_duration:.7g}" in known.message and "1.489689" in known.message
    assert theory(lambda_f=1.8, duration=known.shortest_duration * 1.0001).reachable is True
    assert theory(lambda_f=1.8, duration=known.shortest_duration * 0.9999).reachable is False


@given(seed=draw.integers(0, 2**32), name=draw.sampled_from(["classical", "coherent"]), size=draw.floats(0.1, 30))
def test_no_protocol_beats_the_theory_of_the_state_that_it_reaches(seed, name, size):
    rng = np.random.default_rng(seed)
    problem = st.load_problem(name, steps=int(rng.integers(1, 6)), lambda_i=rng.normal(), duration=rng.uniform(0.1, 2))
    protocol = st.Protocol.on_equal_steps(problem, systems.random_protocol(problem, seed, size).values.clip(-10, 10))
    scored = st.evaluate(problem, protocol)
    end = {name: values[-1] for name, values in scored.trajectory.items()}
    state = (end["rho_real"] + 1j * end["rho_imag"]).reshape(2, 2) if name == "coherent" else [end["p_0"], end["p_1"]]
    # A hair more time, since one step at a bound lies on the very edge.
    known = st.theory(st.Problem(**problem.to_data() | {"target": state, "duration": problem.duration * (1 + 1e-9)}))
    assert known.reachable is not False
    assert scored.entropy_production >= (known.lower_bound or 0) - 1e-8


def test_exact_becomes_a_bound_where_limits_forbid_its_protocol():
    for problem in (two_states(bounds=(0, 2.3)), two_states(max_slew=100)):
        known = st.theory(problem)
        assert (known.exact, known.lower_bound) == (None, pytest.approx(0.297707484))


def test_two_level_results_need_the_papers_bath():
    coupled = st.load_problem("quantum", lambda_f=3).to_data() | {"baths": [{"coupling": "X + Y"}]}
    for problem in (two_states(bath={"spectrum": "ohmic"}).with_parameters(lambda_f=3), st.Problem(**coupled)):
        assert st.theory(problem) == st.Theory()


def test_two_controls_have_an_exact_value_only_along_the_start():
    assert theory("quantum").exact == theory("classical").exact
    assert theory("quantum", lambda_i=1, lambda_f=2).exact == pytest.approx(0.275414674)
    assert theory("coherent").exact is None and 0 < theory("coherent").lower_bound < 0.300782499
    turning = theory("quantum", lambda_i=1, lambda_f=-0.8)
    assert (turning.exact, turning.lower_bound) == (None, None)


@pytest.mark.parametrize("file", ["dot_work.toml", "erasure.toml"])
def test_least_work_is_the_limit_of_finer_steps(file):
    coarse, fine = (st.train(PROBLEMS / file, episodes=0, steps=steps) for steps in (40, 80))
    assert (4 * fine.objective - coarse.objective) / 3 == pytest.approx(fine.exact, rel=2e-6)


def test_speed_limit_of_a_markov_chain():
    start, end = (np.exp(-np.array(energies)) for energies in ([0, 1, 2], [0, 0.5, -0.5]))
    moved = np.abs(end / end.sum() - start / start.sum()).sum()
    known = st.theory(PROBLEMS / "ladder.toml")
    assert known.lower_bound == pytest.approx(moved**2 / (2 * 4 * 2))
    assert known.lower_bound < FILE_OPTIMA["ladder.toml"]


def test_the_papers_closed_form_needs_its_arctan_subtracted():
    root, first, last = 0.7, 0.5, 0.7
    k = root**2

    def closed(p, sign):
        s = np.sqrt(k**2 + 4 * k * p * (1 - p))
        logs = -np.log(1 - p) + np.log((2 * (1 - p) + k + s) / (2 * p + k + s)) / 2
        return logs + sign * np.arctan((1 - 2 * p) * root / s) / root

    time = quad(lambda p: 2 * (k + 1) / ((1 - 2 * p) * k + np.sqrt(k**2 + 4 * k * p * (1 - p))), first, last)[0]
    assert closed(last, -1) - closed(first, -1) == pytest.approx(time, rel=1e-10)
    assert abs(closed(last, 1) - closed(first, 1) - time) > 0.5
    assert solve(0, np.log(last / (1 - last)), time).root == pytest.approx(root)


def test_the_papers_turning_point_is_where_its_reward_makes_missing_cheaper():
    def turning_point(weight):
        return minimize_scalar(lambda x: theory(lambda_f=x).exact - weight * 2 * expit(x), bounds=(0.1, 1.48)).x

    assert turning_point(9) == pytest.approx(1.3694, abs=1e-4)
    assert turning_point(9 / 20) < 0.5  # if each step's reward were the rate, and not the step's Σ


def test_the_papers_reward_also_makes_coherent_stop_near_1_6():
    def reward(end):
        # The target is 1.8. A protocol that arrives at the Gibbs state of `end` is one way of missing it.
        result = st.train(st.load_problem("coherent", lambda_f=end), episodes=0)
        return (
            -0.1 * result.objective
            - 0.9 * st.evaluate(st.load_problem("coherent", lambda_f=1.8), result.protocol).distance
        )

    assert reward(1.5) < reward(1.6) > reward(1.7)


def test_least_entropy_production_has_no_plateau():
    assert theory(lambda_f=1.48).exact == pytest.approx(1.64, abs=0.005)
    assert st.theory(two_states((-60, 60)).with_parameters(lambda_f=1.4898)).exact == pytest.approx(3.17, abs=0.005)


@pytest.mark.parametrize(
    "beta",
    [
        0.01,
        1,
        10,
        pytest.param(100, marks=pytest.mark.slow),
        *(pytest.param(beta, marks=pytest.mark.long) for beta in (40, 300)),
    ],
)
@pytest.mark.parametrize(("initial", "final", "duration"), [(1, -1, 1), (-1, 1, 3), (0.2, 1, 0.1), (-1, 0.3, 20)])
def test_least_work_with_a_free_end_is_right_at_any_temperature(beta, initial, final, duration):
    data = two_states().to_data() | {"minimize": "work", "target": "free"}
    problem = st.Problem(**data).with_parameters(beta=beta, lambda_i=initial, lambda_f=final, duration=duration)
    exact = st.theory(problem).exact
    coarse, fine = (beta * (st.train(problem, episodes=0, steps=steps).objective - exact) for steps in (10, 20))
    # The gap closes as 1/N², so `exact` is the limit. Differences of energies near 100 kT resolve 1e-8 kT at best.
    assert -1e-10 < fine < coarse / 3 + 1e-8


def test_rounding_never_proves_that_the_start_is_out_of_reach():
    for initial in np.linspace(0.1, 6, 60):
        controls = {"u": systems.control("Z/2", initial, 0, (0, initial))}
        target = [expit(-initial), 1 - expit(-initial)]
        known = st.theory(systems.problem(controls=controls, baths=[{"coupling": "Y"}], target=target))
        assert known.reachable is True and known.lower_bound < 1e-20


@pytest.mark.parametrize("bound", [1e9, 1e15, 1e100])
def test_bounds_that_stand_for_none_spoil_nothing(bound):
    known = st.theory(two_states(bounds=(-bound, bound)))
    assert (known.lambda_f_limit, known.exact) == pytest.approx((1.489880, 0.297707484), abs=1e-6)
    assert st.theory(two_states(bounds=(-bound, 2.3))).exact is None


@pytest.mark.parametrize("target", [1e-5, 1e-9])
def test_a_tiny_change_costs_a_quarter_of_its_square(target):
    assert theory(lambda_f=target).exact / target**2 == pytest.approx(0.25, rel=1e-5)


@pytest.mark.parametrize("beta", [35, 100, 1000])
@pytest.mark.parametrize(("name", "refine"), [("quantum", True), ("classical", True), ("classical", False)])
def test_a_target_that_is_met_to_rounding_is_reached(beta, name, refine):
    result = st.train(st.load_problem(name, beta=beta, lambda_i=1, lambda_f=2), episodes=512, refine=refine)
    assert result.status == "reached" and result.distance < 1e-12 and abs(result.objective) < 1e-10


@given(seed=draw.integers(0, 2**32), name=draw.sampled_from(["quantum", "coherent"]))
def test_the_papers_system_is_recognised_in_any_basis(seed, name):
    problem, turn = st.load_problem(name, steps=3), qutip.rand_unitary(2, seed=seed).full()
    data = problem.to_data() | {"baths": [{"coupling": turn @ qutip.sigmay().full() @ turn.conj().T + np.eye(2)}]}
    for key, control in problem.controls.items():
        data["controls"][key]["operator"] = turn @ control.operator @ turn.conj().T
    turned, protocol = st.Problem(**data), systems.random_protocol(problem, seed)
    known, same = st.theory(problem), st.theory(turned)
    assert (same.exact, same.lower_bound) == pytest.approx((known.exact, known.lower_bound))
    assert same.lambda_f_limit == pytest.approx(known.lambda_f_limit)
    scored = st.evaluate(turned, protocol)
    assert scored.replay_error < 1e-9 and scored.work == pytest.approx(st.evaluate(problem, protocol).work)
    if same.path:
        end = turn @ np.diag(expit([-1, 1])) @ turn.conj().T
        assert same.path.bloch[-1] == pytest.approx([qutip.expect(2 * s, qutip.Qobj(end)) for s in qutip.jmat(0.5)])


@pytest.mark.parametrize("baths", [[{"coupling": "X"}], [{"coupling": c, "rate": 0.5} for c in ("X", "Y")]])
def test_any_couplings_across_a_single_field_make_the_classical_system(baths):
    problem = systems.problem(controls={"gap": systems.control("Z/2", 1, 2, (0, 8))}, baths=baths, duration=2)
    assert st.theory(problem).exact == pytest.approx(theory(lambda_i=1, lambda_f=2, duration=2).exact)
    assert st.evaluate(problem, st.Protocol(["gap"], [0, 1, 2], [0, 3])).replay_error < 1e-9
