"""Random problems of every kind, each of which can be stated in several ways that mean the same or allow more."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import unitary_group

import shortcut_train as st
from tests.systems import hermitian


@dataclass(frozen=True)
class Statement:
    """How a problem is written down. Energies, times and lengths are multiplied by the first three."""

    energy: float = 1.0
    time: float = 1.0
    length: float = 1.0
    wider: float = 1.0  # a factor on the width of the bounds
    further_control: bool = False
    offset: float = 0.0  # k_B T that are added to the energy
    other_basis: bool = False  # relabelled states, a rotated basis, or a mirrored and shifted position
    finer: int = 1  # a factor on the steps


def random_problem(kind, periodic, seed, how):
    """The problem, and the factor that its objective has in the units of `how`."""
    if kind in ("device", "ensemble"):
        return _device(seed, how) if kind == "device" else _ensemble(seed, how)
    if kind.endswith("+goals"):
        return _with_goals(kind.removesuffix("+goals"), periodic, seed, how)
    rng = np.random.default_rng([seed, periodic, len(kind)])
    time = 1 / how.energy if kind in ("lindblad", "oscillator") else how.time  # ħ = 1
    keys = {"duration": rng.uniform(1, 4) * time, "steps": int(rng.choice([4, 6])) * how.finer}
    if kind == "simulator":
        return _simulator(rng, how, keys), how.energy
    if kind == "sampled":
        return _sampled_langevin(rng, how, seed, keys), how.energy
    keys |= {"kind": kind, "beta": 1 / how.energy}
    if kind == "particle":
        keys |= _particle(rng, how, periodic)
    elif kind == "langevin":
        keys |= _linear_langevin(rng, how, periodic, seed)
    elif kind == "oscillator":
        keys |= _oscillator(rng, how, periodic)
    else:
        keys |= _levels(rng, how, periodic, kind, time)
    if periodic:
        formula, unit = [
            ("power", how.energy / time),
            (f"power - {rng.uniform(0.1, 3)} * entropy_rate / beta", how.energy / time),
            ("beta * power - 0.2 * entropy_rate", 1 / time),
        ][rng.integers(3)]
        return st.Problem(**keys, maximize=formula), unit
    return st.Problem(**keys), how.energy if keys["minimize"] == "work" else 1.0


def _with_goals(kind, periodic, seed, how):
    """With a variance, an integral, a side condition, the time in a rate or a free duration."""
    keys, rng = random_problem(kind, periodic, seed, how)[0].to_data(), np.random.default_rng([seed, 24])
    time, (name, control) = 1 / how.energy if kind == "lindblad" else how.time, next(iter(keys["controls"].items()))
    free = {"duration_bounds": [keys["duration"] / 4, keys["duration"] * 4]}
    if periodic:
        quiet = {"maximize": "power - 0.05 * beta * power_variance"}
        bounded = {"maximize": "power", "conditions": [{"quantity": "entropy_rate", "at_most": 0.01 / time}]}
        return st.Problem(**keys | [quiet, bounded, quiet | free][seed % 3]), how.energy / time
    if seed % 3 == 0:
        return st.Problem(**keys | {"minimize": f"work + {rng.uniform(0.1, 0.5)} * sqrt(work_variance)"}), how.energy
    if seed % 3 == 1:
        keys["baths"][0]["rate"] = (
            f"{keys['baths'][0]['rate']} * (1 + t / {time} / 4)" if kind == "particle" else keys["baths"][0]["rate"]
        )
        effort = {"effort": {"integral": f"({name} - {name}_i)^2"}}
        limit = [*keys.get("conditions", []), {"quantity": "effort", "at_most": 0.5 * control["initial"] ** 2 * time}]
        return st.Problem(**keys | {"minimize": "work", "quantities": effort, "conditions": limit}), how.energy
    return st.Problem(**keys | free | {"minimize": f"duration + {3 * time} * beta * work"}), time


def _device(seed, how):
    """Closed, with collapse terms or with a local bath. It is to fill a level, at a price on the drive."""
    rng, time = np.random.default_rng([seed, 25]), 1 / how.energy
    levels = int(rng.integers(2, 5))
    basis = unitary_group.rvs(levels, random_state=1) if how.other_basis else np.eye(levels)

    def turned(matrix):
        return basis @ matrix @ basis.conj().T

    lower, fixed = turned(np.eye(levels, k=1)), turned(hermitian(rng, levels) / levels + how.offset * np.eye(levels))
    controls = {
        "u": {"operator": turned(hermitian(rng, levels) / 2), **_control((0, 0), (-4, 4), how.energy, how, False)}
    }
    further = {"operator": turned(hermitian(rng, levels) / 2), **_control((0, 0), (-1, 1), how.energy, how, False)}
    losses = [
        {},
        {"collapse": [{"operator": lower, "rate": 0.2 / time}]},
        {"beta": 1 / how.energy, "baths": [{"jump": lower, "gap": 2 * how.energy, "rate": 0.2 / time}]},
    ][seed % 3]
    problem = st.Problem(
        kind="lindblad",
        duration=rng.uniform(1, 3) * time,
        steps=4 * how.finer,
        hamiltonian=fixed * how.energy,
        controls=controls | ({"w": further} if how.further_control else {}),
        initial_state=turned(np.diag(np.eye(levels)[0])),
        target="free",
        quantities={"filled": {"final": turned(np.diag(np.eye(levels)[1]))}, "effort": {"integral": "u^2"}},
        minimize=f"1 - filled + {0.02 * time} * effort",
        **losses,
    )
    return problem, 1.0


def _ensemble(seed, how):
    """A network whose first bath's rate is uncertain."""
    keys = random_problem("markov", False, seed, how)[0].to_data()
    keys["baths"][0]["rate"] = f"{keys['baths'][0]['rate']} * factor"
    unsure = {"parameters": {"factor": 1}, "uncertain": {"factor": [0.7, 1.5]}}
    return st.Problem(**keys | unsure | {"minimize": "work", "target": "free"}), how.energy


def _control(ends, bounds, unit, how, periodic, slew=None):
    """Bounds that begin at 0 or above keep their lower end, as a stiffness must."""
    low, high = bounds
    low, high = (low, low + how.wider * (high - low)) if low >= 0 else (how.wider * low, how.wider * high)
    control = {"bounds": [low * unit, high * unit], "max_slew": slew and slew * unit}
    return control if periodic else control | {"initial": ends[0] * unit, "final": ends[1] * unit}


def _levels(rng, how, periodic, kind, time):
    quantum = kind == "lindblad"
    levels = int(rng.integers(2, 4 if quantum else 5))
    basis = unitary_group.rvs(levels, random_state=1) if quantum else np.roll(np.eye(levels), 1, axis=0)
    basis = basis if how.other_basis else np.eye(levels)
    coherent = quantum and rng.random() < 0.6

    def operator(diagonal=not coherent):
        matrix = np.diag(rng.normal(size=levels)) if diagonal else hermitian(rng, levels)
        return basis @ (matrix / np.ptp(np.linalg.eigvalsh(matrix))) @ basis.conj().T

    controls, slew = {}, 6 / time if rng.random() < 0.2 else None
    for name in "uv"[: rng.integers(1, 3)]:
        first, bounds = rng.uniform(0.5, 1.5), [(0, 6), (-5, 5)][rng.integers(2)]
        ends = first, first + rng.uniform(-0.5, 1)
        controls[name] = {"operator": operator(), **_control(ends, bounds, how.energy, how, periodic, slew)}
    further = {"operator": operator(), **_control((0, 0), (-3, 3), how.energy, how, periodic)}
    controls |= {"w": further} if how.further_control else {}

    baths, label = [], np.abs(basis).argmax(axis=0)
    for index in range(2 if periodic or rng.random() < 0.3 else 1):
        spectrum = rng.choice(["fermi", "fermi", "ohmic"]).item()
        rate = rng.uniform(0.5, 2) / time / (how.energy if spectrum == "ohmic" else 1)
        bath = {"spectrum": spectrum, "rate": rate, "beta": (rng.uniform(1.5, 3) if index else 1) / how.energy}
        if periodic:
            bath["rate"] = f"{rate} * {'(1 - contact)' if index else 'contact'}"
        if quantum:
            bath["coupling"] = operator(diagonal=False)
        else:
            links = [[state, (state + 1) % levels] for state in range(levels - (levels == 2 or rng.random() < 0.5))]
            bath["links"] = label[links].tolist()
            bath["force"] = rng.normal() * how.energy if rng.random() < 0.2 else None
        baths.append(bath)
    keys = {
        "hamiltonian": (rng.uniform(0, 1) * operator() + how.offset * np.eye(levels)) * how.energy,
        "controls": controls | ({"contact": {"bounds": [0, 1]}} if periodic else {}),
        "baths": baths,
        "shape": "linear" if rng.random() < 0.15 and not coherent else "constant",
    }
    if periodic:
        return keys
    goal = rng.choice(["steady", "free", "condition"])
    if goal != "condition":
        return keys | {"minimize": "work" if goal == "free" else "entropy_production", "target": goal.item()}
    observable = controls["u"]["operator"] + how.offset * np.eye(levels)
    middle = np.trace(observable).real / levels
    condition = {"observable": observable * how.length, "equals": (middle - rng.uniform(0.1, 0.3)) * how.length}
    return keys | {"minimize": "work", "conditions": [condition]}


def _particle(rng, how, periodic):
    """A trap with a quartic part. Its position is y, in thermal lengths."""
    centre, stiffness = 3 * how.length * how.other_basis, how.energy / how.length**2
    x = f"({centre} - x)" if how.other_basis else "x"
    y, quartic, mobility = (
        f"({x} / {how.length})",
        rng.uniform(0.05, 0.3),
        rng.uniform(0.5, 1.5) / (stiffness * how.time),
    )
    controls = {"k": _control((1, rng.uniform(1.2, 2)), (0.5, 4), stiffness, how, periodic)}
    potential = f"k * {x}^2 / 2 + {how.energy} * ({quartic} * {y}^4 + {how.offset})"
    if how.further_control:
        controls["f"] = _control((0, 0), (-2, 2), how.energy / how.length, how, periodic)
        potential += f" - f * {x}"
    keys = {"potential": potential, "domain": [centre - 5 * how.length, centre + 5 * how.length]}
    if periodic:
        controls["T"] = {"bounds": [0.6 * how.energy, rng.uniform(1.2, 2) * how.energy]}
        return keys | {"controls": controls, "baths": [{"rate": mobility, "beta": "1 / T"}]}
    keys |= {"controls": controls, "baths": [{"rate": mobility}], "minimize": "work", "target": "free"}
    if rng.random() < 0.6:
        keys["conditions"] = [{"observable": f"{x}^2", "equals": rng.uniform(0.3, 0.45) * how.length**2}]
    return keys


def _linear_langevin(rng, how, periodic, seed):
    """A harmonic trap that is moved and stiffened. By turns its bead is overdamped, has a mass, or drags a second."""
    stiffness = how.energy / how.length**2
    friction = stiffness * how.time
    origin = 3 * how.length
    x = f"({origin} - x)" if how.other_basis else "x"
    bead = {"friction": rng.uniform(0.7, 2) * friction}
    coordinates = {"x": bead}
    controls = {"k": _control((1, rng.uniform(1.2, 2)), (0.5, 4), stiffness, how, periodic)}
    if periodic:
        potential = f"k * {x}^2 / 2"
        controls["T"] = {"bounds": [0.6 * how.energy, rng.uniform(1.2, 2) * how.energy]}
        bead["beta"] = "1 / T"
    else:
        potential = f"k * ({x} - centre)^2 / 2"
        controls["centre"] = _control((0, rng.uniform(0.5, 1.5)), (-5, 5), how.length, how, periodic)
    potential += f" + {how.offset * how.energy}"
    if seed % 3 == 1:
        bead["mass"] = rng.uniform(0.1, 0.4) * friction * how.time
    if seed % 3 == 2:
        coordinates["hidden"] = {"friction": rng.uniform(0.7, 2) * friction}
        potential += f" + {rng.uniform(0.5, 2) * stiffness} * ({x} - hidden)^2 / 2"
    if how.further_control:
        controls["f"] = _control((0, 0), (-2, 2), how.energy / how.length, how, periodic)
        potential += f" - f * {x}"
    keys = {"potential": potential, "coordinates": coordinates, "controls": controls}
    if periodic:
        return keys
    if seed % 6 == 0:
        return keys | {"minimize": "entropy_production", "target": "steady"}
    return keys | {"minimize": "work", "target": "free"}


def _sampled_langevin(rng, how, seed, keys):
    """A trap with a quartic part, which is moved. By turns its bead is overdamped or has a mass."""
    x = f"({3 * how.length} - x)" if how.other_basis else "x"
    stretch = f"(({x} - centre) / {how.length})"
    potential = f"{how.energy} * ({stretch}^2 / 2 + {rng.uniform(0.05, 0.3)} * {stretch}^4 + {how.offset})"
    controls = {"centre": _control((0, rng.uniform(2, 3)), (-5, 5), how.length, how, False)}
    if how.further_control:
        controls["f"] = _control((0, 0), (-2, 2), how.energy / how.length, how, False)
        potential += f" - f * {x}"
    bead = {"friction": rng.uniform(0.7, 2) * how.energy * how.time / how.length**2}
    if seed % 2:
        bead["mass"] = rng.uniform(0.1, 0.4) * bead["friction"] * how.time
    return st.Problem(
        kind="langevin",
        beta=1 / how.energy,
        potential=potential,
        coordinates={"x": bead},
        controls=controls,
        target="free",
        minimize="work",
        **keys,
    )


def _oscillator(rng, how, periodic):
    """Its frequency is raised in one bath, or it is an engine between two.

    It has no constant in its energy and no basis to choose. Its other statement has a control that runs backwards.
    """
    rate = rng.uniform(0.5, 2) * how.energy
    control = _control((1, rng.uniform(1.2, 2)), (0.5, 3), how.energy, how, periodic)
    frequency = "w"
    if how.other_basis:
        frequency = "-w"
        low, high = control["bounds"]
        control["bounds"] = [-high, -low]
        control |= {end: -control[end] for end in ("initial", "final") if end in control}
    controls = {"w": control}
    if how.further_control:
        controls["trim"] = _control((0, 0), (-0.2, 0.2), how.energy, how, periodic)
        frequency += " + trim"
    keys = {"frequency": frequency, "controls": controls}
    if not periodic:
        return keys | {"baths": [{"rate": rate}], "minimize": "work", "target": "free"}
    controls["contact"] = {"bounds": [0, 1]}
    hot = {"rate": f"{rate} * contact", "beta": 1 / (rng.uniform(2, 4) * how.energy)}
    cold = {"rate": f"{rate} * (1 - contact)"}
    return keys | {"baths": [hot, cold]}


@dataclass(frozen=True)
class DraggedMean:
    """The mean position in a trap whose centre is the sum of the controls. It must end at `goal`."""

    stiffness: float
    rate: float
    goal: float
    offset: float

    def reset(self, controls, rng):
        return controls.sum(axis=1), controls.sum(axis=1)

    def step(self, state, controls, t, dt, rng):
        centre = controls.sum(axis=1)
        return (centre + (state[0] - centre) * np.exp(-self.rate * dt), centre), self._work(*state, centre)

    def finish(self, state, controls, rng):
        return self._work(*state, controls.sum(axis=1)), state[0] - self.goal

    def _work(self, x, before, after):
        energies = self.stiffness * (x - np.array([before, after])) ** 2 / 2 + self.offset
        return energies[1] - energies[0]


def _simulator(rng, how, keys):
    sign, final = -1 if how.other_basis else 1, rng.uniform(1, 2)
    goal = sign * final * rng.uniform(0.5, 1.2) * how.length
    simulator = DraggedMean(how.energy / how.length**2, rng.uniform(0.5, 2) / how.time, goal, how.offset * how.energy)
    controls = {"centre": _control((0, sign * final), (-6, 6), how.length, how, False)}
    if how.further_control:
        controls["trim"] = _control((0, 0), (-1, 1), how.length, how, False)
    return st.SimulatorProblem(simulator=simulator, controls=controls, deterministic=True, **keys)
