"""A small measured problem of each kind, in any units, and a fixed rule for it that needs no learning."""

from dataclasses import dataclass

import numpy as np

import shortcut_train as st
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.systems.catalogue import system_of

STEPS = 4
INTERVAL = 0.5
LOWERING = [[0, 1], [0, 0]]


@dataclass(frozen=True)
class Scales:
    """The units of energy, of time, of the control and of a reading. `wider` multiplies the width of the bounds."""

    energy: float = 1.0
    time: float = 1.0
    control: float = 1.0
    reading: float = 1.0
    wider: float = 1.0


@dataclass(frozen=True)
class Measured:
    """Its keys may use the parameters kT, tau, size and volt, which are the `Scales`. `u / size` is of order 1."""

    name: str
    keys: dict
    quantum: bool = False

    def problem(self, stationary, scales=None, **changes):
        scales = scales or Scales()
        time = 1 / scales.energy if self.quantum else scales.time
        named = {"kT": scales.energy, "tau": time, "size": scales.control, "volt": scales.reading}
        control = {"bounds": [-4 * scales.control * scales.wider, 4 * scales.control * scales.wider]}
        if stationary:
            regime = {"target": "stationary", "duration": INTERVAL * time, "maximize": "power - kT * area"}
        else:
            control |= {"initial": 0, "final": 0.5 * scales.control}
            regime = {"target": "free", "duration": STEPS * INTERVAL * time, "steps": STEPS, "feedback": "state"}
            regime["minimize"] = "work + kT * area"
        keys = regime | {"beta": 1 / scales.energy, "controls": {"u": control}, "parameters": named} | self.keys
        area = {"integral": "0.1 / tau", "observable": keys.pop("priced")}
        keys["quantities"] = keys.get("quantities", {}) | {"area": area}
        return st.Problem(**keys | changes)


def term(operator):
    return [{"operator": operator, "coefficient": "kT * u / size"}]


def reading_of(formula, noise):
    return [{"observable": f"volt * {formula}", "noise": f"volt * {noise}"}]


def reading_levels(values, noise):
    return [{"observable": [f"volt * {value}" for value in values], "noise": f"volt * {noise}"}]


def x_read(noise):
    return [{"observable": [[0, "volt"], ["volt", 0]], "noise": f"volt * {noise}"}]


TRAP = "kT * (x - u / size)^2 / 2"
MEASURED = [
    Measured(
        "dot",
        {
            "kind": "markov",
            "terms": term([0, 1]),
            "baths": [{"links": [[0, 1]], "rate": "1 / tau"}],
            "measurements": reading_levels([0, 1], 0.5),
            "priced": [0, 1],
        },
    ),
    Measured(
        "stiff-ring",
        {
            "kind": "markov",
            "terms": term([0, 1, 1.5]),
            "baths": [
                {"links": [[1, 2]], "rate": "1e5 / tau", "name": "fast"},
                {"links": [[0, 1], [2, 0]], "rate": "1 / tau", "beta": "2 / kT", "force": "kT / 2", "name": "slow"},
            ],
            "quantities": {"turns": {"count": [[0, 1]]}},
            "measurements": reading_levels([0, 1, 1], 0),
            "priced": [0, 1, 0],
        },
    ),
    Measured(
        "spins",
        {
            "kind": "markov",
            "variables": {"s": {"values": [1, -1], "count": 5}},
            "hamiltonian": "-kT * sum(0.3 * s[i] * s[i + 1] + u / size * s[i] / 4 for i in range(5))",
            "baths": [{"change": {"s": 1}, "rate": "1 / tau"}],
            "measurements": reading_of("s[0]", 0.5),
            "priced": "s[0]",
        },
    ),
    Measured(
        "qubit",
        {
            "kind": "lindblad",
            "terms": [*term("Z/2"), {"operator": "X/2", "coefficient": "kT"}],
            "baths": [{"coupling": "Y", "rate": "1 / tau"}],
            "measurements": [*x_read(1), *reading_levels([1, -1], 2)],
            "priced": "Z",
        },
        quantum=True,
    ),
    Measured(
        "qutrit-with-equal-gaps",
        {
            "kind": "lindblad",
            "terms": [*term([0, 0.25, 0.5]), {"operator": [0, 1, 2], "coefficient": "2 * kT"}],
            "baths": [{"coupling": [[0, 1, 0], [1, 0, 1.4], [0, 1.4, 0]], "rate": "1 / tau"}],
            "measurements": [{"observable": [[0, "volt", 0], ["volt", 0, "volt"], [0, "volt", 0]]}],
            "priced": [[0, 1, 0], [1, 0, 0], [0, 0, 1]],
        },
        quantum=True,
    ),
    Measured(
        "local-bath",
        {
            "kind": "lindblad",
            "terms": [*term("X/2"), {"operator": [0, 1], "coefficient": "kT"}],
            "baths": [{"jump": LOWERING, "gap": "kT", "rate": "1 / tau"}],
            "quantities": {"photons": {"count": True}},
            "measurements": x_read(0.7),
            "priced": "Z",
        },
        quantum=True,
    ),
    Measured(
        "collapse",
        {
            "kind": "lindblad",
            "terms": [*term("X/2"), {"operator": [0, 1], "coefficient": "kT"}],
            "collapse": [{"operator": LOWERING, "rate": "1 / tau"}],
            "measurements": x_read(0),
            "priced": "Z",
        },
        quantum=True,
    ),
    Measured(
        "closed",
        {
            "kind": "lindblad",
            "terms": [*term("Z/2"), {"operator": "X", "coefficient": "2 * kT"}],
            "measurements": reading_levels([1, -1], 0.7),
            "priced": "Z",
        },
        quantum=True,
    ),
    Measured(
        "cavity",
        {
            "kind": "lindblad",
            "subsystems": {"a": {"type": "oscillator", "levels": 4}},
            "hamiltonian": "3 * kT * a.n + kT * u / size * (a.a + a.adag) / 4",
            "baths": [{"jump": "a.a", "gap": "3 * kT", "rate": "1 / tau"}],
            "measurements": reading_of("(a.a + a.adag)", 2),
            "priced": "a.n",
        },
        quantum=True,
    ),
    Measured(
        "particle",
        {
            "kind": "particle",
            "potential": f"{TRAP} + kT * x^4 / 8",
            "domain": [-4, 4],
            "baths": [{"rate": "0.3 / (kT * tau)"}],
            "measurements": reading_of("x", 1),
            "priced": "x^2",
        },
    ),
    Measured(
        "ring",
        {
            "kind": "particle",
            "potential": "kT * u / size * cos(x)",
            "domain": [0, "2 * pi"],
            "boundary": "periodic",
            "baths": [{"rate": "0.3 * (1.5 + sin(x)) / (kT * tau)", "force": "kT / 2"}],
            "measurements": reading_of("(x > pi / 2) * (x < 3 * pi / 2)", 0),
            "priced": "cos(x)",
        },
    ),
    Measured(
        "linear",
        {
            "kind": "langevin",
            "potential": f"{TRAP} + kT * x^2 / 2",
            "coordinates": {"x": {"friction": "kT * tau"}},
            "measurements": reading_of("x", 0.7),
            "priced": "x^2",
        },
    ),
    Measured(
        "inertial-pair",
        {
            "kind": "langevin",
            "potential": "kT * ((1.5 + tanh(u / size)) * (x - 1)^2 + (x - y)^2) / 2",
            "coordinates": {
                "x": {"friction": "kT * tau", "mass": "0.3 * kT * tau^2", "force": "0.3 * kT * y"},
                "y": {"friction": "kT * tau", "beta": "0.5 / kT"},
            },
            "measurements": [*reading_of("tau * x_dot", 1), *reading_of("(y - u / size)", 0)],
            "priced": "y^2",
        },
    ),
    Measured(
        "oscillator",
        {
            "kind": "oscillator",
            "frequency": "kT * (2 + tanh(u / size))",
            "baths": [{"rate": "2 / tau"}],
            "measurements": reading_of("q * sqrt(kT)", 0.5),
            "priced": "kT * q^2",
        },
        quantum=True,
    ),
]
SAMPLED = Measured(
    "sampled",
    {
        "kind": "langevin",
        "potential": f"{TRAP} + kT * x^4 / 8",
        "coordinates": {"x": {"friction": "kT * tau"}},
        "measurements": reading_of("x", 1),
        "priced": "x^2",
    },
)


def fixed_rule(problem, size=1.0):
    """Linear in the standardised features of a short run at rest, and cut off at about 2 × `size`."""
    environment = system_of(problem, feedback=True).environment()
    limits = environment.space.limits
    batch = environment.reset(64, np.random.default_rng(0))
    for step in range(2):
        seen = environment.measure(batch)
        batch, _ = environment.step(batch, np.zeros((64, 1)), step if problem.steps > 1 else 0)
    steps, count = problem.steps, seen.shape[1]
    spreads = seen.std(axis=0)
    rule = Rule(
        times=np.linspace(0, problem.duration, steps + 1),
        centre=np.tile(seen.mean(axis=0), (steps, 1)),
        scale=np.divide(1, spreads, out=np.zeros(count), where=spreads > 1e-6 * np.abs(seen).max(axis=0)),
        weight_1=np.zeros((count, 1)),
        bias_1=np.zeros((steps, 1)),
        weight_2=np.zeros((1, 1)),
        bias_2=np.zeros(1),
        weight_3=np.zeros((1, 1)),
        gain=np.tile(0.6 * size / (1 + np.arange(count))[:, None] ** 2, (steps, 1, 1)),
        offset=np.zeros((steps, 1)),
        lowest=np.full((steps, 1), -2 * abs(size)),
        highest=np.full((steps, 1), 2 * abs(size)),
        max_change=limits.max_change,
    )
    return rule.with_problem(problem.to_data(), environment.estimator.names) if problem.sees_state else rule
