"""`coherent` at λ_f = 1 in CasADi, solved by IPOPT from the straight ramp."""

import casadi as ca
import numpy as np


def _entropy(bloch: ca.SX) -> ca.SX:
    up = (1 + ca.norm_2(bloch)) / 2
    return -up * ca.log(up) - (1 - up) * ca.log(1 - up)


def _gibbs(epsilon: float, lambda_: float) -> ca.DM:
    gap = np.hypot(epsilon, lambda_)
    return ca.DM([epsilon, 0, lambda_]) * (-np.tanh(gap / 2) / gap)


def build(steps: int) -> ca.Function:
    """Multiple shooting on the closed-form step, with exact derivatives: the form that IPOPT solves best."""
    dt = 1 / steps
    bloch, control = ca.SX.sym("r", 3), ca.SX.sym("u", 2)
    gap = ca.norm_2(control)
    axis = ca.vertcat(control[0], 0, control[1]) / gap
    along = ca.dot(bloch, axis)
    across = bloch - along * axis
    relaxed = (along + ca.tanh(gap / 2)) * np.exp(-dt) - ca.tanh(gap / 2)
    turned = across * ca.cos(gap * dt) + ca.cross(axis, across) * ca.sin(gap * dt)
    step = ca.Function(
        "step", [bloch, control], [relaxed * axis + np.exp(-dt / 2) * turned, gap / 2 * (relaxed - along)]
    )

    start, target = _gibbs(0.5, 0), _gibbs(0.5, 1)
    controls, inner = ca.SX.sym("controls", 2, steps), ca.SX.sym("states", 3, steps - 1)
    after, heat = step.map(steps)(ca.horzcat(start, inner), controls)
    program = {
        "x": ca.veccat(controls, inner),
        "f": _entropy(target) - _entropy(start) - ca.sum2(heat),
        "g": ca.vec(after - ca.horzcat(inner, target)),
    }
    return ca.nlpsol(
        "solver", "ipopt", program, {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9}, "print_time": 0}
    )


def solve(solver: ca.Function, steps: int) -> np.ndarray:
    """The protocol, (steps, 2)."""
    ramp = np.linspace([0.5, 0], [0.5, 1], steps + 2)[1:-1]
    states = np.linspace(_gibbs(0.5, 0).full(), _gibbs(0.5, 1).full(), steps + 1)[1:-1]
    limit = np.concatenate([np.full(ramp.size, 10.0), np.full(states.size, np.inf)])
    found = solver(x0=np.concatenate([ramp.ravel(), states.ravel()]), lbx=-limit, ubx=limit, lbg=0, ubg=0)
    return found["x"].full()[: ramp.size].reshape(steps, 2)
