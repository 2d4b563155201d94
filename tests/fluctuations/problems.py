"""One small problem for each way in which a generator is tilted, and random protocols for them."""

import numpy as np

import shortcut_train as st
from tests.systems import hermitian, rows_of

BETA = 0.8
ENDS = {"initial": 1.0, "final": 1.7, "bounds": [0.2, 4]}
LOWER = [[0, 1], [0, 0]]
_RNG = np.random.default_rng(5)
_FIXED, _DRIVEN, _COUPLING = (hermitian(_RNG, 3) for _ in range(3))
RING = {"kind": "particle", "domain": [0, 2], "boundary": "periodic", "potential": "u * sin(pi * x)"}


def levels(kind, hamiltonian, operator, baths):
    return {"kind": kind, "hamiltonian": hamiltonian, "controls": {"u": ENDS | {"operator": operator}}, "baths": baths}


def network(*baths):
    return levels("markov", [0, 0.4, -0.7], [0, 1, 0.3], list(baths))


def trap(**coordinate):
    return {"kind": "langevin", "potential": "u * (x - u)^2 / 2 + u", "coordinates": {"x": coordinate}}


# These start in a Gibbs state, and have neither forces nor local baths.
UNFORCED = {
    "markov": network({"links": [[0, 1], [1, 2]]}, {"links": [[0, 2]], "spectrum": "arrhenius"}),
    "qubit": levels("lindblad", "0.3 X", "0.5 Z", [{"coupling": "Y"}]),
    "populations": levels("lindblad", [0, 0.4, 1.9], [0, 1, 0.3], [{"coupling": _COUPLING}]),
    "qutrit": levels("lindblad", _FIXED, _DRIVEN, [{"coupling": _COUPLING, "spectrum": "ohmic"}]),
    "closed": levels("lindblad", _FIXED, _DRIVEN, []),
    "particle": {"kind": "particle", "potential": "x^4 / 4 + u * x^2 / 2 - u * x", "domain": [-4, 4]},
    "ring": RING | {"baths": [{"rate": "0.5 + 0.3 * cos(pi * x)"}]},
    "overdamped": trap(friction=0.7),
    "inertial": trap(mass=0.3),
}
FORCED = {
    "driven network": network({"links": [[0, 1], [1, 2]]}, {"links": [[2, 0]], "force": "0.5 * u"}),
    "local bath": levels("lindblad", "Z", "0.3 X", [{"jump": np.transpose(LOWER), "gap": 2}]),
    "both sorts of bath": levels(
        "lindblad", "Z", "0.3 X", [{"jump": np.transpose(LOWER), "gap": 2}, {"coupling": "Y"}]
    ),
    "driven ring": RING | {"baths": [{"force": 0.8, "rate": 0.5}, {"rate": 0.2}]},
    "rotated trap": {
        "kind": "langevin",
        "potential": "u * x^2 / 2 + y^2",
        "coordinates": {"x": {"force": "0.2 * y", "mass": 0.4}, "y": {"force": "0.3 - 0.2 * x"}},
    },
}
MODELS = UNFORCED | FORCED
ON_A_GRID = {"particle", "ring", "driven ring"}


def problem_of(keys, **changes):
    plain = {"beta": BETA, "duration": 0.9, "steps": 3, "target": "free", "minimize": "work", "controls": {"u": ENDS}}
    return st.Problem(**plain | keys | changes)


def exp_work(**orders):
    return {name: {"exp_work": order} for name, order in orders.items()}


def random_protocol(problem, seed=0):
    values = np.random.default_rng(seed).uniform(0.9, 1.8, (rows_of(problem), len(problem.controls)))
    return st.Protocol.on_equal_steps(problem, values)


def held(problem, *values):
    """A protocol of one control."""
    return st.Protocol.on_equal_steps(problem, np.array(values, dtype=float)[:, None])


def stiffened(kind, order, **changes):
    """The trap kx²/2 at β = 1, with the objective `mean`, which is the `exp_work` of that order."""
    keys = {"coordinates": {"x": {}}} if kind == "langevin" else {"domain": [-9, 9]}
    keys |= {"kind": kind, "beta": 1, "potential": "k * x^2 / 2", "quantities": exp_work(mean=order)}
    controls = {"k": {"initial": 1, "final": 3, "bounds": [0.05, 12]}}
    return problem_of(keys, **{"controls": controls, "minimize": "mean"} | changes)
