"""The compiled loops of the recurrences.

`coefficients` (terms of G, powers of t) are those of one piece. Several states are followed at once as `lanes`: the
entry s of lane l is at s × lanes + l. No arithmetic is reordered or fused, so no number depends on the processor.
"""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.series.generator import Table
from shortcut_train.physics.numerics.sparse.kernels import compiled

_MOST_TERMS = 400
_ROUNDING = 4e-15  # of a coefficient, below which a term of its Chebyshev series is dropped
_BEYOND_TWO_NODES = 0.21  # how far a leg reaches beyond each of two nodes, in units of their distance


@compiled
def largest_bounds(at_nodes: Array, turning: Array, damping: Array) -> tuple[float, float]:
    """The turning and the damping of G, from its coefficients (nodes, terms) and those of each term."""
    nodes = len(at_nodes)
    most_turning = most_damping = 0.0
    for node in range(nodes):
        total_turning = total_damping = 0.0
        for term in range(len(turning)):
            value = at_nodes[node, term]
            if nodes == 2:
                value += _BEYOND_TWO_NODES * (value - at_nodes[1 - node, term])
            total_turning += abs(value) * turning[term]
            total_damping += abs(value) * damping[term]
        most_turning = max(most_turning, total_turning)
        most_damping = max(most_damping, total_damping)
    return most_turning, most_damping


@compiled
def in_powers(at_nodes: Array, to_series: Array, to_powers: Array) -> Array:
    """The coefficients (pieces, terms, powers of t), by way of their Chebyshev series less its rounding errors."""
    nodes, terms = at_nodes.shape
    coefficients = np.zeros((len(to_powers), terms, nodes))
    for term in range(terms):
        size = 0.0
        for node in range(nodes):
            size = max(size, abs(at_nodes[node, term]))
        for order in range(nodes):
            weight = 0.0
            for node in range(nodes):
                weight += to_series[order, node] * at_nodes[node, term]
            if abs(weight) <= _ROUNDING * size:
                continue
            for piece in range(len(to_powers)):
                for power in range(order + 1):
                    coefficients[piece, term, power] += weight * to_powers[piece, power, order]
    return coefficients


@compiled
def largest_speeds(coefficients: Array, turning: Array, damping: Array) -> Array:
    """A bound on each G_j in all pieces, from the `coefficients` (pieces, terms, powers of t)."""
    speeds = np.zeros(coefficients.shape[2])
    for piece in range(len(coefficients)):
        for power in range(len(speeds)):
            speed = 0.0
            for term in range(len(turning)):
                speed += abs(coefficients[piece, term, power]) * (turning[term] + damping[term])
            speeds[power] = max(speeds[power], speed)
    return speeds


@compiled
def taylor_terms(speeds: Array, tail: float) -> int:
    """How many terms matter. Those of exp(Σ_j speeds_j tʲ⁺¹ / (j + 1)) bound them."""
    bounds = np.zeros(_MOST_TERMS)
    bounds[0] = 1.0
    count = 1
    for order in range(_MOST_TERMS - 1):
        for power in range(min(order + 1, len(speeds))):
            bounds[order + 1] += speeds[power] * bounds[order - power] / (order + 1)
        if bounds[order + 1] > tail:
            count = order + 2
        elif order > count + len(speeds):
            break
    return max(count, len(speeds) + 1)  # a derivative may have the highest power of t, although G has not


@compiled
def _add_product(table: Table, term: int, factor: float, source: Array, total: Array, lanes: int) -> None:
    first_rows, rows, first_entries, columns, values = table
    if lanes == 1:
        for row in range(first_rows[term], first_rows[term + 1]):
            product = 0.0
            for entry in range(first_entries[row], first_entries[row + 1]):
                product += values[entry] * source[columns[entry]]
            total[rows[row]] += factor * product
        return
    width = np.uint64(lanes)
    for row in range(first_rows[term], first_rows[term + 1]):
        to = rows[row] * width
        for entry in range(first_entries[row], first_entries[row + 1]):
            value = factor * values[entry]
            origin = columns[entry] * width
            for lane in range(width):
                total[to + lane] += value * source[origin + lane]


@compiled
def _add_multiple(factor: float, source: Array, total: Array) -> None:
    for entry in range(len(total)):
        total[entry] += factor * source[entry]


@compiled
def _inner(first: Array, second: Array) -> float:
    """Four partial sums keep the processor busy."""
    whole = len(first) - len(first) % 4
    one = two = three = four = 0.0
    for block in range(whole // 4):
        entry = 4 * block
        one += first[entry] * second[entry]
        two += first[entry + 1] * second[entry + 1]
        three += first[entry + 2] * second[entry + 2]
        four += first[entry + 3] * second[entry + 3]
    for entry in range(whole, len(first)):
        one += first[entry] * second[entry]
    return (one + two) + (three + four)


@compiled
def next_term(
    table: Table, coefficients: Array, factor: float, carried: float, terms: Array, order: int, lanes: int, room: Array
) -> None:
    """Fills in the row of `terms` after that `order`. If it has too few rows for all terms, they are used in turn."""
    kept = len(terms)
    following = terms[(order + 1) % kept]
    following[:] = 0.0
    if carried and order:
        _add_multiple(carried, terms[(order - 1) % kept], following)
    for term in range(len(coefficients)):
        powers = min(order + 1, coefficients.shape[1])
        while powers and coefficients[term, powers - 1] == 0:
            powers -= 1
        if powers == 1:
            _add_product(table, term, factor * coefficients[term, 0], terms[order % kept], following, lanes)
        elif powers:
            room[:] = 0.0
            for power in range(powers):
                _add_multiple(coefficients[term, power], terms[(order - power) % kept], room)
            _add_product(table, term, factor, room, following, lanes)


@compiled
def sum_series(
    table: Table, coefficients: Array, factors: Array, carried: float, weights: Array, terms: Array, lanes: int
) -> Array:
    """z(1), where the first row of `terms` is z(0)."""
    total = weights[0] * terms[0]
    room = np.empty_like(total)
    for order in range(len(factors)):
        next_term(table, coefficients, factors[order], carried, terms, order, lanes, room)
        _add_multiple(weights[order + 1], terms[(order + 1) % len(terms)], total)
    return total


@compiled
def pull_back_term(
    transposed: Table,
    coefficients: Array,
    factor: float,
    carried: float,
    terms: Array,
    costates: Array,
    order: int,
    lanes: int,
    room: Array,
    slopes: Array,
) -> None:
    """The adjoint of `next_term`. It adds to the earlier `costates`, and to the `slopes` by the coefficients."""
    following = costates[order + 1]
    if carried and order:
        _add_multiple(carried, following, costates[order - 1])
    for term in range(len(coefficients)):
        room[:] = 0.0
        _add_product(transposed, term, factor, following, room, lanes)
        for power in range(min(order + 1, coefficients.shape[1])):
            slopes[term, power] += _inner(room, terms[order - power])
            if coefficients[term, power]:
                _add_multiple(coefficients[term, power], room, costates[order - power])


@compiled
def pull_back_series(
    transposed: Table,
    coefficients: Array,
    factors: Array,
    carried: float,
    terms: Array,
    costates: Array,
    lanes: int,
    slopes: Array,
) -> None:
    """`costates` begin as those that the sum gives each of the `terms`, and their first row ends as that of z(0)."""
    room = np.empty(terms.shape[1])
    for order in range(len(factors) - 1, -1, -1):
        pull_back_term(transposed, coefficients, factors[order], carried, terms, costates, order, lanes, room, slopes)
