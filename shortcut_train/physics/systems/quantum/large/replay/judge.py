"""What the replay makes of a protocol: its states, and all of the problem's quantities."""

import itertools
import math
from typing import cast

import numpy as np
import qutip
from scipy.special import entr

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import wanted_end
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.scoring.comparison import Replay
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.quantum.large.measures import Entropy, Gate, Mean, Reduced
from shortcut_train.physics.systems.quantum.large.replay.closed import replay_closed
from shortcut_train.physics.systems.quantum.large.replay.equation import Equation
from shortcut_train.physics.systems.quantum.large.replay.open import replay_open
from shortcut_train.physics.systems.quantum.large.spectra import rising_eigenstates


def replay(equation: Equation, goals: ModelGoals, protocol: Protocol) -> tuple[Replay, dict[str, float], float]:
    """`protocol` is `clocked`. The third result says how far a state that should be steady is not."""
    model = equation.model
    follow = replay_closed if model.baths.closed else replay_open
    followed = follow(equation, goals, protocol)
    final = followed.final_kets
    totals = followed.totals | {"duration": model.problem.duration_for(protocol.duration)}
    for name, observable in goals.quantities.finals.items():
        if not isinstance(observable, Gate):
            totals[name] = _mean(observable, final) if isinstance(observable, Mean) else _of_a_part(observable, final)
    wanted = wanted_end(model.problem, equation.start_kets, lambda: cast("Array", equation.target_kets))
    second = Replay(
        followed.states,
        totals["entropy_production"],
        totals["work"],
        0.0 if wanted is None else _distance(final, wanted),
        followed.heats,
        np.array([_mean(observable, final) for observable in model.observables.conditioned]),
    )
    return second, goals.quantities.from_totals(totals), followed.unsettled


def _mean(observable: Mean, kets: Array) -> float:
    return float(np.vdot(kets, observable.matrix @ kets).real)


def _distance(first: Array, second: Array) -> float:
    """The trace norm between two states, within the span of their kets."""
    coordinates = np.linalg.qr(np.hstack([first, second]), mode="r")
    one, other = np.hsplit(coordinates, [first.shape[1]])
    return float(np.abs(np.linalg.eigvalsh(one @ one.conj().T - other @ other.conj().T)).sum())


def _of_a_part(measure: Reduced, kets: Array) -> float:
    """The state is purified by one more subsystem, and QuTiP traces out whichever side is larger."""
    dims = [*measure.dims, kets.shape[1] + 1]
    pure = qutip.Qobj(np.pad(kets, ((0, 0), (0, 1))).reshape(-1, 1), dims=[dims, [1] * len(dims)])
    others = [site for site in range(len(dims)) if site not in measure.sites]
    smaller = list(measure.sites) if measure.levels**2 <= math.prod(dims) else others
    populations = np.sort(pure.ptrace(smaller).eigenenergies().real.clip(0))[::-1]
    if isinstance(measure, Entropy):
        return float(entr(populations).sum())
    if measure.energy is None:
        return float(np.sum(populations**2))
    arranged = np.moveaxis(kets.reshape(*measure.dims, -1), measure.sites, range(len(measure.sites)))
    arranged = arranged.reshape(measure.levels, -1)
    populations = populations[populations > 1e-14]
    lowest = [energy for energy, _ in itertools.islice(rising_eigenstates(measure.energy), len(populations))]
    return float(np.vdot(arranged, measure.energy @ arranged).real - populations @ lowest)
