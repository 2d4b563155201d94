"""The numbers of tests/data/reference/frozen.json.

`python -m tests.common.frozen` adds those of any new cell, and prints how far each stored number has moved. It never
changes a stored entry, since that is evidence of what an earlier version computed.
"""

import json
from pathlib import Path

import numpy as np

import shortcut_train as st
from tests.common import internals
from tests.common.cells import OFFERED_WITH_PAIRS, protocol_of, wavy_variables
from tests.common.features import STEPS

FILE = Path(__file__).parents[1] / "data" / "reference" / "frozen.json"
# The release that made the numbers gave simulators no feature but steps.
FROZEN_CELLS = [cell for cell in OFFERED_WITH_PAIRS if cell.kind.has_formulas or cell.features == (STEPS,)]


def numbers_at(cell, variables):
    """Each is a list. A sampled kind has only its score, on the default random numbers."""
    problem = cell.problem()
    if cell.kind.sampled:
        scored = st.evaluate(problem, protocol_of(problem, variables))
        numbers = {"cost": [scored.objective], "conditions": scored.condition_values or []}
    else:
        numbers = derivatives_at(problem, variables, with_hessian=cell.has_hessian)
    return {name: [float(value) for value in values] for name, values in numbers.items() if len(values)}


def derivatives_at(problem, variables, *, with_hessian):
    here = internals.linearisation(problem, variables, fitted_to=variables)
    direction = np.cos(np.arange(len(variables)))
    numbers = {
        "cost": [here.cost],
        "residual": here.residual,
        "excess": here.excess,
        "gradient": here.gradient,
        "residual_jacobian_product": here.residual_jacobian @ direction,
        "excess_jacobian_product": here.excess_jacobian @ direction,
    }
    if with_hessian:
        residual_weights = 1 / np.arange(1, 1 + len(here.residual))
        excess_weights = 1 / np.arange(1, 1 + len(here.excess))
        product = internals.hessian_product(problem, variables, direction, residual_weights, excess_weights)
        numbers["hessian_product"] = product
    return numbers


def changes(found, stored):
    """For each list of numbers, its largest change as a share of its largest entry."""
    assert found.keys() == stored.keys()
    shares = {}
    for name, values in stored.items():
        assert len(found[name]) == len(values), name
        shares[name] = float(np.abs(np.subtract(found[name], values)).max() / np.abs(values).max())
    return shares


def noise_of(name, cell, variables, numbers):
    """The largest change of the numbers of that name when only the last bits of the variables change."""
    rng = np.random.default_rng(0)
    shares = []
    for _ in range(8):
        nudged = variables + np.spacing(variables) * rng.integers(-4, 5, len(variables))
        shares.append(changes(numbers_at(cell, nudged), numbers)[name])
    return float(f"{max(shares):.1e}")


def new_entry(cell):
    variables = wavy_variables(cell.problem()).round(3)
    numbers = numbers_at(cell, variables)
    entry = {"variables": variables.tolist(), "numbers": numbers}
    if cell.has_hessian:
        entry["hessian_noise"] = noise_of("hessian_product", cell, variables, numbers)
    return entry


def changes_since(cell, entry):
    return changes(numbers_at(cell, np.array(entry["variables"])), entry["numbers"])


def read():
    return json.loads(FILE.read_text(encoding="utf-8"))


def main():
    entries = read()
    for cell in FROZEN_CELLS:
        if cell.name in entries:
            shares = changes_since(cell, entries[cell.name])
            print(cell.name, *(f"{name}={share:.0e}" for name, share in shares.items()))
        else:
            entries[cell.name] = new_entry(cell)
            print(cell.name, "is new")
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
