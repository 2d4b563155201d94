"""One small problem for each kind of system. A new kind joins the checks by an entry in KINDS and in docs/kinds.md.

Every problem has the parameters `kT`, `tau` and `size`, which are its units of energy, time and control. It takes
one `tau` to move each control from 1 to 2, and its `minimize` is an energy. Its `speed` is a formula that multiplies
some rate, through which an uncertain parameter or the time can act.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

import shortcut_train as st
from tests.common.traps import STIFFNESS, BeadInTrap, MeanInTrap
from tests.common.units import Units

SIGMA_X = np.array([[0, 1], [1, 0]])
SIGMA_Y = np.array([[0, -1j], [1j, 0]])
SIGMA_Z = np.diag([1, -1])


@dataclass(frozen=True, kw_only=True)
class Kind:
    name: str
    row: str  # its first cell in the table of docs/kinds.md
    keys: Callable[[Units, str], dict]  # from the units and the speed; the target is free
    arrival: Callable[[Units], dict]  # further keys that fix where it ends
    condition: Callable[[Units], dict]  # further keys with one inequality, which binds
    condition_unit: Callable[[Units], float] = lambda units: 1.0
    duration_cost: str  # a formula in k_B T that puts the best duration at a few `tau`
    make: Callable = st.Problem
    has_formulas: bool = True
    has_hessian: bool = True  # whether refinement computes second derivatives
    has_hessian_in_a_cycle: bool = True
    quantum: bool = False  # with ħ = 1, the unit of time follows from that of energy
    sampled: bool = False
    twin: "Kind | None" = None  # the same physics by an exact method, for a kind that has no replay
    learning_error: float = 1e-9  # how far off the model that learning sees may be
    without_step_error: dict = field(default_factory=dict)  # keys that make a sampled kind as exact as its twin
    episodes: dict[str, int] = field(default_factory=dict)  # by feature: for learning, where the default is too few
    price_in_a_cycle: str = ""  # a formula of the power's fluctuations, which is taken off a cycle's objective
    changes: dict[str, dict] = field(default_factory=dict)  # by feature: keys that replace the feature's own


def control(units, *, operator=None, positive=False):
    """A `positive` control, such as a stiffness, keeps its lower bound when the bounds are widened."""
    reach = 4 * units.wider
    lowest = 0.2 if positive else 1.5 - reach
    keys = {"initial": "size", "final": "2 * size", "bounds": [lowest * units.control, (1.5 + reach) * units.control]}
    if operator is not None:
        keys["operator"] = operator * units.energy / units.control
    return keys


def common_keys(units, steps):
    parameters = {"kT": units.energy, "tau": units.time, "size": units.control}
    return {"parameters": parameters, "duration": "tau", "steps": steps}


def model_keys(kind, units, steps):
    return common_keys(units, steps) | {"kind": kind, "beta": "1 / kT", "target": "free", "minimize": "work"}


def steady_target(units):
    return {"target": "steady", "minimize": "entropy_production"}


def final_mean_equals(observable, value):
    return lambda units: {"conditions": [{"observable": observable, "equals": value}]}


def final_mean_within(observable, **limit):
    keys = {"quantities": {"mean": {"final": observable}}, "conditions": [{"quantity": "mean", **limit}]}
    return lambda units: keys


def price_on_the_drive(price):
    """Strong coherent drives make many minima. At this price on leaving the straight path there is one."""
    return {
        "quantities": {"effort": {"integral": "(u / size - 1.5)^2 / duration"}},
        "minimize": f"work + {price} * kT * effort",
    }


def neighbours(levels):
    return np.eye(levels, k=1) + np.eye(levels, k=-1)


def population(level, levels):
    return np.diag(np.eye(levels)[level])


def markov(units, speed):
    return model_keys("markov", units, steps=4) | {
        "hamiltonian": np.diag([0, 0, -1]) * units.energy,
        "controls": {
            "u": control(units, operator=population(1, 3)),
            "v": control(units, operator=0.5 * population(2, 3)),
        },
        "baths": [{"links": [[0, 1], [1, 2], [2, 0]], "rate": f"2 * {speed} / tau"}],
    }


def network(units, speed):
    """It has too many states for maps, and so takes the sparse method."""
    return model_keys("markov", units, steps=3) | {
        "variables": {"n": {"range": [0, 9]}, "m": {"range": [0, 4]}},
        "hamiltonian": "kT * (u / size * (n + m) / 4 + 0.05 * n * m)",
        "state_entropy": "-lgamma(m + 1)",
        "controls": {"u": control(units)},
        "baths": [
            {"change": {"n": 1}, "rate": f"8 * {speed} / tau"},
            {"change": {"n": -1, "m": 1}, "rate": f"2 * {speed} / tau"},
        ],
    }


def qubit(units, speed):
    """Its bath is at right angles to its fields, so it has the closed form, unless a formula has the time."""
    return model_keys("lindblad", units, steps=4) | {
        "hamiltonian": 0.2 * SIGMA_X * units.energy,
        "controls": {"u": control(units, operator=SIGMA_Z / 2)},
        "baths": [{"coupling": SIGMA_Y, "rate": f"2 * {speed} / tau"}],
    }


def qutrit(units, speed):
    return model_keys("lindblad", units, steps=3) | {
        "hamiltonian": (np.diag([0, 0.5, 1.5]) + 0.3 * neighbours(3)) * units.energy,
        "controls": {"u": control(units, operator=np.diag([0, 0.6, 1]))},
        "baths": [{"coupling": neighbours(3), "rate": f"2 * {speed} / tau"}],
    }


def device(units, speed):
    keys = model_keys("lindblad", units, steps=3) | price_on_the_drive(0.2)
    return keys | {
        "hamiltonian": np.diag([0, 2]) * units.energy,
        "controls": {"u": control(units, operator=SIGMA_X / 2)},
        "baths": [{"jump": np.eye(2, k=1), "gap": "2 * kT", "rate": f"2 * {speed} / tau"}],
    }


def closed(units, speed):
    keys = model_keys("lindblad", units, steps=4) | price_on_the_drive(1)
    return keys | {
        "terms": [{"operator": np.diag([0, 1, 1.8, 2.4]), "coefficient": f"kT * {speed}"}],
        "controls": {"u": control(units, operator=neighbours(4) / 2)},
        "initial_state": population(0, 4),
    }


def large_device(units, speed):
    """It has too many levels for maps, and so takes series."""
    keys = model_keys("lindblad", units, steps=3) | price_on_the_drive(0.2)
    return keys | {
        "subsystems": {"s": {"type": "spin", "j": 6}},
        "hamiltonian": "kT * (2 * s.z + u / size * s.x / sqrt(12))",
        "controls": {"u": control(units)},
        "baths": [{"jump": "s.minus / sqrt(12)", "gap": "2 * kT", "rate": f"2 * {speed} / tau"}],
    }


def large_closed(units, speed):
    keys = model_keys("lindblad", units, steps=4) | price_on_the_drive(1)
    return keys | {
        "subsystems": {"s": {"type": "spin", "j": 32}},
        "hamiltonian": f"kT * ({speed} * s.z + u / size * s.x / 8)",
        "controls": {"u": control(units)},
        "initial_state": {"s": -32},
    }


def particle(units, speed):
    return model_keys("particle", units, steps=3) | {
        "potential": "kT * (u / size * x^2 / 2 + x^4 / 20)",
        "domain": [-5, 5],
        "controls": {"u": control(units, positive=True)},
        "baths": [{"rate": f"{speed} / (kT * tau)"}],
    }


def ring(units, speed):
    return particle(units, speed) | {
        "potential": "kT * (0.3 * sin(2 * x) - u / size * cos(x))",
        "domain": [-np.pi, np.pi],
        "boundary": "periodic",
    }


def linear_langevin(units, speed):
    """A bead with a mass, in a trap that is moved and stiffened."""
    return model_keys("langevin", units, steps=3) | {
        "potential": "kT * v / size * (x - u / size)^2 / 2",
        "coordinates": {"x": {"mass": "0.05 * kT * tau^2", "friction": f"kT * tau / {speed}"}},
        "controls": {"u": control(units), "v": control(units, positive=True)},
    }


def oscillator(units, speed):
    return model_keys("oscillator", units, steps=3) | {
        "frequency": "kT * u / size",
        "controls": {"u": control(units, positive=True)},
        "baths": [{"rate": f"3 * {speed} / tau"}],
    }


def trap(units, speed, *, sampled=False):
    """The trap of traps.py as a Langevin equation."""
    return model_keys("langevin", units, steps=3) | {
        "potential": f"{STIFFNESS} * kT * (x - u)^2 / (2 * size^2)",
        "coordinates": {"x": {"friction": f"{STIFFNESS} * kT * tau / size^2 / {speed}"}},
        "controls": {"u": control(units)},
        "sampled": sampled,
    }


def simulator(units, speed, *, deterministic):
    """The simulator has the speed in its own code."""
    return common_keys(units, steps=3) | {
        "simulator": MeanInTrap if deterministic else BeadInTrap,
        "deterministic": deterministic,
        "controls": {"u": control(units)},
    }


TRAP_GOAL = 1.6  # where the bead's mean must end; the cheapest protocol leaves it near 1.33
TRAP_TIME_PRICE = 0.4  # in k_B T for each `tau`
TRAP_DURATION_COST = f"{TRAP_TIME_PRICE} * duration / tau"
WORK_BUDGET = 2.2  # in k_B T; it takes about two `tau` to keep within this


def simulator_arrival(units):
    return {"parameters": {"goal": TRAP_GOAL * units.control}}


def quickest_within(quantity, limit):
    """A limit on the cost cannot bind while the cost is minimised, so the duration is minimised instead."""
    return lambda units: {
        "duration_bounds": [0.2 * units.time, 20 * units.time],
        "minimize": "kT * duration / tau",
        "conditions": [{"quantity": quantity, "at_most": limit}],
    }


def exact_trap(name, condition):
    return Kind(
        name=name,
        row="",
        keys=trap,
        arrival=final_mean_equals("x", f"{TRAP_GOAL} * size"),
        condition=condition,
        duration_cost=TRAP_DURATION_COST,
    )


TRAP_CONDITION = final_mean_within("x", at_least=f"{TRAP_GOAL} * size")

KINDS = [
    Kind(
        name="markov",
        row="`markov`",
        keys=markov,
        arrival=steady_target,
        condition=final_mean_within(population(1, 3), at_most=0.07),
        duration_cost="0.004 * duration / tau",
    ),
    Kind(
        name="network",
        row="`markov`",
        keys=network,
        arrival=final_mean_equals("n", 1.8),
        condition=final_mean_within("n", at_most=1.8),
        duration_cost="0.02 * duration / tau",
        has_hessian=False,
        learning_error=1e-4,  # learning takes fewer terms of the series
    ),
    Kind(
        name="qubit",
        row="`lindblad` with a `coupling` bath",
        keys=qubit,
        arrival=final_mean_equals(population(0, 2), 0.15),
        condition=final_mean_within(population(0, 2), at_most=0.15),
        duration_cost="0.005 * duration / tau",
        quantum=True,
        # The usual cycle follows the time, and would lose the closed form. This one is paid for its swing.
        changes={
            "cycle": {
                "quantities": {"mean": {"integral": "u / size"}, "square": {"integral": "(u / size)^2"}},
                "maximize": "power - kT / tau * ((mean - 1.5)^2 + (square - mean^2 - 0.5)^2)",
            }
        },
    ),
    Kind(
        name="qutrit",
        row="`lindblad` with a `coupling` bath",
        keys=qutrit,
        arrival=final_mean_equals(population(0, 3), 0.78),
        condition=final_mean_within(population(0, 3), at_least=0.78),
        duration_cost="0.004 * duration / tau",
        quantum=True,
    ),
    Kind(
        name="device",
        row="`lindblad` with fixed jump operators",
        keys=device,
        arrival=final_mean_equals(SIGMA_X, -0.5),
        condition=final_mean_within(SIGMA_X, at_most=-0.5),
        duration_cost="0.3 * tau / duration",  # it dissipates even at rest, so haste is what needs a price
        quantum=True,
    ),
    Kind(
        name="closed",
        row="`lindblad`, closed",
        keys=closed,
        arrival=final_mean_equals(population(0, 4), 0.5),
        condition=final_mean_within(population(0, 4), at_most=0.5),
        duration_cost="0.01 * duration / tau",
        quantum=True,
    ),
    Kind(
        name="large-device",
        row="`lindblad` with fixed jump operators",
        keys=large_device,
        arrival=final_mean_equals("s.x / sqrt(3)", -0.7),
        condition=final_mean_within("s.x / sqrt(3)", at_most=-0.7),
        duration_cost="0.3 * tau / duration",
        quantum=True,
        has_hessian=False,
        learning_error=1e-4,
    ),
    Kind(
        name="large-closed",
        row="`lindblad`, closed",
        keys=large_closed,
        arrival=final_mean_equals("s.z + 32", 0.7),
        condition=final_mean_within("s.z + 32", at_least=0.7),
        duration_cost="0.01 * duration / tau",
        quantum=True,
        has_hessian=False,
        learning_error=1e-4,
    ),
    Kind(
        name="particle",
        row="`particle`",
        keys=particle,
        arrival=final_mean_equals("x^2", 0.45),
        condition=final_mean_within("x^2", at_most=0.45),
        duration_cost="0.003 * duration / tau",
        has_hessian_in_a_cycle=False,
        learning_error=1e-2,  # learning has a coarser grid
    ),
    Kind(
        name="ring",
        row="`particle`",
        keys=ring,
        arrival=final_mean_equals("cos(x)", 0.65),
        condition=final_mean_within("cos(x)", at_least=0.65),
        duration_cost="0.005 * duration / tau",
        has_hessian_in_a_cycle=False,
        learning_error=1e-2,
    ),
    Kind(
        name="linear-langevin",
        row="`langevin`, linear",
        keys=linear_langevin,
        arrival=final_mean_equals("x", 1.7),
        condition=final_mean_within("x", at_least=1.7),
        duration_cost="0.05 * duration / tau",
    ),
    Kind(
        name="sampled-langevin",
        row="`langevin`, sampled",
        keys=partial(trap, sampled=True),
        arrival=final_mean_equals("x", f"{TRAP_GOAL} * size"),
        condition=TRAP_CONDITION,
        condition_unit=lambda units: units.control,
        duration_cost=TRAP_DURATION_COST,
        has_hessian=False,
        sampled=True,
        twin=exact_trap("trap", TRAP_CONDITION),
        without_step_error={"time_step": 0.002},
    ),
    Kind(
        name="oscillator",
        row="`oscillator`",
        keys=oscillator,
        arrival=final_mean_equals("q^2 * kT", 0.4),
        condition=final_mean_within("q^2 * kT", at_most=0.4),
        duration_cost="0.02 * duration / tau",
        quantum=True,
    ),
    Kind(
        name="noisy-simulator",
        row="A simulator with noise",
        keys=partial(simulator, deterministic=False),
        arrival=simulator_arrival,
        condition=quickest_within("cost_variance", f"2 * {WORK_BUDGET} * kT^2"),
        condition_unit=lambda units: units.energy**2,
        duration_cost=TRAP_DURATION_COST,
        make=st.SimulatorProblem,
        has_formulas=False,
        has_hessian=False,
        sampled=True,
        episodes={"condition": 10**6},  # a variance is far noisier than a mean
        # The work is normal and the free energy does not change, so its variance is 2 k_B T times its mean.
        twin=exact_trap("trap-with-a-variance", quickest_within("2 * kT * work", f"2 * {WORK_BUDGET} * kT^2")),
    ),
    Kind(
        name="deterministic-simulator",
        row="A deterministic simulator",
        keys=partial(simulator, deterministic=True),
        arrival=simulator_arrival,
        condition=quickest_within("cost", f"{WORK_BUDGET} * kT"),
        condition_unit=lambda units: units.energy,
        duration_cost=TRAP_DURATION_COST,
        make=st.SimulatorProblem,
        has_formulas=False,
        has_hessian=False,
        twin=exact_trap("trap-with-a-budget", quickest_within("work", f"{WORK_BUDGET} * kT")),
    ),
]
