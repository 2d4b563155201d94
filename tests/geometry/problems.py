"""Systems whose friction is known, in any units of energy, time and control."""

import numpy as np

from tests.common.units import PLAIN

SIGMA_X = np.array([[0, 1], [1, 0]])
SIGMA_Y = np.array([[0, -1j], [1j, 0]])
SIGMA_Z = np.diag([1, -1])


def control(initial, final, low, high, units=PLAIN, **further):
    scaled = {"initial": initial * units.control, "final": final * units.control}
    return scaled | {"bounds": [low * units.control, high * units.control]} | further


def base(kind, units=PLAIN):
    parameters = {"kT": units.energy, "tau": units.time, "size": units.control}
    return {"kind": kind, "beta": "1 / kT", "duration": "tau", "parameters": parameters} | {
        "target": "free",
        "minimize": "work",
    }


def level(units=PLAIN, final=4.0):
    operator = np.array([0, units.energy / units.control])
    controls = {"e": control(-1, final, -50, 50, units, operator=operator)}
    return base("markov", units) | {"controls": controls, "baths": [{"links": [[0, 1]], "rate": "3 / tau"}]}


def quantum_level(units=PLAIN):
    controls = {"e": control(-1, 4, -50, 50, units, operator=np.diag([0, units.energy / units.control]))}
    return base("lindblad", units) | {"controls": controls, "baths": [{"coupling": SIGMA_X, "rate": "3 / tau"}]}


def trap(kind, units=PLAIN, *, centre=(0, 2), stiffness=(1, 9)):
    """Its friction coefficient is 2 k_B T tau."""
    keys = base(kind, units) | {
        "potential": "kT * k / size * (x - c / size)^2 / 2",
        "controls": {"c": control(*centre, -3, 4, units), "k": control(*stiffness, 0.2, 40, units)},
    }
    if kind == "particle":
        return keys | {"domain": [-9, 11], "baths": [{"rate": "1 / (2 * kT * tau)"}]}
    return keys | {"coordinates": {"x": {"friction": "2 * kT * tau"}}}


def turning_qubit():
    controls = {"z": control(1, 0, -3, 3, operator=SIGMA_Z / 2), "x": control(0, 2, -3, 3, operator=SIGMA_X / 2)}
    return base("lindblad") | {"controls": controls, "baths": [{"coupling": SIGMA_Y}]}


def three_states():
    controls = {"a": control(1, -1, -6, 6, operator=[0, 1, 0]), "b": control(-1, 2, -6, 6, operator=[0, 0, 1])}
    return base("markov") | {"controls": controls, "baths": [{"links": [[0, 1], [1, 2]]}]}


def oscillator():
    return base("oscillator") | {"frequency": "w", "controls": {"w": control(1, 2, 0.3, 5)}, "baths": [{"rate": 1}]}


def bead_with_a_mass():
    return trap("langevin", stiffness=(1, 3)) | {"coordinates": {"x": {"friction": 2, "mass": 0.5}}}
