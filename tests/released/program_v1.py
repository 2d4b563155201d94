"""A user's program, written against the docs of the release 97c12b5. Later releases must keep it working.

It uses every documented name, keyword, flag, column and JSON key, and nothing else. Add to it when a release adds to
the interface, and change nothing that is here. Each part takes an empty folder to work in.
"""

import csv
import json
import pickle
import signal
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import qutip

import shortcut_train as st
from shortcut_train.gym import GymEnvironment

COLUMNS = """trial seed status objective objective_error entropy_production work heat distance rl_objective rl_distance
exact lower_bound replay_error distance_error episodes seconds message start host""".split()  # noqa: SIM905
EVALUATION = """objective objective_error entropy_production work heat distance distance_error replay_error
replay_distance violations""".split()  # noqa: SIM905
THEORY = ["exact", "lower_bound", "reachable", "lambda_f_limit", "shortest_duration", "message"]
METRICS = ["reward", "objective", "entropy_production", "distance", "noise", "multiplier"]
TRAJECTORY = ["t", "entropy_production", "heat", "distance", "p_0", "p_1"]
QUANTUM_TRAJECTORY = [*TRAJECTORY, "sigma_x", "sigma_y", "sigma_z", "rho_real", "rho_imag"]
TRIAL_FILES = ["protocol.csv", "trajectory.parquet", "learning_curve.parquet", "policy.safetensors", "result.json"]
STARTERS = ["erasure", "markov", "oscillator", "qubit", "slew", "trap", "two_baths", "two_qubits"]
CLASSICAL, COHERENT = 0.297762129, 0.300782499  # the least Σ at λ_f = 1 with 20 steps

PROBLEM_FILE = """
name = "mine"
kind = "lindblad"
beta = 1
duration = 2
steps = 4
minimize = "work"
target = "free"
hamiltonian = [[0, "0.1-0.1j"], ["0.1+0.1j", 0]]

[controls.gap]
operator = "Z/2"
initial = 1
final = 2
bounds = [0, 8]
max_slew = 5

[[baths]]
coupling = "0.5*x + 0.1 Y"
spectrum = "ohmic"
rate = 0.5
cutoff = 10
beta = 1
"""


class Drift:
    def reset(self, controls, rng):
        return np.zeros(len(controls))

    def step(self, x, controls, t, dt, rng):
        return x + controls[:, 0] * dt + 0.1 * rng.standard_normal(len(x)), controls[:, 0] ** 2 * dt

    def finish(self, x, controls, rng):
        return np.zeros(len(x)), x[:, None] - 2


def command(folder, line, status=0):
    words = [sys.executable, "-m", "shortcut_train", *line.split()]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=900)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout) if "--json" in line else done.stdout


def has(thing, names):
    missing = [name for name in names if not hasattr(thing, name)]
    assert not missing, f"{type(thing).__name__} lacks {missing}"


def problems_in_files_and_in_python(folder):
    (folder / "mine.toml").write_text(PROBLEM_FILE)
    read = st.load_problem(folder / "mine.toml", beta=1, duration=2, gap_i=1, gap_f=2, steps=4)
    control = st.Control(operator=qutip.sigmaz() / 2, initial=1, final=2, bounds=(0, 8), max_slew=5)
    bath = st.Bath(coupling=0.5 * qutip.sigmax() + 0.1 * qutip.sigmay(), spectrum="ohmic", rate=0.5, cutoff=10, beta=1)
    keys = {"name": "mine", "kind": "lindblad", "beta": 1, "duration": 2, "steps": 4, "minimize": "work"}
    fixed = np.array([[0, 0.1 - 0.1j], [0.1 + 0.1j, 0]])
    built = st.Problem(**keys, target="free", hamiltonian=fixed, controls={"gap": control}, baths=[bath])
    assert read == built == pickle.loads(pickle.dumps(built)) and isinstance(read, st.Problem)
    assert {key: getattr(read, key) for key in keys} == keys and read.target == "free"
    assert np.array_equal(read.hamiltonian, fixed)
    gap, (bath,) = read.controls["gap"], read.baths
    assert (gap.initial, gap.final, tuple(gap.bounds), gap.max_slew, gap.operator[0, 0]) == (1, 2, (0, 8), 5, 0.5)
    assert (bath.spectrum, bath.rate, bath.cutoff, bath.beta, bath.links) == ("ohmic", 0.5, 10, 1, None)
    assert bath.coupling.shape == (2, 2)

    level = {"level": st.Control(operator=[0, 1], initial=0, final=0, bounds=[-9, 9])}
    markov = {"beta": 1, "duration": 2, "controls": level, "minimize": "entropy_production"}
    for target in ("steady", [0.7, 0.3], np.diag([0.7, 0.3]), qutip.basis(2, 0)):
        problem = st.Problem(kind="markov", target=target, baths=[st.Bath(links=[[0, 1]], spectrum="fermi")], **markov)
        assert st.theory(problem).reachable is not isinstance(target, qutip.Qobj)
    with pytest.raises(st.InputError):
        st.load_problem("classical", duration=-1)
    assert issubclass(st.InputError, ValueError) and issubclass(st.RunError, Exception)


def one_trial_in_python(folder):
    options = {"seed": 1, "recipe": "fast", "episodes": 1024, "steps": 20, "batch": 64, "actors": 0, "refine": True}
    places = {"local": False, "address": None, "cluster": None}
    problem = st.load_problem("coherent", lambda_f=1.0)
    result = st.train(problem, **options, **places, tolerance=1e-6, out=folder / "run", progress=False)
    has(result, [*COLUMNS, "lambda_f", "beta", "duration", "problem", "protocol", "weights", "path"])
    assert isinstance(result, st.Result) and (result.status, result.message) == ("reached", None)
    assert result.entropy_production == pytest.approx(COHERENT) and result.episodes == 1024
    assert set(QUANTUM_TRAJECTORY) <= set(result.trajectory.column_names)
    assert {"episodes", *METRICS} <= set(result.learning_curve.column_names) and result.weights

    protocol = result.protocol
    assert protocol.controls == ("epsilon", "lambda") and protocol.values.shape == protocol.intervals.shape == (20, 2)
    assert np.array_equal(protocol.t_start, protocol.times[:-1]) and np.array_equal(protocol.t_end, protocol.times[1:])
    assert protocol.durations == pytest.approx(0.05) and np.array_equal(protocol["lambda"], protocol.values[:, 1])
    same = st.Protocol(controls=protocol.controls, times=protocol.times, values=protocol.values)
    for given in (same, st.Protocol(protocol.controls, protocol.times, protocol.values), result.path / "protocol.csv"):
        scored = st.evaluate(problem, given, seed=0, episodes=100)
        has(scored, EVALUATION)
        assert isinstance(scored, st.Evaluation) and scored.objective == result.objective
        assert set(TRAJECTORY) <= set(scored.trajectory) and not scored.violations

    arguments = result.to_qutip()
    assert set(arguments) == {"H", "rho0", "tlist", "c_ops", "options"}
    solved = qutip.mesolve(**arguments, e_ops=[qutip.sigmaz()])
    assert solved.expect[0][-1] == pytest.approx(result.trajectory["sigma_z"][-1].as_py())

    run = st.load_run(folder / "run")
    assert isinstance(run, st.Run) and (run.path, run.problem, run.unfinished) == (folder / "run", problem, [])
    assert run[result.trial].protocol == run.results[0].protocol == protocol
    assert [name for name in run.table.column_names if name in COLUMNS] == COLUMNS
    assert pq.read_table(run.path / "results.parquet") == run.table
    assert all((result.path / name).exists() for name in TRIAL_FILES)
    with (result.path / "protocol.csv").open() as file:
        assert next(csv.reader(file)) == ["t_start", "t_end", "epsilon", "lambda"]
    manifest = json.loads((run.path / "run.json").read_text())
    assert {"format_version", "problem", "options", "trials", "versions"} <= set(manifest)
    for figure in ("optimum", "protocols", "states", "bloch", "dissipation", "learning"):
        assert (run.path / f"figures/{figure}.pdf").exists() and (run.path / f"figures/{figure}.png").exists()
    assert (run.path / "results.csv").exists() and (run.path / "report.html").exists()

    alone = st.train("classical", recipe="paper", episodes=64, refine=False)
    assert alone.status == "not_reached" and alone.message and alone.path is None


def theory_and_a_simulator_in_python(folder):
    known = st.theory("classical")
    has(known, THEORY)
    assert isinstance(known, st.Theory) and known.reachable and known.exact == known.lower_bound < CLASSICAL
    assert known.lambda_f_limit == pytest.approx(1.489689) and len(known.path.times) == len(known.path.controls)

    simulator: st.Simulator = Drift()
    controls = {"u": st.Control(initial=0, final=0, bounds=(-10, 10))}
    problem = st.SimulatorProblem(simulator=simulator, controls=controls, duration=1, steps=4, name="drift")
    assert (problem.simulator, problem.duration, problem.steps, problem.name) == (simulator, 1, 4, "drift")
    result = st.train(problem, out=folder / "run")
    assert result.status == "reached" and result.objective == pytest.approx(4, rel=0.02) and result.distance_error > 0
    assert {"t", "cost"} <= set(result.trajectory.column_names) and result.replay_error is None
    table = st.resume(folder / "run", problem=problem, local=True, address=None, cluster=None, progress=False)
    assert table["objective"].to_pylist() == [result.objective]
    assert st.report(folder / "run", out=folder / "drawn") == folder / "drawn" / "report.html"


def gymnasium(folder):
    environment = GymEnvironment("coherent", arrival_weight=9.0)
    observation, info = environment.reset(seed=0)
    assert observation.shape == (5,) and environment.action_space.shape == (2,)
    for _ in range(20):
        observation, reward, ended, _, info = environment.step(np.array([0.05, 0.1]))
    assert ended and reward < 0 and {"objective", "distance", "protocol"} <= set(info)
    assert st.evaluate("coherent", info["protocol"]).objective == pytest.approx(info["objective"])


def a_sweep_in_python(folder):
    options = {"seed": 1, "seeds": 2, "recipe": "fast", "episodes": 512, "steps": 20, "batch": 64, "actors": 1}
    options |= {"refine": True, "tolerance": 1e-6, "local": True, "address": None, "cluster": None, "progress": False}
    table = st.sweep("classical", vary={"lambda_f": "1:2:1", "beta": [1]}, out=folder / "run", **options)
    assert isinstance(table, pa.Table) and {*COLUMNS, "lambda_f", "beta"} <= set(table.column_names)
    assert table["status"].to_pylist() == ["reached", "reached", "unreachable", "unreachable"]
    assert table["seed"].to_pylist() == [1, 2, 1, 2]


def commands_that_train_nothing(folder):
    assert all(name in command(folder, "example") for name in STARTERS)
    (folder / "qubit.toml").write_text(command(folder, "example qubit"))
    known = command(folder, "theory classical --lambda-f 1.6 --set beta=1 --json")
    assert set(THEORY) <= set(known) and known["reachable"] is False
    (folder / "mine.csv").write_text("t,lambda\n0,1.4\n0.5,12\n")
    scored = command(folder, "evaluate classical mine.csv --lambda-f 1 --set duration=1 --seed 0 --episodes 9 --json")
    assert set(EVALUATION) <= set(scored) and len(scored["violations"]) == 1
    command(folder, "evaluate qubit.toml mine.csv", status=2)


def commands_that_train(folder):
    options = "--set beta=1 --seed 1 --recipe fast --episodes 512 --batch 64 --steps 20 --tolerance 1e-6 --local --json"
    row = command(folder, f"train classical --lambda-f 1 --actors 0 --out one {options}")
    assert {*COLUMNS, "lambda_f", "run"} <= set(row) and row["objective"] == pytest.approx(CLASSICAL)
    varied = "--lambda-f 0.5,1 --vary duration=1:2:1 --seeds 1 --actors 1 --no-refine"
    rows = command(folder, f"sweep classical {varied} --out grid {options}")
    assert [(row["lambda_f"], row["duration"]) for row in rows] == [(0.5, 1), (0.5, 2), (1, 1), (1, 2)]
    assert (folder / "grid/figures/map.pdf").exists()
    assert command(folder, "resume grid --local --json") == rows
    assert command(folder, "report one grid --out both --json") == {"report": "both/report.html"}
    # These need a cluster. That they are understood shows in the cause for which they are refused.
    for name in ("train --actors 1", "sweep"):
        command(folder, f"{name} --address auto", status=1)
        assert all(flag in command(folder, f"{name} --help") for flag in ("--address", "--cluster"))
    assert all(flag in command(folder, "resume --help") for flag in ("--address", "--cluster"))
    assert "--cluster" in command(folder, "monitor --help")

    words = [sys.executable, "-m", "shortcut_train", "monitor", "grid", "--port", "0", "--json"]
    with subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE, text=True) as monitor:
        seen = json.loads("".join(iter(lambda: monitor.stdout.readline() or "}\n", "}\n")) + "}")
        monitor.send_signal(signal.SIGINT)
    assert {"run", "tensorboard", "dashboard", "token_file", "note"} <= set(seen)
