"""The four problems with known optima, and their relatives."""

import tomllib
from pathlib import Path

import numpy as np

import shortcut_train as st

FOLDER = Path(__file__).parents[1] / "data" / "problems" / "feedback"
# Each with the rounding of its last digit. By dynamic programming; the same on the conditional probability; Kalman's
# filter with Riccati's equation; and the largest x² z (1 − cos Δ) / 2Δ², with Δ² = x² + z².
OPTIMA = {
    "demon": (-1.2319, 5e-5),
    "noisy_demon": (0.17519, 5e-6),
    "cooled_bead": (0.448552, 5e-7),
    "measurement_engine": (1.316257, 5e-7),
}


THERMAL_ENERGY = 1.380649e-24
DOUBLE_DOT_LINKS = [(0, 1, 1000), (1, 2, 3000), (2, 0, 500)]


def keys_of(name):
    return tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8"))


def problem(name, *left_out, **changes):
    return st.Problem(**{key: value for key, value in keys_of(name).items() if key not in left_out} | changes)


def noisy_qubit():
    return problem("noisy_demon", kind="lindblad", baths=[{"coupling": "X"}])


def harmonic_particle():
    return problem(
        "cooled_bead", "coordinates", kind="particle", domain=[-12, 12], controls={"centre": {"bounds": [-12, 12]}}
    )


def quartic_bead(feedback):
    return problem(
        "cooled_bead",
        potential="(x - centre)^2 / 2 + (x - centre)^4 / 20",
        maximize="power - 0.2 * spread",
        controls={"centre": {"bounds": [-6, 6]}},
        feedback=feedback,
    )


def emptied_dot(blur, **condition):
    """The noisy demon, with a condition on the mean occupation."""
    full = {"full": {"integral": 1, "observable": [0, 1]}}
    conditions = [{"quantity": "full"} | condition]
    return problem("noisy_demon", quantities=full, conditions=conditions, parameters={"blur": blur})


def double_dot(widest):
    """In SI units at 0.1 K. It is empty, or has a charge on the left or on the right, and must pump 150 a second."""
    bounds = [-widest * THERMAL_ENERGY, widest * THERMAL_ENERGY]
    return problem(
        "noisy_demon",
        "parameters",
        beta=1 / THERMAL_ENERGY,
        duration=2e-4,
        controls={
            "left": {"operator": [0, 1, 0], "bounds": bounds},
            "right": {"operator": [0, 0, 1], "bounds": bounds},
        },
        baths=[{"links": [[source, target]], "rate": rate} for source, target, rate in DOUBLE_DOT_LINKS],
        measurements=[{"observable": [0, 1, 2]}],
        quantities={"current": {"count": [[2, 0]]}},
        conditions=[{"quantity": "current", "at_least": 150}],
    )


def erased_dot():
    controls = {"level": {"operator": [0, 1], "initial": 0, "final": 0, "bounds": [-8, 8]}}
    conditions = [{"observable": [0, 1], "at_most": 0.05}]
    return problem("demon", duration=4, steps=10, controls=controls, conditions=conditions)


def molecules(most):
    """A box that holds two molecules on average, and whose number of them is read."""
    return problem(
        "noisy_demon",
        variables={"n": {"range": [0, most]}},
        state_entropy="-lgamma(n + 1) + n * log(2)",
        hamiltonian="level * n / 4",
        controls={"level": {"bounds": [-2, 2]}},
        baths=[{"change": {"n": 1}}],
        measurements=[{"observable": "n", "noise": "blur"}],
    )


class Dot:
    """A quantum dot whose charge is read exactly. The cost is the work of moving its level."""

    def reset(self, controls, rng):
        return rng.random(len(controls)) < 0.5, controls[:, 0]

    def observe(self, state, rng):
        return state[0].astype(float)

    def step(self, state, controls, t, dt, rng):
        full, before = state
        level = controls[:, 0]
        chance = full + (1 / (1 + np.exp(level)) - full) * -np.expm1(-dt)
        return (rng.random(len(level)) < chance, level), full * (level - before)


def simulated_dot():
    controls = {"level": st.Control(bounds=(-6, 6))}
    return st.SimulatorProblem(simulator=Dot(), duration=0.5, target="stationary", controls=controls)


def best_power_of_an_exact_sensor(interval):
    """By symmetry each reading starts the same step, whose heat is ε f(ε) (1 − exp(−interval))."""
    levels = np.linspace(0, 6, 6001)
    return float(np.max(levels / (1 + np.exp(levels))) * -np.expm1(-interval) / interval)
