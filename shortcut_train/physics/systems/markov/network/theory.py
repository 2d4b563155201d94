"""What the second law says of a network without training."""

import numpy as np
from scipy.special import entr

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.scoring.laws import LeastWork
from shortcut_train.physics.systems.markov.network.model import NetworkModel


def reversible_objective(model: NetworkModel) -> float | None:
    """What is left of the objective when nothing is dissipated: 0, or ΔF at one temperature."""
    plain = model.problem.plain_objective
    beta = model.baths.shared_beta
    if plain != "work" or beta is None:
        return 0.0 if plain == "entropy_production" else None
    before = _free_energy(model, model.explicit_start, model.points.initial, beta)
    return _free_energy(model, model.explicit_target, model.points.final, beta) - before


def _free_energy(model: NetworkModel, state: Array | None, point: Array, beta: float) -> float:
    """Without a `state`, that of the Gibbs state."""
    if state is None:
        return model.free_energy(point, beta)
    entropy = entr(np.maximum(state, 0)).sum() + state @ model.state_entropy
    return float(state @ model.energy.at(point) - entropy / beta)


def least_work(model: NetworkModel) -> LeastWork | None:
    beta = model.baths.shared_beta
    if beta is None or not model.problem.steady_start:
        return None
    return LeastWork.free_energy_change(model.free_energy_change(beta))
