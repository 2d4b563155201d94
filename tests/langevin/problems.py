"""Small Langevin problems, and plain protocols for them."""

import numpy as np

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import model_of
from tests.systems import rows_of


def control(initial, final, low=0, high=10, **more):
    return {"initial": initial, "final": final, "bounds": [low, high], **more}


def langevin(potential="k * x^2 / 2", coordinates=None, **changes):
    """By default an overdamped trap that is stiffened for the least work. A change to None removes the key."""
    keys = {"kind": "langevin", "beta": 1, "duration": 1, "steps": 5, "target": "free", "minimize": "work"}
    keys |= {"potential": potential, "coordinates": coordinates or {"x": {}}, "controls": {"k": control(1, 3)}}
    return st.Problem(**{key: value for key, value in (keys | changes).items() if value is not None})


def mixed(**changes):
    """All that linear equations can have at once: inertia, two temperatures, forces, the time, a wait."""
    coordinates = {
        "x": {"mass": "0.5 + 0.1 * k", "friction": 0.7, "force": "0.3 * y + c"},
        "y": {"friction": "1 + 0.2 * k", "beta": "0.6 + 0.1 * c", "force": "-0.5 * x + 0.2 * y"},
    }
    keys = {
        "controls": {"k": control(1, 3), "c": control(0, 1, -2, 2)},
        "quantities": {
            "kinetic": {"final": "x_dot^2 + x * y"},
            "lag": {"integral": "1 + c", "observable": "(x - c)^2 + x_dot * y"},
        },
        "minimize": "work + control_work + heat + heat_x + heat_y + kinetic + lag",
        "wait": 0.3,
        "beta": 2,
    }
    return langevin("k * (x - 0.5 * t)^2 / 2 + (x - y - 1)^2 / 2 + y^2 / 4", coordinates, **keys | changes)


def oscillator(**changes):
    keys = {"kind": "oscillator", "beta": 1.5, "duration": 1.5, "steps": 3, "frequency": "w", "baths": [{"rate": 0.6}]}
    keys["controls"] = {"w": control(1, 1.6, 0.5, 3)}
    return st.Problem(**{key: value for key, value in (keys | changes).items() if value is not None})


def wavy(problem):
    """A protocol that swings about the straight line between the ends."""
    times = np.linspace(0, 1, rows_of(problem))[:, None]
    line = model_of(problem).ranges.initial + times * (
        model_of(problem).ranges.final - model_of(problem).ranges.initial
    )
    return st.Protocol.on_equal_steps(problem, line + 0.3 * np.cos(7 * times + np.arange(line.shape[1])))
