"""What can be asked of any kind. A new feature joins the checks by an entry in FEATURES and in docs/kinds.md."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

DETUNED_SPEED = "(1 / (1 + detuning^2))"
DETUNING = {"mean": 0.8, "sd": 0.3, "points": 3}


@dataclass(frozen=True, kw_only=True)
class Feature:
    name: str
    column: str  # its heading in the table of docs/kinds.md
    add: Callable  # from a kind, its keys and the units, to the keys with this feature
    assert_it_acted: Callable  # given the result of a search
    words: str  # a pattern that a refusal of it must have
    speed: str = "1"
    learning_error: float = 0.0  # how far off the model that learning sees may be, beyond what the kind says


def merged(keys, further):
    """Parameters and quantities are added to those that there are, and other keys are replaced."""
    tables = {name: keys.get(name, {}) | further[name] for name in ("parameters", "quantities") if name in further}
    return keys | further | tables


def without(keys, *names):
    return {name: value for name, value in keys.items() if name not in names}


def is_cycle(keys):
    return keys.get("target") == "periodic"


def add_steps(kind, keys, units):
    return merged(keys, kind.arrival(units))


def assert_held_and_not_constant(result):
    assert result.protocol.ends is None
    assert np.ptp(result.protocol["u"]) > 0.05


def add_ramps(kind, keys, units):
    if not is_cycle(keys):
        keys = merged(keys, kind.arrival(units))
    return keys | {"shape": "linear"}


def assert_joined_slopes(result):
    protocol = result.protocol
    assert np.array_equal(protocol.ends[:-1], protocol.values[1:])
    assert np.abs(protocol.ends - protocol.values).max() > 0.05


def add_cycle(kind, keys, units):
    """The controls are to follow a wave, and waste little. That fixes the phase, and keeps them off their bounds."""
    if not kind.has_formulas:
        return keys | {"target": "periodic"}
    misses = [
        f"({name} / size - 1.5 - cos(2 * pi * t / duration - {phase}))^2"
        for phase, name in enumerate(keys["controls"], start=1)
    ]
    controls = {name: without(control, "initial", "final") for name, control in keys["controls"].items()}
    counts = {name: quantity for name, quantity in keys.get("quantities", {}).items() if "count" in quantity}
    price = f" - ({kind.price_in_a_cycle})" if kind.price_in_a_cycle else ""
    return without(keys, "minimize", "initial_state") | {
        "target": "periodic",
        "controls": controls,
        "quantities": {"miss": {"integral": " + ".join(misses)}} | counts,
        "maximize": "power - kT / tau * miss" + price,
    }


def assert_periodic_and_dissipating(result):
    assert np.ptp(result.protocol["u"]) > 0.05
    assert result.distance < 1e-6
    assert result.entropy_rate > 1e-3


def add_free_duration(kind, keys, units):
    """Between two ends the duration gets a cost, without which the best one would lie on a bound."""
    keys = keys | {"duration_bounds": [0.2 * units.time / units.wider, 20 * units.time * units.wider]}
    if is_cycle(keys):
        return keys
    cost = keys.get("minimize", "cost")
    return keys | {"minimize": f"{cost} + kT * {kind.duration_cost}"}


def assert_duration_moved_and_is_interior(result):
    shortest, longest = result.problem.duration_bounds
    assert 1.5 * shortest < result.protocol.duration < longest / 1.5
    assert abs(result.protocol.duration - result.problem.duration) > 0.2


def add_ensemble(kind, keys, units):
    """A normal distribution, so that the members have unequal weights."""
    return with_uncertain_detuning(keys, DETUNING)


def with_uncertain_detuning(keys, distribution):
    return merged(keys, {"parameters": {"detuning": 0.0}, "uncertain": {"detuning": distribution}})


def members_of(normal):
    """The values and the weights by which Gauss and Hermite's rule represents a normal distribution."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(normal["points"])
    return normal["mean"] + normal["sd"] * nodes, weights / weights.sum()


def assert_members_differ(result):
    objectives = result.members["objective"].to_numpy()
    assert len(objectives) == 3
    assert np.ptp(objectives) > 0.01 * abs(result.objective)


def add_condition(kind, keys, units):
    return merged(keys, kind.condition(units))


def assert_condition_binds(result):
    assert result.condition_binds == [True]


STEPS = Feature(
    name="steps",
    column="steps",
    add=add_steps,
    assert_it_acted=assert_held_and_not_constant,
    words="shape",
)
RAMPS = Feature(
    name="ramps",
    column="ramps",
    add=add_ramps,
    assert_it_acted=assert_joined_slopes,
    words="shape|ramp",
    learning_error=2e-3,  # learning follows a ramp with a quicker integrator
)
CYCLE = Feature(
    name="cycle",
    column="a cycle",
    add=add_cycle,
    assert_it_acted=assert_periodic_and_dissipating,
    words="target|cycle|periodic",
)
FREE_DURATION = Feature(
    name="free-duration",
    column="a free duration",
    add=add_free_duration,
    assert_it_acted=assert_duration_moved_and_is_interior,
    words="duration",
)
ENSEMBLE = Feature(
    name="ensemble",
    column="an ensemble",
    add=add_ensemble,
    assert_it_acted=assert_members_differ,
    words="uncertain",
    speed=DETUNED_SPEED,
)
CONDITION = Feature(
    name="condition",
    column="a condition",
    add=add_condition,
    assert_it_acted=assert_condition_binds,
    words="condition",
)
FEATURES = [STEPS, RAMPS, CYCLE, FREE_DURATION, ENSEMBLE, CONDITION]

# Features that change each other's variables or rows. They are added in this order, and checked at a fixed protocol.
PAIRS = [(CYCLE, RAMPS), (CYCLE, FREE_DURATION), (FREE_DURATION, RAMPS), (ENSEMBLE, CONDITION)]
