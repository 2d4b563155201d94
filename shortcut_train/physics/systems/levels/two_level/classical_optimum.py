"""The exact optimum of the classical two-level system, ṗ = ω − p, in units of the bath's rate.

Probabilities are held as log-odds, x = ln(p/(1 − p)) for the state and y = βλ for ω, so that nothing
rounds to 0 or 1. The first integral ṗ² = Kω(1 − ω) then reads y = x ± 2 arsinh(√K cosh(x/2)), and with
θ = 2 arcsin √ω the time and the entropy production integrate in closed form:

    τ = |Δθ|/√K + Δ ln cosh(y/2),        Σ = √K |Δθ| − Δ D(p ‖ ω).
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # which loads its larger parts on first use
from scipy.special import expit, log_expit

from shortcut_train.physics.arrays import Array

_LARGEST_LOG_ODDS = 600.0


@dataclass(frozen=True)
class ClassicalOptimum:
    """The path from log-odds `start` to `end` with the first integral K = `root`²."""

    start: float
    end: float
    root: float

    def field(self, log_odds: float) -> float:
        """βλ at the moment when the state has these log-odds."""
        push = 2 * math.asinh(self.root * math.cosh(log_odds / 2))
        return log_odds + math.copysign(push, self.end - self.start)

    def _turn(self, log_odds: float) -> float:
        """|Δθ| from the start until the state has these log-odds."""
        first = self.field(self.start)
        last = self.field(log_odds)
        return 2 * abs(math.atan(math.sinh((last - first) / 4) / math.cosh((last + first) / 4)))

    def time_to(self, log_odds: float) -> float:
        """The time τ that the state takes to reach these log-odds."""
        first = self.field(self.start) / 2
        last = self.field(log_odds) / 2
        growth = np.logaddexp(last, -last) - np.logaddexp(first, -first)
        return self._turn(log_odds) / self.root + float(growth)

    @property
    def entropy_production(self) -> float:
        """Σ along the whole path, in k_B."""
        first_lag = relative_entropy(self.start, self.field(self.start))
        last_lag = relative_entropy(self.end, self.field(self.end))
        return max(0.0, self.root * self._turn(self.end) - (last_lag - first_lag))

    def path(self, duration: float, points: int) -> tuple[Array, Array, Array]:
        """Times, the state's log-odds and βλ along the way."""
        log_odds = np.linspace(self.start, self.end, points)
        if self.root == 0:
            return np.linspace(0, duration, points), log_odds, log_odds
        return (
            np.array([self.time_to(x) for x in log_odds]),
            log_odds,
            np.array([self.field(x) for x in log_odds]),
        )


def solve(start: float, end: float, duration: float) -> ClassicalOptimum | None:
    """The path with the least Σ from the log-odds `start` to `end` in this `duration`.

    None if no field, however strong, gets there in time, or if the numbers are beyond floating point.
    """
    if start == end:
        return ClassicalOptimum(start, end, 0.0)
    if max(abs(start), abs(end)) > _LARGEST_LOG_ODDS:
        return None

    def overtime(log_root: float) -> float:
        return ClassicalOptimum(start, end, math.exp(log_root)).time_to(end) - duration

    # The bracket of ln √K.
    slowest = -600.0
    fastest = 40.0
    if not overtime(fastest) < 0 < overtime(slowest):
        return None
    log_root = scipy.optimize.brentq(overtime, slowest, fastest, xtol=1e-14, rtol=1e-15)
    return ClassicalOptimum(start, end, math.exp(log_root))


def solve_free_end(start: float, final: float, duration: float) -> ClassicalOptimum | None:
    """The path with the least Σ + D(p(τ) ‖ ω_final), which is the least work, wherever it ends.

    It is found by the zero of that sum's slope in p(τ), y ± 2√K cosh(y/2) − `final`. The sum itself is flat to
    rounding over most of the range at low temperature.
    """
    if final == start:
        return solve(start, start, duration)
    if max(abs(start), abs(final)) > _LARGEST_LOG_ODDS:
        return None
    sign = math.copysign(1, final - start)

    def slope(end: float) -> float:
        path = solve(start, end, duration)
        if path is None:
            return 1.0  # beyond what any field can reach
        field = path.field(end)
        return math.tanh(sign * (field - final) + 2 * path.root * math.cosh(min(abs(field), 1400) / 2))

    end = scipy.optimize.brentq(slope, start, final, xtol=1e-14, rtol=1e-15, maxiter=500)
    return solve(start, end, duration) if abs(slope(end)) < 1e-3 else None


def shortest_time(start: float, end: float, field: float) -> float:
    """The time that the constant βλ = `field` takes from `start` to `end`; infinite if it never gets there."""
    if end == start:
        return 0.0
    if end < start:  # swap the two levels, so that the log-odds rise
        start = -start
        end = -end
        field = -field
    if end >= field:
        return math.inf

    def log_gap(x: float) -> float:
        """ln(ω − p), less ln ω."""
        return float(log_expit(-x)) + math.log(-math.expm1(x - field))

    return log_gap(start) - log_gap(end)


def relative_entropy(x: float, y: float) -> float:
    """D(p ‖ ω) from their log-odds."""
    if abs(y - x) < 1:  # where the plain sum would cancel
        rare = expit(-abs(x))
        shift = y - x if x < 0 else x - y
        return float(math.log1p(rare * math.expm1(shift)) - rare * shift)
    return float(sum(expit(s * x) * (log_expit(s * x) - log_expit(s * y)) for s in (1, -1)))
