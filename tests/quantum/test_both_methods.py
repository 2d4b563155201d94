"""Whatever a small device has, a large one has. So one small problem gives the same by maps and by series."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import qutip

import shortcut_train as st
from shortcut_train.gym import GymEnvironment
from shortcut_train.physics.problem.optimised import searched
from shortcut_train.physics.systems.catalogue import system_of
from tests.common import internals
from tests.common.cells import OFFERED_WITH_PAIRS, protocol_of, wavy_variables
from tests.quantum.by_hand import control
from tests.quantum.methods import by_maps, by_series, takes_series

LOWERING = np.diag(np.sqrt([1, 2]), k=1)
NUMBER = np.diag([0.0, 1, 2])
POSITION = LOWERING + LOWERING.T
MOMENTUM = 1j * (LOWERING.T - LOWERING)
MIXED = [0.6, 0.3, 0.1]
LOCAL = {"jump": LOWERING, "gap": 1.2, "rate": 0.5}
HOT = {"name": "hot", "jump": LOWERING @ LOWERING, "gap": "2 + 0.1 * u", "rate": "0.3 + 0.05 * u^2", "beta": 0.4}
COUPLED = {"coupling": POSITION, "rate": 0.3}
DECAY = {"operator": LOWERING + 0.3j * NUMBER, "rate": 0.4}
DEPHASING = {"operator": NUMBER, "rate": "0.2 + 0.05 * u"}
OF_THE_PATH = {
    "lit": {"integral": "1 + u^2 * t", "observable": MOMENTUM + NUMBER},
    "effort": {"integral": "u^4"},
    "end": {"final": MOMENTUM},
}
WITH_THE_PATH = {"quantities": OF_THE_PATH, "minimize": "work + lit * end + 0.1 * effort"}
WITHOUT_ENDS = {"u": {"operator": POSITION / 2, "bounds": [-3, 4]}}
CYCLE = {"target": "periodic", "minimize": None, "controls": WITHOUT_ENDS, "baths": [LOCAL | {"name": "cold"}, HOT]}
RAMPS = {"shape": "linear"}
CLOSED = {"baths": [], "initial_state": MIXED}
PULSE = "40 * exp(-((t - 0.437) / 0.01)^2)"
STILL = {"hamiltonian": None, "controls": {"u": control(-3, 4) | {"operator": 1e-9 * POSITION}}}


def device(**changes):
    keys = {
        "kind": "lindblad",
        "beta": 1,
        "duration": 1.5,
        "steps": 3,
        "target": "free",
        "minimize": "work",
        "hamiltonian": np.diag([0, 1.2, 2.1]),
        "controls": {"u": control(-3, 4, final=1) | {"operator": POSITION / 2}},
        "baths": [LOCAL],
    }
    return {key: value for key, value in (keys | changes).items() if value is not None}


QUICK = {
    "integrals": device(**WITH_THE_PATH),
    "closed-integrals-on-ramps": device(**WITH_THE_PATH, **CLOSED, **RAMPS),
    "target-state": device(target=MIXED, minimize="entropy_production"),
}
FURTHER = {
    "steady-target": device(target="steady", minimize="entropy_production"),
    "collapse": device(baths=[], collapse=[DECAY, DEPHASING], **WITH_THE_PATH),
    "decaying-target": device(baths=[], collapse=[DECAY], target=[0, 0, 1]),
    "dephasing": device(baths=[], collapse=[DEPHASING], initial_state=MIXED, minimize="entropy_production"),
    "collapse-beside-a-bath": device(collapse=[DEPHASING], minimize="work + 2 * entropy_production"),
    "separate-heats": device(baths=[LOCAL | {"name": "cold"}, HOT], minimize="heat_hot + 2 * heat_cold + control_work"),
    "reversed-jump": device(baths=[LOCAL | {"jump": LOWERING.T}]),
    "changing-temperature": device(baths=[LOCAL | {"beta": "1 + 0.1 * u + t"}], minimize="entropy_production"),
    "ohmic": device(baths=[LOCAL | {"spectrum": "ohmic", "cutoff": 3, "rate": "0.2 * energy"}]),
    "counts": device(
        baths=[LOCAL | {"name": "cold"}, HOT],
        quantities={"net": {"count": True, "bath": "hot"}, "noise": {"count": True, "variance": True}},
        minimize="net + noise",
    ),
    "work-statistics": device(
        initial_state=MIXED, quantities={"risk": {"exp_work": 0.7}}, minimize="work_variance + risk"
    ),
    "closed-work-variance": device(**CLOSED, minimize="work_variance"),
    "closed-exponential": device(**CLOSED, quantities={"risk": {"exp_work": 0.7}}, minimize="risk + work_variance"),
    "closed-target": device(**CLOSED, target=[0.1, 0.3, 0.6], minimize="entropy_production"),
    "closed-wrong-spectrum": device(**CLOSED, target=[1, 0, 0]),
    "closed-gibbs": device(baths=[]),
    "still": device(**CLOSED | WITH_THE_PATH | STILL),
    "still-on-ramps": device(**CLOSED | WITH_THE_PATH | STILL | RAMPS),
    "weak-bath-on-ramps": device(**WITH_THE_PATH | STILL | RAMPS, baths=[LOCAL | {"rate": 1e-7}], initial_state=MIXED),
    "strong-damping": device(baths=[LOCAL | {"rate": 300}], **WITH_THE_PATH),
    "strong-damping-on-ramps": device(baths=[LOCAL | {"rate": 100}], **RAMPS),
    "carrier": device(terms=[{"operator": MOMENTUM, "coefficient": "u * cos(9 * t)"}], **RAMPS),
    "unresolved-carrier": device(terms=[{"operator": MOMENTUM, "coefficient": "u * cos(9 * t)"}]),
    "narrow-pulse": device(terms=[{"operator": MOMENTUM, "coefficient": PULSE}], **RAMPS),
    "switch": device(baths=[LOCAL | {"rate": "0.1 + (0.3 < t < 0.7)"}], **RAMPS),
    "conditions": device(conditions=[{"observable": NUMBER, "equals": 0.6}, {"quantity": "heat", "at_most": 0.1}]),
    "cycle": device(**CYCLE, maximize="power"),
    "cycle-variances": device(
        **CYCLE,
        quantities={"noise": {"count": True, "bath": "hot", "variance": True}},
        maximize="power - 0.3 * power_variance - noise",
    ),
    "davies": device(baths=[COUPLED], **WITH_THE_PATH),
    "davies-target": device(baths=[COUPLED], target="steady", minimize="entropy_production"),
    "davies-two-temperatures": device(
        baths=[COUPLED | {"name": "cold"}, {"name": "hot", "coupling": MOMENTUM, "beta": 0.3, "spectrum": "ohmic"}],
        minimize="heat_hot + entropy_production",
    ),
    "davies-beside-a-local-bath": device(baths=[COUPLED, HOT], minimize="work + control_work + entropy_production"),
    "davies-beside-collapse": device(baths=[COUPLED], collapse=[DECAY], minimize="work + 2 * heat"),
    "davies-equal-gaps": device(
        hamiltonian=None, controls={"u": control(0.1, 4, 1, 2) | {"operator": NUMBER}}, baths=[COUPLED]
    ),
}
SHAPED = {
    "bandwidth": device(steps=5, controls={"u": control(final=1) | {"operator": POSITION / 2, "bandwidth": 0.7}}),
    "optimised": device(
        parameters={"knob": 0.5}, optimize={"knob": [0.1, 2]}, baths=[LOCAL | {"rate": "knob"}], initial_state=MIXED
    ),
    "worst-case": device(
        parameters={"knob": 0.5}, uncertain={"knob": [0.3, 0.6]}, robust="worst", baths=[LOCAL | {"rate": "knob"}]
    ),
}
COMMON = [
    cell
    for cell in OFFERED_WITH_PAIRS
    if cell.kind.name in ("qutrit", "device", "closed", "risky-device", "risky-closed")
]
CASES = [
    *(pytest.param(keys, id=name) for name, keys in QUICK.items()),
    *(pytest.param(keys, id=name, marks=pytest.mark.slow) for name, keys in FURTHER.items()),
    *(pytest.param(cell.keys(), id=cell.name, marks=pytest.mark.long) for cell in COMMON),
]


def by_both(find, keys):
    """What `find` makes of the problem by series, and by maps."""
    with by_series():
        problem = st.Problem(**keys)
        assert takes_series(problem)
        found = find(problem)
    with by_maps():
        problem = st.Problem(**keys)
        assert not takes_series(problem)
        return found, find(problem)


def assert_alike(found, expected, name):
    if isinstance(expected, dict):
        assert list(found) == list(expected), name
        for key, value in expected.items():
            assert_alike(found[key], value, f"{name}.{key}")
    elif expected is None or isinstance(expected, str | bool) or np.asarray(expected).dtype.kind in "UO":
        assert found == expected, name
    else:
        assert np.asarray(found) == pytest.approx(np.asarray(expected), rel=1e-6, abs=1e-7, nan_ok=True), name


def everything(problem):
    variables = wavy_variables(problem)
    score = st.evaluate(problem, protocol_of(problem, variables))
    assert score.disagreement is None
    columns = system_of(problem).columns
    return {
        "score": vars(replace(score, replay_error=None, readings={})),
        "derivatives": vars(internals.linearisation(problem, variables, fitted_to=variables)),
        "columns": vars(replace(columns, target=None)),
        "target": columns.target(),
    }


@pytest.mark.parametrize("keys", CASES)
def test_both_methods_give_the_same_score_doubts_columns_and_derivatives(keys):
    found, expected = by_both(everything, keys)
    for each in (found, expected):  # a target's residual is in each method's own coordinates
        derivatives = each["derivatives"]
        jacobian = derivatives.pop("residual_jacobian")
        residual = derivatives.pop("residual")
        derivatives["slope_of_the_squared_residual"] = residual @ jacobian / (residual @ residual or 1)
    assert_alike(found, expected, "")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in QUICK | FURTHER if not name.startswith("davies")])
def test_both_methods_give_a_device_the_same_theory(name):
    found, expected = by_both(lambda problem: vars(st.theory(problem)), (QUICK | FURTHER)[name])
    assert_alike(found, expected, "")


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPED)
def test_both_methods_give_the_same_slopes_in_a_restricted_space(name):
    def slopes(problem):
        program = system_of(searched(problem)).program()
        straight = program.space.straight
        found = program.derivatives(program.space.project(straight + 0.3 * np.cos(np.arange(len(straight)))[:, None]))
        gradient = found.gradient.reshape(straight.shape) / program.landscape.units
        return {"cost": found.cost * program.cost.unit, "gradient": gradient * program.cost.unit}

    assert_alike(*by_both(slopes, SHAPED[name]), "")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["integrals", "closed-integrals-on-ramps", "counts", "target-state", "davies"])
def test_both_methods_give_gymnasium_the_same_episode(name):
    def episode(problem):
        environment = GymEnvironment(problem)
        observations = [environment.reset(seed=0)[0]]
        rewards = []
        is_over = False
        while not is_over:
            observation, reward, is_over, *_ = environment.step(np.full(1, 0.3 * np.cos(len(rewards)), np.float32))
            observations.append(observation)
            rewards.append(reward)
        return np.append(observations, rewards)

    found, expected = by_both(episode, (QUICK | FURTHER)[name])
    assert found == pytest.approx(expected, abs=2e-3)  # learning has a quicker integrator


@pytest.mark.slow
@pytest.mark.parametrize("name", ["collapse", "carrier", "closed-gibbs", "cycle", "davies-beside-a-local-bath"])
def test_both_methods_hand_qutip_the_same_equation(name):
    def states(problem):
        arguments = system_of(problem).to_qutip(protocol_of(problem, wavy_variables(problem)), keep_dims=True)
        return np.array([state.full() for state in qutip.mesolve(**pickle.loads(pickle.dumps(arguments))).states])

    found, expected = by_both(states, FURTHER[name])
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", ["integrals", "closed-work-variance"])
def test_the_paper_recipe_learns_the_same_by_both_methods(name):
    def learned(problem):
        return st.train(problem, recipe="paper", episodes=64, refine=False).objective

    found, expected = by_both(learned, (QUICK | FURTHER)[name])
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"initial_state": np.full((3, 3), 1 / 3), "minimize": "work_variance"},
        {"baths": [], "collapse": [{"operator": NUMBER}]},
        {"baths": [], "collapse": [DECAY], "minimize": "entropy_production"},
        {"baths": [LOCAL | {"rate": "u"}]},
        {"baths": [LOCAL | {"rate": "unknown"}]},
        {"baths": [LOCAL | {"gap": "sqrt(u)"}]},
        {"baths": [LOCAL | {"jump": np.eye(4, k=1)}]},
        {"baths": [LOCAL | {"jump": np.zeros((3, 3))}]},
        {"collapse": [{"operator": np.zeros((3, 3))}]},
        {"controls": {"u": control() | {"operator": np.eye(3)}}},
        {"controls": {"u": control() | {"operator": 1e-24 * POSITION}}},
        {"controls": {"u": control() | {"operator": POSITION}, "v": control()}},
        {"terms": [{"operator": np.eye(3), "coefficient": "u"}]},
        {"conditions": [{"observable": NUMBER, "equals": 3}]},
        {"quantities": {"end": {"final": [1, 2]}}},
        {"quantities": {"end": {"final": "x^2"}}},
        {"quantities": {"risk": {"exp_work": 40}}, "initial_state": MIXED},
        {"initial_state": [1, 0]},
        {"dims": [2, 2]},
        {"parameters": {"k": 1}, "optimize": {"k": [0, 2]}, "terms": [{"operator": NUMBER, "coefficient": "k"}]},
        {"beta": None},
    ],
    ids=lambda changes: "-".join(changes),
)
def test_both_methods_refuse_in_the_same_words(changes):
    messages = []
    for method in (by_series, by_maps):
        with method(), pytest.raises(st.InputError) as refusal:
            st.Problem(**device(**changes))
        messages.append(str(refusal.value))
    assert messages[0] == messages[1]
