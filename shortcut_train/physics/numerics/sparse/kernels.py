"""The compiled loops over a generator's arrows. They allocate nothing, and add to the arrays that they are given.

`table` is a `Generator`'s, and `pattern` has a `Pattern`'s slots. Several states are followed at once as `lanes`:
the entry of state s in lane l is at s × lanes + l. No arithmetic is reordered or fused, so the numbers do not depend
on the processor.
"""

import math
from collections.abc import Callable
from typing import Any

import numba

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.sparse.generator import FLOWS, GAIN, OWN

Table = tuple[Array, Array, Array, Array]
Slots = tuple[Array, Array, Array]


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(function, error_model="numpy", cache=True)
    except RuntimeError:  # there is no folder in which to keep the machine code
        return numba.njit(function, error_model="numpy")


# Uniformisation


@compiled
def poisson_weights(mean: float, tail: float, weights: Array) -> int:
    """Row k gets the chance of k events, and that of more than k over the `mean`. Returns how many rows matter."""
    count = 0
    chance = math.exp(-mean)
    while count < mean + 2 or chance * count > tail * mean:
        weights[count, 0] = chance
        count += 1
        chance *= mean / count
    more = chance
    for row in range(count - 1, -1, -1):
        weights[row, 1] = more / mean
        more += weights[row, 0]
    return count


@compiled
def sum_powers(
    pattern: Slots, gains: Array, own: Array, speed: float, weights: Array, powers: Array, sums: Array
) -> None:
    """The two `sums` of the vectors Pᵏx with the two columns of `weights`, where P = 1 + G/`speed`.

    `powers` has x as its first row. It gets the others too, in turn if it has too few rows for all.
    """
    lanes = powers.shape[1] // len(own)
    for term in range(len(weights)):
        now = powers[term % len(powers)]
        for column in range(2):
            weight = weights[term, column]
            total = sums[column]
            for entry in range(len(now)):
                total[entry] += weight * now[entry]
        if term + 1 == len(weights):
            break
        after = powers[(term + 1) % len(powers)]
        if lanes == 1:
            _apply_to_one(pattern, gains, own, 1 / speed, now, after)
        else:
            _apply_to_lanes(pattern, gains, own, 1 / speed, now.reshape(-1, lanes), after.reshape(-1, lanes))


@compiled
def _apply_to_one(pattern: Slots, gains: Array, own: Array, time: float, now: Array, after: Array) -> None:
    first, target, runs = pattern
    for source in range(len(own)):
        after[source] = now[source] * (1 + time * own[source])
    for source in range(len(own) if len(target) else 0):
        share = time * now[source]
        for slot in range(first[source], first[source + 1]):
            after[target[slot]] += gains[slot] * share
    for run in range(len(runs)):
        run_slot, run_source, to = runs[run, 0], runs[run, 1], runs[run, 2]
        for step in range(runs[run, 3]):
            after[to + step] += gains[run_slot + step] * (time * now[run_source + step])


@compiled
def _apply_to_lanes(pattern: Slots, gains: Array, own: Array, time: float, now: Array, after: Array) -> None:
    first, target, runs = pattern
    lanes = now.shape[1]
    for source in range(len(own)):
        for lane in range(lanes):
            after[source, lane] = now[source, lane] * (1 + time * own[source])
    for source in range(len(own)):
        for slot in range(first[source], first[source + 1]):
            share = time * gains[slot]
            for lane in range(lanes):
                after[target[slot], lane] += share * now[source, lane]
    for run in range(len(runs)):
        run_slot, run_source, to = runs[run, 0], runs[run, 1], runs[run, 2]
        for step in range(runs[run, 3]):
            share = time * gains[run_slot + step]
            for lane in range(lanes if share else 0):
                after[to + step, lane] += share * now[run_source + step, lane]


@compiled
def pull_back_powers(
    pattern: Slots,
    gains: Array,
    own: Array,
    speed: float,
    weights: Array,
    powers: Array,
    of_sums: Array,
    costates: Array,
    by_gains: Array,
    by_own: Array,
) -> None:
    """The adjoint of `sum_powers`, from the costates `of_sums` and all `powers`.

    `costates` has two rows of zeros, and gets that of x in the first. The last two get the derivatives by G's entries.
    """
    first, target, runs = pattern
    time = 1 / speed

    for term in range(len(weights) - 1, -1, -1):
        power = powers[term]
        later = costates[(term + 1) % 2]
        now = costates[term % 2]
        of_the_end, of_the_mean = weights[term, 0], weights[term, 1]
        for state in range(len(own)):
            by_own[state] += time * power[state] * later[state]
            direct = of_the_end * of_sums[0, state] + of_the_mean * of_sums[1, state]
            now[state] = direct + later[state] * (1 + time * own[state])
        for state in range(len(own) if len(target) else 0):
            share = time * power[state]
            pulled = 0.0
            for listed in range(first[state], first[state + 1]):
                there = later[target[listed]]
                pulled += gains[listed] * there
                by_gains[listed] += share * there
            now[state] += time * pulled
        for run in range(len(runs)):
            slot, source, to = runs[run, 0], runs[run, 1], runs[run, 2]
            for step in range(runs[run, 3]):
                there = time * later[to + step]
                now[source + step] += gains[slot + step] * there
                by_gains[slot + step] += power[source + step] * there


# Runge–Kutta methods


@compiled
def add_rates(table: Table, coefficients: Array, states: Array, fluxes: Array, rates: Array) -> None:
    """The `rates` (width, lanes) at which the `states` and their flows change. `fluxes` (classes, lanes) is spare."""
    first, target, class_of, weight = table
    size = len(first) - 1
    fluxes[:] = 0
    if states.shape[1] == 1:
        for source in range(size):
            occupied = states[source, 0]
            own = 0.0
            for arrow in range(first[source], first[source + 1]):
                flux = weight[arrow] * occupied
                kind = class_of[arrow]
                fluxes[kind, 0] += flux
                rates[target[arrow], 0] += flux * coefficients[kind, GAIN]
                own += flux * coefficients[kind, OWN]
            rates[source, 0] += own
    else:
        for source in range(size):
            for arrow in range(first[source], first[source + 1]):
                kind = class_of[arrow]
                for lane in range(states.shape[1]):
                    flux = weight[arrow] * states[source, lane]
                    fluxes[kind, lane] += flux
                    rates[target[arrow], lane] += flux * coefficients[kind, GAIN]
                    rates[source, lane] += flux * coefficients[kind, OWN]
    for flow in range(len(rates) - size):
        for lane in range(states.shape[1]):
            total = 0.0
            for kind in range(len(fluxes)):
                total += fluxes[kind, lane] * coefficients[kind, FLOWS + flow]
            rates[size + flow, lane] += total


@compiled
def pull_back_rates(
    table: Table, coefficients: Array, state: Array, of_rates: Array, costate: Array, by_coefficients: Array
) -> None:
    """The adjoint of `add_rates` for one state, from the costate `of_rates` (width,)."""
    first, target, class_of, weight = table
    size = len(first) - 1
    for source in range(size):
        here = of_rates[source]
        pulled = 0.0
        for arrow in range(first[source], first[source + 1]):
            kind = class_of[arrow]
            there = of_rates[target[arrow]]
            flux = weight[arrow] * state[source]
            worth = there * coefficients[kind, GAIN] + here * coefficients[kind, OWN]
            by_coefficients[kind, GAIN] += flux * there
            by_coefficients[kind, OWN] += flux * here
            for flow in range(len(of_rates) - size):
                worth += of_rates[size + flow] * coefficients[kind, FLOWS + flow]
                by_coefficients[kind, FLOWS + flow] += flux * of_rates[size + flow]
            pulled += weight[arrow] * worth
        costate[source] += pulled


@compiled
def _add_combination(factors: Array, rows: Array, total: Array) -> None:
    for row in range(len(factors)):
        factor = factors[row]
        if factor:
            for entry in range(len(total)):
                total[entry] += factor * rows[row, entry]


@compiled
def explicit_piece(
    table: Table, coefficients: Array, butcher: Array, states: Array, fluxes: Array, rates: Array
) -> None:
    """One step of an explicit method, with the `coefficients` of each stage.

    The last row of `butcher` has the weights. All rows of `states` (stages + 1, width, lanes) are the start, and
    become the stages and the end. `rates` (stages, width, lanes) are zeros.
    """
    flat_rates = rates.reshape(len(rates), -1)
    for stage in range(len(states)):
        _add_combination(butcher[stage], flat_rates, states[stage].reshape(-1))
        if stage < len(rates):
            add_rates(table, coefficients[stage], states[stage], fluxes, rates[stage])


@compiled
def pull_back_explicit_piece(
    table: Table, coefficients: Array, transposed: Array, states: Array, costates: Array, spare: Array, slopes: Array
) -> None:
    """The adjoint of `explicit_piece` for one lane, with its `states`, and its `butcher` `transposed`.

    `costates` (stages + 1, width) has that of the end last, and gets those of the stages. Their sum is that of the
    start. `slopes` gets the derivatives by the `coefficients`.
    """
    for stage in range(len(transposed) - 1, -1, -1):
        spare[:] = 0
        _add_combination(transposed[stage], costates, spare)
        pull_back_rates(table, coefficients[stage], states[stage], spare, costates[stage], slopes[stage])
