"""Random problems of eight families, each of which tends to have several minima. A number decides the problem.

The search was tuned on numbers below 2000. Run as a script, this solves problems with whichever release is on the
path, and prints a line of JSON for each run.
"""

import argparse
import json
import time

import numpy as np

import shortcut_train as st


def _spread(rng: np.random.Generator, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def _steps(rng: np.random.Generator) -> int:
    return int(rng.choice([8, 10, 12, 16, 20]))


def _oscillator_engine(rng: np.random.Generator) -> dict:
    cold = _spread(rng, 1, 4)
    ratio = _spread(rng, 4, 15)
    return {
        "kind": "oscillator",
        "beta": 1,
        "duration": _spread(rng, 2, 10),
        "steps": _steps(rng),
        "target": "periodic",
        "maximize": "power",
        "frequency": "omega",
        "controls": {
            "omega": {"bounds": [1, _spread(rng, 1.5, 3)]},
            "open_hot": {"bounds": [0, 1]},
            "open_cold": {"bounds": [0, 1]},
        },
        "baths": [
            {"name": "hot", "beta": cold / ratio, "rate": f"{_spread(rng, 0.3, 1.2)} * open_hot"},
            {"name": "cold", "beta": cold, "rate": f"{_spread(rng, 0.3, 1.2)} * open_cold"},
        ],
    }


def _refrigerator(rng: np.random.Generator) -> dict:
    tunnelling = _spread(rng, 0.08, 0.2)
    quality = _spread(rng, 4, 30)
    cold = _spread(rng, 5, 8)

    def bath(name: str, beta: float, line: float) -> dict:
        rate = f"0.5 / (1 + {quality}^2 * (energy / {line} - {line} / energy)^2)"
        return {"name": name, "coupling": "Y", "beta": beta, "spectrum": "ohmic", "rate": rate}

    return {
        "kind": "lindblad",
        "beta": 5,
        "duration": _spread(rng, 10, 30),
        "steps": _steps(rng),
        "target": "periodic",
        "maximize": "heat_cold",
        "hamiltonian": f"-{tunnelling} X",
        "controls": {"u": {"operator": "-Z", "bounds": [0, 0.75]}},
        "baths": [
            bath("hot", cold / _spread(rng, 1.3, 2), _spread(rng, 0.9, 1.3)),
            bath("cold", cold, 2 * tunnelling),
        ],
    }


def _pump(rng: np.random.Generator) -> dict:
    depth = _spread(rng, 2, 6)
    free = {"duration_bounds": [0.5, 40]} if rng.random() < 0.5 else {}
    return free | {
        "kind": "markov",
        "beta": 1,
        "duration": _spread(rng, 2, 12),
        "steps": _steps(rng),
        "target": "periodic",
        "maximize": f"current - {_spread(rng, 0.02, 0.15)} * entropy_rate",
        "quantities": {"current": {"count": [[1, 2]]}},
        "controls": {"level": {"operator": [0, 1, 0], "bounds": [-depth, depth]}, "gate": {"bounds": [0, 1]}},
        "baths": [
            {"links": [[0, 1]], "rate": "gate"},
            {"links": [[1, 2]], "rate": f"{_spread(rng, 0.5, 2)} * (1 - gate)"},
            {"links": [[2, 0]], "rate": _spread(rng, 0.5, 3)},
        ],
    }


def _three_level_engine(rng: np.random.Generator) -> dict:
    top = _spread(rng, 3, 12)
    return {
        "kind": "markov",
        "beta": 1,
        "duration": _spread(rng, 2, 12),
        "steps": _steps(rng),
        "target": "periodic",
        "maximize": f"power - {_spread(rng, 0.02, 0.5)} * {rng.choice(['entropy_rate', 'power_variance'])}",
        "hamiltonian": [0, 0, _spread(rng, 0.3, 3)],
        "controls": {
            "gap": {"operator": [0, 1, _spread(rng, 0.3, 2)], "bounds": [0, top]},
            "contact": {"bounds": [0, 1]},
        },
        "baths": [
            {"name": "hot", "links": [[0, 1], [1, 2]], "rate": "contact"},
            {"name": "cold", "links": [[0, 1], [0, 2]], "beta": _spread(rng, 2, 5), "rate": "1 - contact"},
        ],
    }


def _coherent_engine(rng: np.random.Generator) -> dict:
    return {
        "kind": "lindblad",
        "beta": 1,
        "duration": _spread(rng, 3, 12),
        "steps": _steps(rng),
        "target": "periodic",
        "maximize": "power",
        "hamiltonian": f"{_spread(rng, 0.15, 0.6)} X",
        "controls": {
            "gap": {"operator": "0.5 Z", "bounds": [0, _spread(rng, 2, 5)]},
            "contact": {"bounds": [0, 1]},
        },
        "baths": [
            {"name": "hot", "coupling": "Y", "beta": _spread(rng, 0.3, 1), "rate": "0.5 * contact"},
            {"name": "cold", "coupling": "Y", "beta": _spread(rng, 2.5, 6), "rate": "0.5 * (1 - contact)"},
        ],
    }


def _turned_qubit(rng: np.random.Generator) -> dict:
    """Between two Gibbs states whose fields point in different directions."""
    strongest = _spread(rng, 6, 15)
    angles = rng.uniform(0, 2 * np.pi) + np.array([0, rng.uniform(0.9, 2.5)])
    fields = np.array([_spread(rng, 1.5, 2.5), _spread(rng, 0.7, 1.3)])
    ends = np.round(fields * [np.sin(angles), np.cos(angles)], 2).tolist()
    return {
        "kind": "lindblad",
        "beta": 1,
        "duration": _spread(rng, 0.8, 1.6),
        "steps": _steps(rng),
        "controls": {
            name: {"operator": operator, "initial": first, "final": last, "bounds": [-strongest, strongest]}
            for name, operator, (first, last) in zip("xz", ("0.5 X", "0.5 Z"), ends, strict=True)
        },
        "baths": [{"coupling": "Y", "spectrum": "fermi", "rate": _spread(rng, 0.6, 2)}],
    }


def _robust_pulse(rng: np.random.Generator) -> dict:
    detuning = _spread(rng, 0.4, 1.2)
    strongest = _spread(rng, 2.5, 6)
    return {
        "kind": "lindblad",
        "duration": _spread(rng, 2.5, 6),
        "steps": int(rng.choice([6, 8, 10, 12])),
        "initial_state": [0, 1],
        "target": "free",
        "minimize": f"error + {_spread(rng, 2e-4, 4e-3)} * effort",
        "parameters": {"detuning": 0.0},
        "uncertain": {"detuning": [-detuning, 0, detuning]},
        "quantities": {"error": {"final": [0, 1]}, "effort": {"integral": "drive^2"}},
        "controls": {"drive": {"operator": "0.5 X", "initial": 0, "final": 0, "bounds": [-strongest, strongest]}},
        "terms": [{"operator": "0.5 Z", "coefficient": "detuning"}],
    }


def _reset(rng: np.random.Generator) -> dict:
    """A qubit is emptied through a lossy mode, to which it is tuned and coupled."""
    offset = _spread(rng, 0.5, 3)
    return {
        "kind": "lindblad",
        "duration": _spread(rng, 3, 10),
        "steps": int(rng.choice([6, 8, 10, 12])),
        "hamiltonian": [0, 0, offset],
        "initial_state": [0, 0, 1],
        "target": "free",
        "minimize": f"left + {_spread(rng, 0.002, 0.03)} * effort",
        "quantities": {"left": {"final": [0, 1, 1]}, "effort": {"integral": "coupling^2 + 0.3 * tuning^2"}},
        "controls": {
            "coupling": {
                "operator": [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
                "initial": 0,
                "final": 0,
                "bounds": [0, _spread(rng, 0.5, 2)],
            },
            "tuning": {"operator": [0, 0, 1], "initial": 0, "final": 0, "bounds": [-4, 2]},
        },
        "collapse": [{"rate": _spread(rng, 0.5, 2), "operator": [[0, 1, 0], [0, 0, 0], [0, 0, 0]]}],
    }


FAMILIES = (
    _oscillator_engine,
    _refrigerator,
    _pump,
    _three_level_engine,
    _coherent_engine,
    _turned_qubit,
    _robust_pulse,
    _reset,
)


def drawn(number: int) -> st.Problem:
    family = FAMILIES[number % len(FAMILIES)]
    return st.Problem(name=f"{family.__name__[1:]}_{number}", **family(np.random.default_rng(number)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", type=int, nargs="+")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--options", type=json.loads, default={}, help='for `train`, such as {"starts": 1000}')
    arguments = parser.parse_args()
    st.train("classical", **arguments.options)  # which loads the libraries
    for number in arguments.numbers:
        for seed in arguments.seeds:
            problem = drawn(number)
            began = time.process_time()
            result = st.train(problem, seed=seed, **arguments.options)
            seconds = time.process_time() - began
            cost = -result.objective if problem.maximised else result.objective
            print(json.dumps({"number": number, "status": result.status, "cost": cost, "seconds": seconds}), flush=True)


if __name__ == "__main__":
    main()
