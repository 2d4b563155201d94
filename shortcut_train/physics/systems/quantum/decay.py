"""Targets that a device cannot reach.

A closed system keeps the eigenvalues of its state. And bounded controls cannot end near a target that decays under
fixed jump operators, by the following proof.

Let Q* project on the least populated eigenstates of the target ρ*, and let Q(t) be Q* moved back from the end by the
Hamiltonian alone. With the rates inside the jump operators L, the population x = Tr Qρ then obeys

    dx/dt = Σ Tr[Q LρL†] − Re Tr[Q Kρ] ≥ Σ Tr[Q LρL†] − G √x,        K = Σ L†L,  G = ‖K‖.

The sum is the leak, which is ℓ = Σ Tr[Q* Lρ*L†] at the target. Let v bound the spread of H, and suppose that a protocol
ends within the trace norm d of the target, so that x ≤ X = Tr Q*ρ* + d/2. At the time s before the end,

    ‖Q − Q*‖ ≤ v s/2,        ‖ρ − ρ*‖₁ ≤ d + (v + 2G) s,        √x ≤ √X + G s/2,

and so dx/dt ≥ ℓ − G (d/2 + √X) − G (v + 3G/2) s. If that adds more than X to x, there is no such protocol.
A dark state has ℓ = 0, and nothing is then proved.
"""

import math

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.theory import Theory
from shortcut_train.physics.systems.levels.davies import adjoint
from shortcut_train.physics.systems.quantum.model import QuantumPhysics

_BISECTIONS = 60
_SAME_SPECTRUM = 1e-6  # single precision must not make a proof


def of_a_closed_system(start: Array, wanted: Array) -> Theory:
    """From the eigenvalues of the initial state and of the target, in the same order."""
    apart = float(np.abs(start - wanted).sum())
    if apart <= _SAME_SPECTRUM:
        return Theory()
    message = (
        "A closed system keeps the eigenvalues of its state, and the target's differ from the start's. "
        f'No protocol ends nearer to it than {apart:.6g}. Use target = "free", and minimize = "work".'
    )
    return Theory(reachable=False, message=message)


def allows_the_proof(model: QuantumPhysics) -> bool:
    """The proof needs jumps and rates that never change, and a bound on H."""
    return not (model.baths.closed or model.baths.has_couplings or model.linear_operators is None)


def out_of_reach_by_decay(
    model: QuantumPhysics, fixed: Array, operators: Array, jumps: Array, target: Array, tolerance: float
) -> Theory | None:
    """For H = `fixed` + Σ control × `operators`, and `jumps` that include their rates. None if nothing is proved."""
    spread = _largest_spread(model.ranges.bounds, fixed, operators)
    distance = _least_distance(jumps, spread, model.problem.duration_range[0], target)
    if distance <= tolerance:
        return None
    message = (
        "The target decays, and no controls within their bounds can outrun that: every protocol ends at least "
        f'{distance:.6g} from it. Use target = "free", and maximize its fidelity as a `final` quantity.'
    )
    return Theory(reachable=False, message=message, least_distance=distance)


def _least_distance(jumps: Array, spread: float, shortest: float, target: Array) -> float:
    """A distance from the `target` within which no protocol ends. It is 0 where nothing is proved."""
    fastest = float(np.linalg.norm((adjoint(jumps) @ jumps).sum(axis=0), 2))
    populations, basis = np.linalg.eigh(target)
    gains = (adjoint(basis) @ jumps @ target @ adjoint(jumps) @ basis).sum(axis=0).diagonal().real
    return max(
        _distance_ruled_out(population, leak, fastest, spread, shortest)
        for population, leak in zip(populations.clip(0).cumsum()[:-1], gains.cumsum()[:-1], strict=True)
    )


def _largest_spread(bounds: Array, fixed: Array, operators: Array) -> float:
    """A bound on the highest level of H less its lowest, for all allowed controls."""
    low, high = bounds
    in_the_middle = np.ptp(np.linalg.eigvalsh(fixed + np.tensordot((low + high) / 2, operators, axes=1)))
    of_each_control = np.ptp(np.linalg.eigvalsh(operators), axis=1)
    return float(in_the_middle + of_each_control @ (high - low) / 2)


def _distance_ruled_out(population: float, leak: float, fastest: float, spread: float, duration: float) -> float:
    """The largest d that leads to a contradiction, for Tr Q*ρ*, ℓ, G and v in that order."""

    def is_ruled_out(distance: float) -> bool:
        most = population + distance / 2
        final_rate = leak - fastest * (distance / 2 + math.sqrt(most))
        if final_rate <= 0:
            return False
        slope = fastest * (spread + 1.5 * fastest)
        time = min(duration, final_rate / slope)
        return final_rate * time - slope * time**2 / 2 > most

    low = 0.0
    high = 2.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_ruled_out(middle) else (low, middle)
    return low
