"""Optima under conditions, by means that share nothing with the product."""

import numpy as np
import scipy.linalg
from scipy.optimize import brentq, minimize
from scipy.special import expit


def power_and_occupation(levels, interval=0.1):
    """Of a dot that is read exactly, with one level for each of the two readings."""
    read = np.array([0.0, 1.0])
    relaxed = -np.expm1(-interval)
    later = read + (expit(-levels) - read) * relaxed
    mean = expit(-levels) + (read - expit(-levels)) * relaxed / interval
    shares = np.array([1 - later[1], later[0]]) / (1 - later[1] + later[0])
    return shares @ (levels * (later - read)) / interval, shares @ mean


def power_of_an_exact_sensor(most_full):
    condition = {"type": "ineq", "fun": lambda levels: most_full - power_and_occupation(levels)[1]}
    return -minimize(lambda levels: -power_and_occupation(levels)[0], [2, -1], constraints=condition, tol=1e-12).fun


def power_of_a_pump(links, least_current, interval):
    """Of three states that are read exactly, in k_B T for each unit of time. The current is that of the last link."""

    def after(state, levels):
        """The probabilities after an interval, the heat, and the net number of jumps."""
        energies = np.append(0, levels)
        generator = np.zeros((4, 4))
        for source, target, rate in links:
            flow = np.zeros(4)
            flow[source] = rate * expit(energies[source] - energies[target])
            flow[target] = -rate * expit(energies[target] - energies[source])
            generator[source] -= flow
            generator[target] += flow
        generator[3] = flow
        *later, jumps = scipy.linalg.expm(interval * generator)[:, state]
        return *later, energies @ later - energies[state], jumps

    def heat_and_jumps(rule):
        rows = np.array([after(state, levels) for state, levels in enumerate(rule.reshape(3, 2))])
        return np.linalg.solve(rows[:, :3].T - np.eye(3) + 1, np.ones(3)) @ rows[:, 3:]

    condition = {"type": "ineq", "fun": lambda rule: heat_and_jumps(rule)[1] - least_current * interval}
    best = minimize(lambda rule: -heat_and_jumps(rule)[0], np.zeros(6), constraints=condition, tol=1e-12)
    return -best.fun / interval


def work_of_erasing(most_full, steps, duration):
    """By dynamic programming on the exact reading, with the price of a full dot at the end that meets the condition."""
    levels = np.linspace(-8, 8, 160_001)[:, None]
    read = np.array([0.0, 1.0])
    later = read + (expit(-levels) - read) * -np.expm1(-duration / steps)

    def work_and_occupation(price):
        costs, occupations = price * read, read
        for _ in range(steps):
            options = (read - later) * levels + np.interp(later, read, costs)
            costs = options.min(axis=0)
            occupations = np.interp(later[options.argmin(axis=0), [0, 1]], read, occupations)
        return costs.mean() - price * occupations.mean(), occupations.mean()

    price = brentq(lambda price: work_and_occupation(price)[1] - most_full, 0, 50, xtol=1e-4)
    return work_and_occupation(price)[0]


def power_of_a_confined_bead(most_spread, interval=0.1):
    """cooled_bead.toml with a bound on ⟨x²⟩. The best centre is a multiple of the mean of Kalman's filter."""
    decay = np.exp(-interval)
    before = 1.0
    for _ in range(1000):
        after = before / (1 + before)
        before = 1 + (after - 1) * decay**2
    decays = np.exp(-interval * (np.arange(1000) + 0.5) / 1000)

    def power_and_spread(gain):
        square = (before - after) / (1 - (gain + (1 - gain) * decay) ** 2)
        heat = ((1 - gain) ** 2 * square * (decay**2 - 1) + before - after) / 2
        return heat / interval, np.mean((gain + (1 - gain) * decays) ** 2 * square + 1 + (after - 1) * decays**2)

    return power_and_spread(brentq(lambda gain: power_and_spread(gain)[1] - most_spread, 0, 0.999))[0]


def power_from_molecules(most, interval=0.1):
    """`molecules(most)` read exactly, by relative value iteration on their number."""
    numbers = np.arange(most + 1)
    levels = np.linspace(-2, 2, 161)
    moves = []
    for level in levels:
        rates = np.diag(np.full(most, expit(-level / 4)), 1) + np.diag(expit(level / 4) * numbers[1:] / 2, -1)
        moves.append(scipy.linalg.expm(interval * (rates - np.diag(rates.sum(axis=1)))))
    moves = np.array(moves)
    heats = levels[:, None] / 4 * (moves @ numbers - numbers)
    values = np.zeros(most + 1)
    for _ in range(5000):
        best = (heats + moves @ values).max(axis=0)
        values, gain = best - best[0], best[0]
    return gain / interval
