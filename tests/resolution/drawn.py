"""Random problems with a narrow feature in space or in time, and their right answers by other means.

A feature's width is log-uniform from the whole range down to 10⁻⁴ of it. Odd seeds last a relaxation time, and even
ones are sudden, or have no bath.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

import shortcut_train as st
from tests.resolution.fokker_planck import Grid, graded_edges

RANGE = 6.0  # in which a particle in the trap is found
WALL = 9.0
SUDDEN = 1e-13
# Each as a formula and as a function, of the distance from its place in widths.
SHAPES = {
    "gaussian": ("exp(-{s}^2 / 2)", lambda s: np.exp(-(s**2) / 2)),
    "lorentzian": ("1 / (1 + {s}^2)", lambda s: 1 / (1 + s**2)),
    "sech": ("1 / cosh(min(abs({s}), 300))^2", lambda s: np.cosh(np.minimum(np.abs(s), 300)) ** -2.0),
    "triangle": ("max(0, 1 - abs({s}))", lambda s: np.maximum(0, 1 - np.abs(s))),
    "flat top": ("exp(-{s}^4)", lambda s: np.exp(-(s**4))),
    "step": ("tanh({s}) / 2", lambda s: np.tanh(s) / 2),
    "wall": ("max({s}, 0)^2 / (1 + max({s}, 0)^2 / 4)", lambda s: 4 - 4 / (1 + np.maximum(s, 0) ** 2 / 4)),
    "box": ("(-1 < {s} < 1)", lambda s: 1.0 * (np.abs(s) < 1)),
    "carrier": ("sin({s})", np.sin),
}
IN_SPACE = ["gaussian", "lorentzian", "sech", "triangle", "flat top", "step", "wall"]
IN_TIME = ["gaussian", "lorentzian", "sech", "triangle", "flat top", "box", "carrier"]


@dataclass(frozen=True)
class Drawn:
    problem: st.Problem
    protocol: st.Protocol
    right: Callable[[], dict[str, float]]  # by the name of a field of the evaluation
    width: float  # as a share of the range


def _width(rng):
    return 10 ** rng.uniform(-4, 0)


def _in_a_trap(seed, rng, feature, function, parameters, grid, kind):
    """A trap is moved along x, and so past the feature. That may be one whose height the control changes too."""
    controls = np.array([-0.5, *np.sort(rng.uniform(-1.5, 1.5, 2)), 1.0])
    duration = 1.0 if seed % 2 else SUDDEN
    parameters = parameters | {"change": rng.choice([0, 0.3])}
    dimensions = "xy"[: len(grid().centres)]
    trap = "(x - c)^2 / 2" + " + y^2 / 2" * ("y" in dimensions)
    keys = {"domain": [-WALL, WALL]} if kind == "particle" else {"coordinates": {name: {} for name in dimensions}}
    problem = st.Problem(
        kind=kind,
        beta=1,
        duration=duration,
        steps=2,
        target="free",
        minimize="work",
        potential=f"{trap} + height * (1 + change * c) * {feature}",
        parameters=parameters,
        controls={"c": {"initial": controls[0], "final": controls[-1], "bounds": [-2, 2]}},
        **keys,
    )

    def potential(c, x, y=0):
        return (x - c) ** 2 / 2 + y**2 / 2 + parameters["height"] * (1 + parameters["change"] * c) * function(x, y)

    def right():
        work, heat = grid().work_and_heat(potential, controls, duration / 2 * (seed % 2))
        return {"work": work, "heat": heat}

    return problem, st.Protocol.on_equal_steps(problem, controls[1:-1, None]), right


def _height(rng, shape):
    """Wells are deep enough to matter, however narrow. A wall's is a quarter of its whole height."""
    return rng.uniform(1, 3) if shape == "wall" else rng.choice([-1, 1]) * rng.uniform(2, 11)


def on_a_line(seed, kind):
    rng = np.random.default_rng([1, seed])
    shape = rng.choice([*IN_SPACE, *["box"] * (kind == "particle")])
    formula, function = SHAPES[shape]
    share, place = _width(rng), rng.uniform(-2, 2)
    width = RANGE * share / 2
    parameters = {"place": place, "width": width, "height": _height(rng, shape)}

    def grid():
        edges = graded_edges(-WALL, WALL, [(place, width)], 150)
        corners = place + width * np.array([-1, 0, 1])
        for corner in corners[np.abs(corners) < WALL - 1]:  # the nearest edge is moved there
            edges[np.abs(edges - corner).argmin()] = corner
        if shape == "box":  # the symmetric rates across a jump are right only in the limit
            near = corners[[0, 2], None] + width * np.outer([-1, 1], np.geomspace(1e-7, 3e-3, 40)).ravel()
            edges = np.union1d(edges, near[np.abs(near) < WALL])
        return Grid(edges)

    feature = formula.format(s="((x - place) / width)")
    return Drawn(
        *_in_a_trap(seed, rng, feature, lambda x, y: function((x - place) / width), parameters, grid, kind), share
    )


def in_a_plane(seed):
    """A spot, which is round or a product of two profiles; or a ridge at an angle, for a sudden protocol."""
    rng = np.random.default_rng([2, seed])
    share, (place, aside) = _width(rng), rng.uniform(-1.5, 1.5, 2)
    width = RANGE * share / 2
    form = rng.choice(["round", "product", "ridge"])
    shape = rng.choice(IN_SPACE if form == "ridge" else IN_SPACE[:5])
    formula, function = SHAPES[shape]
    height = _height(rng, shape) * (1 if form == "ridge" else 2)
    parameters = {"place": place, "width": width, "height": height} | ({} if form == "ridge" else {"aside": aside})
    along, across = "((x - place) / width)", "((y - aside) / width)"
    feature, whole = {
        "round": (
            formula.format(s=f"sqrt({along}^2 + {across}^2)"),
            lambda x, y: function(np.hypot(x - place, y - aside) / width),
        ),
        "product": (
            f"({formula.format(s=along)}) * ({formula.format(s=across)})",
            lambda x, y: function((x - place) / width) * function((y - aside) / width),
        ),
        "ridge": (formula.format(s="((0.8 * x + 0.6 * y - place) / width)"), None),
    }[form]
    if form != "ridge":

        def grid():
            fineness = 4 if seed % 2 else 25
            return Grid(*(graded_edges(-7, 7, [(at, width / 3)], fineness) for at in (place, aside)))

        return Drawn(*_in_a_trap(seed, rng, feature, whole, parameters, grid, "langevin"), share)

    # In axes that are turned to the ridge the two coordinates part, and the second is a plain trap.
    problem, protocol, _ = _in_a_trap(seed, rng, feature, whole, parameters, lambda: Grid(*np.eye(2)), "langevin")

    def right():
        change = problem.parameters["change"]
        controls = [-0.5, *protocol["c"], 1.0]
        time = problem.duration / 2 * (seed % 2)
        across_it = Grid(graded_edges(-WALL, WALL, [(place, width)], 100)).work_and_heat(
            lambda c, u: (u - 0.8 * c) ** 2 / 2 + height * (1 + change * c) * function((u - place) / width),
            controls,
            time,
        )
        along_it = Grid(np.linspace(-WALL, WALL, 900)).work_and_heat(
            lambda c, v: (v + 0.6 * c) ** 2 / 2, controls, time
        )
        return dict(zip(("work", "heat"), np.add(across_it, along_it), strict=True))

    return Drawn(problem, protocol, right, share)


@dataclass(frozen=True)
class _Drive:
    """A pulse whose area is of order 1, or a carrier, times a control that is ramped. The duration is 1."""

    shape: str
    place: float
    share: float
    knots: np.ndarray

    @classmethod
    def drawn(cls, rng, shapes=IN_TIME):
        return cls(rng.choice(shapes), rng.uniform(0.1, 0.9), _width(rng), rng.uniform(0.5, 1.5, rng.choice([2, 4, 9])))

    @property
    def width(self):
        return self.share / 2

    @property
    def formula(self):
        return f"u * {SHAPES[self.shape][0].format(s='((t - place) / width)')}"

    def __call__(self, t):
        control = np.interp(t, np.linspace(0, 1, len(self.knots)), self.knots)
        return control * SHAPES[self.shape][1]((t - self.place) / self.width)

    def posed(self, **keys):
        problem = st.Problem(
            duration=1,
            steps=len(self.knots) - 1,
            shape="linear",
            target="free",
            parameters={"place": self.place, "width": self.width},
            controls={"u": {"initial": self.knots[0], "final": self.knots[-1], "bounds": [0, 2]}},
            **keys,
        )
        return problem, st.Protocol.on_equal_steps(problem, self.knots[:, None])

    def integrated(self, slope, start):
        near = self.place + self.width * np.outer([-1, 1], [0, *np.geomspace(1, 2**14, 15)]).ravel()
        edges = np.union1d(np.linspace(0, 1, len(self.knots)), near.clip(0, 1))
        for begin, end in zip(edges + 1e-15, edges[1:] - 1e-15, strict=False):
            start = solve_ivp(slope, (begin, end), start, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        return start


def a_driven_qubit(seed, levels=2):
    """Odd seeds decay. With more levels it is a closed ladder, whose kets are followed."""
    drive = _Drive.drawn(np.random.default_rng([3, levels, seed]), IN_TIME if levels == 2 else IN_TIME[:-1])
    lowering = np.diag(np.sqrt(np.arange(1, levels)), 1)
    coupling, energies = (lowering + lowering.T) / 2, np.diag(np.arange(levels) * 3.0)
    decay = float(seed % 2 and levels == 2)
    strength = 1 / drive.width if drive.shape != "carrier" else 1 / np.sqrt(drive.width)
    problem, protocol = drive.posed(
        kind="lindblad",
        hamiltonian=energies,
        initial_state=np.eye(levels)[0],
        terms=[{"operator": strength * coupling, "coefficient": drive.formula}],
        collapse=[lowering] * int(decay),
        quantities={"excited": {"final": np.arange(levels)}},
        minimize="excited",
    )

    def slope(t, entries):
        state, hamiltonian = entries.reshape(levels, levels), energies + strength * drive(t) * coupling
        losing = lowering.T @ lowering
        decaying = lowering @ state @ lowering.T - (losing @ state + state @ losing) / 2
        return (-1j * (hamiltonian @ state - state @ hamiltonian) + decay * decaying).ravel()

    def right():
        end = drive.integrated(slope, np.diag(np.eye(levels)[0]).ravel().astype(complex))
        return {"objective": end.reshape(levels, levels).diagonal().real @ np.arange(levels)}

    return Drawn(problem, protocol, right, drive.share)


def a_gated_level(seed):
    """Its bath is on while the pulse lasts, and for odd seeds weakly all the time."""
    drive = _Drive.drawn(np.random.default_rng([4, seed]), IN_TIME[:-1])
    problem, protocol = drive.posed(
        kind="markov",
        beta=1,
        hamiltonian=[0, 1],
        initial_state=[0, 1],
        baths=[{"links": [[0, 1]], "rate": f"{seed % 2} + {drive.formula} / width / 2"}],
        quantities={"full": {"final": [0, 1]}},
        minimize="full",
    )
    # Whatever the bath's spectrum, the state relaxes at a rate that is proportional to `rate`.
    plain = problem.with_keys({("baths", 0, "rate"): "1 + 0 * u * place * width"})
    steady = 1 / (1 + np.e)

    def right():
        exposure = drive.integrated(lambda t, _: [seed % 2 + drive(t) / drive.width / 2], [0.0])[0]
        left = (st.evaluate(plain, protocol).objective - steady) / (1 - steady)
        return {"objective": steady + (1 - steady) * left**exposure}

    return Drawn(problem, protocol, right, drive.share)


def a_kicked_trap(seed, **keys):
    """A pulse is a force that moves the particle by about its spread. Even seeds have ten times the friction."""
    shapes = IN_TIME if keys["kind"] == "langevin" else IN_TIME[:-1]
    drive = _Drive.drawn(np.random.default_rng([5, seed]), shapes)
    mobility = 1.0 if seed % 2 else 0.1
    strength = 2.0 if drive.shape == "carrier" else 0.4 / (drive.width * mobility)
    if keys["kind"] == "particle":
        keys |= {"domain": [-WALL, WALL], "baths": [{"rate": mobility}]}
    else:
        keys |= {"coordinates": {"x": {"friction": 1 / mobility}}}
    pull = f"{strength} * {drive.formula} * (t > 0)"
    problem, protocol = drive.posed(
        beta=1, potential=f"x^2 / 2 - x * {pull}", quantities={"end": {"final": "x"}}, minimize="end", **keys
    )

    def right():
        """The spread stays as it is, so the heat is that of the mean's motion."""

        def slope(t, state):
            force = strength * drive(t) - state[0]
            return [mobility * force, -mobility * force**2]

        return dict(zip(("objective", "heat"), drive.integrated(slope, [0.0, 0.0]), strict=True))

    return Drawn(problem, protocol, right, drive.share)
