"""A user's program, written against the docs of the release a2ad8c8. Later releases must keep it working.

It uses every name, keyword, flag and column that those docs added to the ones of program_v2.py.
It also reads the columns of an ensemble's members, which that release wrote but did not list.
Change nothing that is here. Each part takes an empty folder to work in.
"""

import copy
import csv
import functools
import json
import math
import pickle
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import qutip

import shortcut_train as st
from shortcut_train.gym import GymEnvironment

COLUMNS = ["objective_worst", "condition_targets", "condition_values", "condition_binds"]
STARTERS = """active_particle fluctuations gyrator inertia oscillator_engine ratchet robust_pulse shortest_time
transmon_reset""".split()  # noqa: SIM905
KEYS = """kind name beta duration duration_bounds steps shape minimize maximize initial_state target hamiltonian dims
potential domain boundary sites frequency wait sampled time_step time_label time_unit objective_label objective_unit
coordinates measurements controls baths collapse terms parameters quantities conditions uncertain""".split()  # noqa: SIM905
LABELS = {"time_label": "delay", "time_unit": "ms", "objective_label": "effort", "objective_unit": "zJ"}
FUNCTIONS = """ln(1) + log10(100) + log2(8) + asin(0) + acos(1) + atan(0) + coth(50) + erf(0) + erfc(0) + floor(1.5)
+ mod(7, 4) + 2 * heaviside(0) + cos(π) + 2² + 10 * 10⁻¹"""  # 16
# These meant nothing in this release, so a problem could give them to things of its own.
FREE_NAMES = """weight information bandwidth ramp_objective excess_work starts variables robust""".split()  # noqa: SIM905

FILLED = 1 / (1 + math.e)  # the equilibrium population of a level at the energy 1
GAINED = (FILLED - 0.5) * (1 - 1 / math.e)  # the population that a level gains in the time 1 after a jump from 0 to 1
DRAGGED = 1 / 2 - (1 - 1 / math.e) / 4  # the work to drag a trap from 0 to 1, if it rests halfway for the time 1

SHORTEST_FILE = """
kind = "markov"
beta = 1
duration = 1
duration_bounds = [0.05, 50]
steps = 2
minimize = "duration"
time_label = "delay"
time_unit = "ms"
objective_label = "effort"
objective_unit = "zJ"
parameters = { budget = 0.5 }
controls.level = { operator = [0, 1], initial = 0, final = 1, bounds = [-5, 5], label = "gate", unit = "mV" }
baths = [{ links = [[0, 1]] }]
quantities.drive = { integral = "level^2", label = "load", unit = "mV² ms" }
conditions = [{ quantity = "entropy_production", at_most = "budget" }, { quantity = "drive", at_least = 0.01 }]
"""

DEVICE_FILE = """
kind = "lindblad"
duration = 1
steps = 2
initial_state = [1, 0]
target = "free"
maximize = "excited"
quantities.excited = { final = [0, 1] }
controls.drive = { operator = "X/2", initial = 0, final = 0, bounds = [0, 2] }
collapse = [{ operator = [[0, 1], [0, 0]], rate = 0.1 }]
"""

ENSEMBLE_FILE = """
kind = "markov"
beta = 1
duration = 1
steps = 2
target = "free"
minimize = "work"
parameters = { gain = 1, speed = 1, noise = 0.1 }
uncertain = { gain = [0.5, 1.5], speed = { mean = "speed", sd = "noise", points = 3 } }
controls.level = { initial = 0, final = 1, bounds = [-5, 5] }
terms = [{ operator = [0, 1], coefficient = "gain * level" }]
baths = [{ links = [[0, 1]], rate = "speed" }]
quantities.filled = { final = [0, 1] }
conditions = [{ quantity = "filled", at_most = 0.9 }]
"""

SAMPLED_FILE = """
kind = "langevin"
beta = 1
duration = 1
steps = 2
target = "free"
minimize = "work + 0 * work_variance"
potential = "(x - centre)^2 / 2"
sampled = true
time_step = 0.05
wait = 0.5
coordinates.x = { friction = 1, label = "position", unit = "µm" }
controls.centre = { initial = 0, final = 1, bounds = [-3, 3] }
conditions = [{ observable = "x", at_least = 0.1 }]
measurements = [{ observable = "x - centre", noise = 0.1, label = "reading", unit = "V" }]
"""

SIMULATOR_FILE = """
import numpy as np

import shortcut_train as st


class Drift:
    def __init__(self, goal, copies):
        assert isinstance(copies, int)
        self.goal = goal

    def reset(self, controls, rng):
        return np.zeros(len(controls))

    def step(self, x, controls, t, dt, rng):
        return x + controls[:, 0] * dt, controls[:, 0] ** 2 * dt

    def finish(self, x, controls, rng):
        return np.zeros(len(x)), x - self.goal


problem = st.SimulatorProblem(
    simulator=Drift,
    parameters={"goal": 2.0, "copies": 3},
    duration=1,
    steps=2,
    controls={"u": st.Control(initial=0, final=0, bounds=(-10, 10))},
    deterministic=True,
)
"""


class Priced:
    """Its cost is the sum of its keywords, a square of the control, and noise of the given variance per unit time."""

    def __init__(self, variance=0.0, **prices):
        self.variance, self.price = variance, sum(prices.values())

    def reset(self, controls, rng):
        return np.zeros(len(controls))

    def observe(self, x, rng):
        return x[:, None]

    def step(self, x, controls, t, dt, rng):
        noise = math.sqrt(self.variance * dt) * rng.standard_normal(len(x))
        return x, (self.price + (controls[:, 0] - 1) ** 2) * dt + noise


class OwnProblem(st.Problem):
    def twice_the_duration(self):
        return 2 * self.duration


class OwnSimulatorProblem(st.SimulatorProblem):
    def twice_the_duration(self):
        return 2 * self.duration


def command(folder, line, status=0):
    words = [sys.executable, "-m", "shortcut_train", *line.split()]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=900)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout) if "--json" in line else done.stdout


def has(thing, names):
    missing = [name for name in names if not hasattr(thing, name)]
    assert not missing, f"{type(thing).__name__} lacks {missing}"


def saved(folder, text):
    (folder / "mine.toml").write_text(text)
    return folder / "mine.toml"


def drawn(run, *figures):
    return all((run / f"figures/{figure}.{form}").exists() for figure in figures for form in ("pdf", "png"))


def held(name, value, duration=1):
    return st.Protocol([name], [0, duration], [value])


def level_keys(control="level", **changes):
    """The keywords of a level that is raised from 0 to 1."""
    keys = {"kind": "markov", "beta": 1, "duration": 1, "steps": 2, "target": "free", "minimize": "work"}
    controls = {control: st.Control(operator=[0, 1], initial=0, final=1, bounds=(-5, 5))}
    return keys | {"controls": controls, "baths": [st.Bath(name="lead", links=[[0, 1]])]} | changes


def trap_keys(**changes):
    """The keywords of a trap that is dragged from 0 to 1."""
    keys = {"kind": "langevin", "beta": 1, "duration": 1, "steps": 2, "target": "free", "minimize": "work"}
    controls = {"centre": st.Control(initial=0, final=1, bounds=(-3, 3))}
    return keys | {"potential": "(x - centre)^2 / 2", "coordinates": {"x": {}}, "controls": controls} | changes


def oscillator_keys(**changes):
    """The keywords of a closed oscillator whose frequency is doubled."""
    keys = {"kind": "oscillator", "beta": 1, "duration": 1, "steps": 2, "target": "free", "minimize": "work"}
    return keys | {"frequency": "omega", "controls": {"omega": st.Control(initial=1, final=2, bounds=(1, 2))}} | changes


def simulator_keys(**changes):
    controls = {"u": st.Control(initial=0, final=0, bounds=(-5, 5))}
    return {"simulator": Priced, "duration": 1, "steps": 2, "controls": controls} | changes


def problems_as_objects(folder):
    gap = {"gap": st.Control(operator="Z/2", initial=1, final=2, bounds=(0, 5))}
    each_kind = [
        level_keys(),
        level_keys(kind="lindblad", controls=gap, baths=[st.Bath(coupling="X")]),
        trap_keys(kind="particle", coordinates=None, domain=(-7, 8)),
        trap_keys(),
        oscillator_keys(),
    ]
    problems = [st.Problem(**keys, **LABELS) for keys in each_kind]
    for keys, problem in zip(each_kind, problems, strict=True):
        has(problem, KEYS)
        assert isinstance(problem, st.Problem) and not isinstance(problem, st.SimulatorProblem)
        assert problem.kind == keys["kind"] and {key: getattr(problem, key) for key in LABELS} == LABELS
        for key in ("potential", "domain", "frequency"):  # a key of another kind reads as if it were left out
            assert getattr(problem, key) == keys.get(key)
        assert (problem.duration_bounds, problem.wait, problem.time_step, problem.sites) == (None,) * 4
        assert not any(getattr(problem, key) for key in ("collapse", "measurements", "quantities", "uncertain"))
        assert not problem.sampled and bool(problem.coordinates) == (problem.kind == "langevin")
        assert not hasattr(problem, "no_such_key") and [other == problem for other in problems].count(True) == 1

        for same in (pickle.loads(pickle.dumps(problem)), copy.copy(problem), copy.deepcopy(problem)):
            assert same == problem and isinstance(same, st.Problem) and same.kind == problem.kind
        longer = st.load_problem(problem, duration=2, steps=3, shape="linear")
        assert isinstance(longer, st.Problem) and longer != problem == st.load_problem(problem)
        assert (longer.parameters["duration"], longer.steps, longer.shape) == (2, 3, "linear")
        assert (problem.parameters["duration"], problem.steps, problem.shape) == (1, 2, "constant")
    for wrong in ({"no_such_key": 1}, {"frequency": "1"}, {"kind": "no_such_kind"}):
        with pytest.raises(st.InputError):
            st.Problem(**level_keys(**wrong))

    simulated = st.SimulatorProblem(**simulator_keys(parameters={"rent": 1}))
    assert isinstance(simulated, st.SimulatorProblem) and not isinstance(simulated, st.Problem)
    assert not issubclass(st.SimulatorProblem, st.Problem) and not issubclass(st.Problem, st.SimulatorProblem)
    assert pickle.loads(pickle.dumps(simulated)) == simulated != st.load_problem(simulated, rent=2)

    for own, base, protocol, objective in (
        (OwnProblem(**level_keys()), st.Problem, held("level", 1), 0.5),
        (OwnSimulatorProblem(**simulator_keys(simulator=Priced())), st.SimulatorProblem, held("u", 0), 1),
    ):
        assert isinstance(own, base) and pickle.loads(pickle.dumps(own)).twice_the_duration() == 2
        assert st.load_problem(own, duration=2).twice_the_duration() == 4
        assert st.evaluate(own, protocol, episodes=100).objective == pytest.approx(objective)


def formulas_for_numbers_and_of_the_time(folder):
    problem = st.Problem(
        **level_keys(
            parameters={"rate": 2, "half": "rate / 2", "one": f"({FUNCTIONS}) / 16"},
            duration="2 / rate",
            steps="2 * rate",
            hamiltonian=[0, "half - 1"],
            controls={"T": st.Control(operator=[0, "one"], initial=0, final="half", bounds=(0, "2 * pi"))},
            quantities={"clock": st.Quantity(integral="t")},
            minimize="work + clock",
        )
    )
    assert (problem.duration, problem.steps, problem.parameters["one"]) == (1, 4, pytest.approx(1))
    assert tuple(problem.controls["T"].bounds) == (0, 2 * math.pi)
    faster = st.load_problem(pickle.loads(pickle.dumps(problem)), rate=4)
    assert (faster.duration, faster.steps, faster.controls["T"].final, faster.hamiltonian[1, 1]) == (0.5, 8, 2, 1)
    assert st.load_problem(st.load_problem(problem, duration=3), rate=4).duration == 3
    (folder / "mine.csv").write_text("t,T\n0,1\n")
    scored = st.evaluate(problem, folder / "mine.csv")
    assert (scored.work, scored.clock, scored.objective) == pytest.approx((0.5, 0.5, 1))


def quantities_and_conditions(folder):
    quantities = {
        "filled": st.Quantity(final=[0, 1], label="occupation", unit="e"),
        "effort": st.Quantity(integral="2 * level^2"),
        "dwell": st.Quantity(integral=1, observable=[0, 1]),
        "jumps": st.Quantity(count=[[0, 1]], bath="lead"),
        "returns": st.Quantity(count=[[1, 0]], bath=0),
    }
    conditions = [
        st.Condition(quantity="effort", equals=2),
        st.Condition(observable=[0, 1], at_least=0.3, at_most=0.9),
        st.Condition(quantity="heat + heat_lead + entropy_production", at_most=5),
    ]
    keys = level_keys(quantities=quantities, conditions=conditions)
    problem = st.Problem(**keys | {"minimize": "control_work + sqrt(work_variance) + filled + dwell + jumps + returns"})
    has(problem.quantities["filled"], ["final", "integral", "observable", "count", "bath", "label", "unit"])
    assert isinstance(problem.quantities["jumps"], st.Quantity) and problem.quantities["jumps"].bath == "lead"
    first, second, _ = problem.conditions
    assert (first.quantity, first.equals, second.at_least, second.at_most) == ("effort", 2, 0.3, 0.9)
    scored = st.evaluate(problem, held("level", 1))
    assert (scored.control_work, scored.work_variance, scored.effort) == pytest.approx((0.5, 0.25, 2))
    assert (scored.filled, scored.dwell) == pytest.approx((0.5 + GAINED, FILLED - GAINED))
    assert (scored.jumps, scored.returns, scored.heat_lead) == pytest.approx((GAINED, -GAINED, GAINED))
    assert scored.condition_targets == [2, 0.3, 5] and scored.condition_binds == [True, False, False]
    assert scored.condition_values[:2] == pytest.approx([2, scored.filled])
    assert scored.objective_worst is None and not scored.members


def a_free_duration(folder):
    problem = st.load_problem(saved(folder, SHORTEST_FILE), budget=0.4)
    level, drive = problem.controls["level"], problem.quantities["drive"]
    assert (level.label, level.unit, drive.label, drive.unit) == ("gate", "mV", "load", "mV² ms")
    assert tuple(problem.duration_bounds) == (0.05, 50)
    result = st.train(problem, episodes=0)
    has(result, [*COLUMNS, "members"])
    assert result.status == "reached" and result.members is None and result.lower_bound < result.objective
    assert result.objective == pytest.approx(result.duration) == result.protocol.times[-1]
    assert result.condition_targets == [0.4, 0.01] and result.condition_binds == [True, False]
    assert result.condition_values == pytest.approx([0.4, result.drive], rel=1e-5)
    assert st.evaluate(problem, result.protocol).duration == pytest.approx(result.duration)
    with pytest.raises(st.InputError):
        GymEnvironment(problem)


def quantities_of_a_cycle(folder):
    network = st.Problem(
        kind="markov",
        beta=1,
        duration=1,
        duration_bounds=(0.5, 4),
        target="periodic",
        minimize="power_variance + duration + filled",
        controls={"level": st.Control(operator=[0, 1], bounds=(-5, 5))},
        baths=[st.Bath(links=[[0, 1]])],
        quantities={"filled": st.Quantity(integral=1, observable=[0, 1])},
        conditions=[st.Condition(quantity="power", at_least=-1)],
    )
    scored = st.evaluate(network, held("level", 1, duration=2))
    assert (scored.power_variance, scored.duration, scored.filled) == pytest.approx((0, 2, FILLED), abs=1e-9)


def a_particle_on_a_ring(folder):
    ring = {"kind": "particle", "beta": 1, "duration": 1, "domain": [0, "2 * pi"], "boundary": "periodic"}
    ring |= {"potential": "depth * cos(x)", "baths": [st.Bath(force=2)]}
    cycle = st.Problem(**ring, maximize="velocity", controls={"depth": st.Control(bounds=(-1, 1))})
    assert st.evaluate(cycle, held("depth", 0)).velocity == pytest.approx(2, rel=1e-2)
    controls = {"depth": st.Control(initial=0, final=0, bounds=(-1, 1))}
    once = st.Problem(**ring, maximize="displacement", target="free", controls=controls)
    assert st.evaluate(once, held("depth", 0)).displacement == pytest.approx(2, rel=1e-2)


def devices(folder):
    read = st.load_problem(saved(folder, DEVICE_FILE))
    keys = {"kind": "lindblad", "name": "mine", "duration": 1, "steps": 2, "initial_state": qutip.basis(2, 0)}
    keys |= {"controls": {"drive": st.Control(operator=qutip.sigmax() / 2, initial=0, final=0, bounds=(0, 2))}}
    keys |= {"target": "free", "maximize": "excited", "quantities": {"excited": st.Quantity(final=qutip.num(2))}}
    built = st.Problem(**keys, collapse=[st.Collapse(operator=qutip.destroy(2), rate=0.1)])
    (loss,) = read.collapse
    assert read == built and isinstance(loss, st.Collapse) and (loss.rate, loss.operator[0, 1]) == (0.1, 1)
    result = st.train(built, episodes=0)
    assert result.status == "reached" and result.protocol["drive"] == pytest.approx([2, 2])
    assert (built.beta, result.entropy_production, result.exact, result.lower_bound) == (None,) * 4
    final = qutip.mesolve(**pickle.loads(pickle.dumps(result.to_qutip()))).final_state
    assert qutip.expect(qutip.num(2), final) == pytest.approx(result.excited, rel=1e-5)
    as_c_ops = st.Problem(**keys, collapse=[math.sqrt(0.1) * qutip.destroy(2)])
    assert st.evaluate(as_c_ops, result.protocol).excited == pytest.approx(result.objective)

    closed = st.evaluate(st.Problem(**keys), held("drive", 2))
    assert (closed.excited, closed.entropy_production) == pytest.approx((math.sin(1) ** 2, 0), abs=1e-9)
    local = st.Problem(**keys, beta=1, baths=[st.Bath(jump=qutip.destroy(2), gap=1)])
    assert (local.baths[0].gap, local.baths[0].jump[0, 1], local.baths[0].coupling) == (1, 1, None)
    scored = st.evaluate(local, held("drive", 0))
    assert (scored.excited, scored.heat) == pytest.approx([FILLED * (1 - 1 / math.e)] * 2)


def uncertain_parameters(folder):
    problem = st.load_problem(saved(folder, ENSEMBLE_FILE), noise=0.2)
    gain, speed = problem.uncertain["gain"], problem.uncertain["speed"]
    assert tuple(gain) == (0.5, 1.5) and (speed.mean, speed.sd, speed.points) == (1, 0.2, 3)
    scored = st.evaluate(problem, held("level", 1))
    members = scored.members
    columns = {"objective", "entropy_production", "work", "heat", "distance", "replay_error", "filled", "conditions[0]"}
    assert {"gain", "speed", "member_weight", *columns} <= set(members)
    assert members["member_weight"] == pytest.approx(np.array([1, 4, 1, 1, 4, 1]) / 12)
    assert members["objective"] == pytest.approx(members["gain"] / 2)
    assert (scored.objective, scored.objective_worst) == pytest.approx((0.5, 0.75))
    assert scored.condition_values == pytest.approx([members["member_weight"] @ members["filled"]])


def linear_langevin_equations(folder):
    problem = st.Problem(**trap_keys(wait=1, quantities={"place": st.Quantity(final="x")}, minimize="work + 0 * place"))
    scored = st.evaluate(problem, held("centre", 0.5))
    assert problem.wait == 1 and scored.work == pytest.approx(DRAGGED) and scored.entropy_production > 0
    assert scored.trajectory["x_mean"][-1] == pytest.approx((1 - 1 / math.e) / 2)
    assert scored.trajectory["x_spread"] == pytest.approx(1) and scored.replay_error < 1e-6
    assert scored.place == pytest.approx(1 - (1 - scored.trajectory["x_mean"][-1]) / math.e)

    x = {"mass": 2, "friction": 0.5, "beta": 1, "force": "v", "label": "position", "unit": "µm"}
    active = st.Problem(
        **trap_keys(
            coordinates={"x": x, "v": {"force": "-v", "beta": 4}},
            quantities={"motion": st.Quantity(integral=1, observable="x_dot^2")},
            minimize="control_work + heat_x + heat_v + motion",
        )
    )
    assert {key: getattr(active.coordinates["x"], key) for key in x} == x and active.coordinates["x"].period is None
    scored = st.evaluate(active, held("centre", 0))
    assert scored.control_work == pytest.approx(0.5) and scored.heat == pytest.approx(scored.heat_x + scored.heat_v)
    assert scored.motion == pytest.approx(scored.trajectory["x_dot_spread"][0] ** 2)
    assert {"x_dot_mean", "v_mean", "v_spread"} <= set(scored.trajectory)


def the_oscillator(folder):
    quantities = {"size": st.Quantity(final="q^2"), "tilt": st.Quantity(final="q * p + 0 * p^2")}
    closed = st.Problem(**oscillator_keys(quantities=quantities, minimize="work + 0 * size + 0 * tilt"))
    energy = 0.5 / math.tanh(0.5)
    scored = st.evaluate(closed, held("omega", 1))
    assert (scored.work, scored.size, scored.tilt) == pytest.approx((1.5 * energy, energy, 0), abs=1e-9)
    assert {"q_mean", "q_spread", "p_mean", "p_spread"} <= set(scored.trajectory)
    baths = [st.Bath(name="hot", beta=0.5, rate=1), st.Bath(name="cold", beta=2, rate=1)]
    controls = {"omega": st.Control(bounds=(1, 2))}
    cycle = st.Problem(**oscillator_keys(baths=baths, controls=controls, target="periodic", minimize="-power"))
    scored = st.evaluate(cycle, held("omega", 1))
    assert scored.heat_hot == pytest.approx((1 / math.tanh(0.25) - 1 / math.tanh(1)) / 4) == -scored.heat_cold


def a_simulator_with_parameters(folder):
    keys = simulator_keys(simulator=functools.partial(Priced, variance=4), observation_labels=["place (µm)"], **LABELS)
    keys |= {"parameters": {"rent": 1, "tax": "2 * rent", "caution": 0.5}, "minimize": "cost + caution * cost_variance"}
    problem = st.load_problem(st.SimulatorProblem(**keys), rent=2)
    assert {"rent": 2, "tax": 4, "caution": 0.5, "duration": 1, "u_f": 0}.items() <= problem.parameters.items()
    assert {key: getattr(problem, key) for key in LABELS} == LABELS and problem.minimize == keys["minimize"]
    assert (list(problem.observation_labels), problem.shape) == (["place (µm)"], "constant")
    scored = st.evaluate(problem, held("u", 1), episodes=5000)
    assert (scored.cost, scored.cost_variance) == pytest.approx((6, 4), rel=0.1)
    assert scored.objective == pytest.approx(scored.cost + scored.cost_variance / 2)


def a_name_of_the_user_wins_over_a_new_one(folder):
    values = {name: number for number, name in enumerate(FREE_NAMES, 1)}
    total, text = sum(values.values()), " + ".join(values)

    parameters = st.Problem(**level_keys(parameters=values, minimize=f"work + {text}", steps=1))
    result = st.train(parameters, episodes=0)
    assert {name: getattr(result, name) for name in values} == values
    assert result.objective == pytest.approx(result.work + total)
    zeros = dict.fromkeys(values, 0)
    assert zeros.items() <= st.load_problem(parameters, **zeros).parameters.items()

    quantities = {name: st.Quantity(integral=value) for name, value in values.items()}
    conditions = [st.Condition(quantity=text, at_most=100)]
    problem = st.Problem(**level_keys(quantities=quantities, conditions=conditions, minimize=f"work + {text}", steps=1))
    for scored in (st.train(problem, episodes=0), st.evaluate(problem, held("level", 1))):
        assert {name: getattr(scored, name) for name in values} == pytest.approx(values)
        assert (scored.objective, *scored.condition_values) == pytest.approx((scored.work + total, total))

    controls = dict.fromkeys(values, st.Control(initial=0, final=0, bounds=(0, 10)))
    terms = [st.Term(operator=[0, 1], coefficient=f"({text}) / {total}")]
    problem = st.Problem(**level_keys(controls=controls, terms=terms))
    scored = st.evaluate(problem, st.Protocol(list(values), [0, 1], [list(values.values())]))
    assert scored.heat == pytest.approx(GAINED)

    # A known model has these keys, and a simulator's problem had none of them.
    values |= dict.fromkeys(["uncertain", "conditions", "duration_bounds", "quantities", "maximize", "target"], 1)
    simulated = st.load_problem(st.SimulatorProblem(**simulator_keys(parameters=values)), **dict.fromkeys(values, 2))
    assert simulated.parameters.items() >= {(name, 2) for name in values}
    assert st.evaluate(simulated, held("u", 1), episodes=100).objective == pytest.approx(2 * len(values))

    uncertain = {"parameters": {"weight": 1}, "uncertain": {"weight": [2, 4]}, "minimize": "weight * work"}
    members = st.evaluate(st.Problem(**level_keys(**uncertain)), held("level", 1)).members
    assert (list(members["weight"]), list(members["member_weight"])) == ([2, 4], [0.5, 0.5])
    assert members["objective"] == pytest.approx([1, 2])


def a_name_of_the_user_keeps_its_column(folder):
    values = {name: number for number, name in enumerate(FREE_NAMES, 1)}
    keys = level_keys(minimize=" + ".join(["work", *values]), steps=1)
    quantities = {name: st.Quantity(integral=value) for name, value in values.items()}
    st.train(st.Problem(**keys, quantities=quantities), episodes=0, out=folder / "quantities")
    problem, vary = st.Problem(**keys, parameters=dict.fromkeys(values, 0)), {name: [values[name]] for name in values}
    st.sweep(problem, vary=vary, episodes=0, actors=0, out=folder / "parameters", resume=True, progress=False)
    for run in map(st.load_run, (folder / "quantities", folder / "parameters")):
        (row,), (result,) = run.table.to_pylist(), run.results
        with (run.path / "results.csv").open() as file:
            (in_csv,) = csv.DictReader(file)
        for written in (row, in_csv, json.loads((result.path / "result.json").read_text())):
            assert {name: float(written[name]) for name in values} == pytest.approx(values)
        assert {name: getattr(result, name) for name in values} == pytest.approx(values)


def the_files_of_an_ensemble(folder):
    result = st.train(saved(folder, ENSEMBLE_FILE), episodes=0, out=folder / "run", resume=True)
    members = pq.read_table(result.path / "members.parquet")
    assert isinstance(result.members, pa.Table) and result.members == members and drawn(folder / "run", "members")
    assert np.dot(members["member_weight"], members["objective"]) == pytest.approx(result.objective)
    assert result.objective_worst == max(members["objective"].to_pylist()) and result.exact is None
    run = st.load_run(folder / "run")
    assert run.problem == result.problem and isinstance(run.problem, st.Problem) and run.results[0].members == members
    assert {*COLUMNS, "filled"} <= set(run.table.column_names) and qutip.mesolve(**result.to_qutip()).final_state
    assert st.train(folder / "mine.toml", episodes=0, out=folder / "run", resume=True).seconds == result.seconds
    with pytest.raises(st.InputError):
        st.train(folder / "mine.toml", episodes=0, seed=1, out=folder / "run", resume=True)


def training_on_moments(folder):
    result = st.train(st.Problem(**trap_keys(shape="linear")), episodes=0, out=folder / "run")
    assert result.objective == pytest.approx(1 / 3) and result.lower_bound == pytest.approx(0, abs=1e-9)
    assert {"x_mean", "x_spread"} <= set(result.trajectory.column_names) and drawn(folder / "run", "moments")
    steady = st.train(st.Problem(**trap_keys(target="steady", minimize="entropy_production")), episodes=0)
    assert steady.status == "reached" and steady.lower_bound == pytest.approx(1) and steady.objective > 1
    closed = st.train(st.Problem(**oscillator_keys()), episodes=0)
    assert closed.status == "reached" and 1 <= closed.work * 2 * math.tanh(0.5) < 1.5 and closed.plot().axes


def sampled_langevin_equations(folder):
    problem = st.load_problem(saved(folder, SAMPLED_FILE))
    assert (problem.sampled, problem.time_step, problem.wait) == (True, 0.05, 0.5)
    st.sweep(problem, seeds=2, episodes=4096, actors=0, out=folder / "run", progress=False)
    result = st.load_run(folder / "run").results[0]
    assert result.status == "reached" and result.objective == pytest.approx(1 / 3, abs=0.1)
    assert result.objective_error > 0 and result.grid_error >= 0 and result.work_variance > 0
    assert result.entropy_production is None and len(result.residual) == len(result.residual_error) == 1
    assert {"x_mean", "x_spread", "x_samples", "work_bins", "work_density"} <= set(result.trajectory.column_names)
    assert drawn(folder / "run", "moments", "trajectories", "work", "uncertainty")

    ring = {"coordinates": {"x": {"period": "2 * pi", "force": "push"}}, "potential": "centre * cos(x)"}
    ring |= {"parameters": {"push": 1}, "uncertain": {"push": [1, 3]}, "minimize": "displacement", "time_step": 0.05}
    scored = st.evaluate(st.Problem(**trap_keys(**ring)), held("centre", 0), episodes=4000)
    assert (scored.displacement, scored.objective_worst) == pytest.approx((2, 3), abs=0.2)
    # The members' weights are called `weight` here, and `member_weight` in an ensemble that is not sampled.
    assert {"push", "weight", "objective", "work", "heat", "displacement"} <= set(scored.members)
    assert (list(scored.members["push"]), list(scored.members["weight"])) == ([1, 3], [0.5, 0.5])
    # A parameter and a quantity keep their columns under those two names.
    ring |= {"coordinates": {"x": {"period": "2 * pi", "force": "member_weight"}}, "minimize": "displacement + weight"}
    ring |= {"parameters": {"member_weight": 1}, "uncertain": {"member_weight": [1, 3]}}
    problem = st.Problem(**trap_keys(**ring, quantities={"weight": st.Quantity(integral=7)}))
    members = st.evaluate(problem, held("centre", 0), episodes=1000).members
    assert list(members["member_weight"]) == [1, 3] and members["weight"] == pytest.approx([7, 7])


def measurements(folder):
    problem = st.load_problem(saved(folder, SAMPLED_FILE))
    (seen,) = problem.measurements
    assert (seen.observable, seen.noise, seen.label, seen.unit) == ("x - centre", 0.1, "reading", "V")
    watched = st.Problem(**trap_keys(measurements=[{"observable": "x", "noise": 0.1}], time_step=0.05))
    result = st.train(watched, recipe="feedback", episodes=20_480)
    assert result.objective < 0.2 and result.policy([[1.0]], t=0) > result.policy([[-1.0]], t=0)
    assert {"mean_controls", "sample_observation_0"} <= set(result.trajectory.column_names)
    assert st.evaluate(watched, result.policy, seed=1, episodes=2000).objective < 0.2
    assert GymEnvironment(watched, observe=True).reset(seed=0)[0].shape == (2,)


def labels_and_units(folder):
    axes = st.train(saved(folder, SHORTEST_FILE), episodes=0).plot().axes
    text = " ".join(label for one in axes for label in (one.get_xlabel(), one.get_ylabel()))
    assert all(word in text for word in ("delay", "ms", "gate", "mV"))


def commands(folder):
    listed = command(folder, "example")
    assert all(name in listed for name in STARTERS)
    saved(folder, SHORTEST_FILE)
    line = "sweep mine.toml --vary budget=0.4,0.5 --episodes 0 --actors 0 --out run --resume --json"
    rows = command(folder, line)
    assert {*COLUMNS, "budget", "duration", "drive"} <= set(rows[0]) and drawn(folder / "run", "tradeoff")
    assert [row["condition_binds"] for row in rows] == [[True, False]] * 2
    protocol = f"run/trials/{rows[0]['trial']}/protocol.csv"
    scored = command(folder, f"evaluate mine.toml {protocol} --set budget=2/5 --json")
    assert {*COLUMNS, "drive"} <= set(scored) and scored["duration"] == pytest.approx(rows[0]["duration"])
    assert scored["condition_targets"] == [0.4, 0.01]

    (folder / "drift.py").write_text(SIMULATOR_FILE)
    line = "train drift.py --set goal=pi --set copies=4 --episodes 0 --out one --resume --json"
    row = command(folder, line)
    assert row["objective"] == pytest.approx(math.pi**2) and command(folder, line) == row
