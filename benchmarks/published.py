"""The paper's method as published: one episode at a time, a QuTiP call for each step, an update for each episode."""

import math

import qutip
import torch
from torch import nn

_STEPS, _ZETA, _SIGMA = 20, 0.9, 0.1


def _hamiltonian(epsilon: float, lambda_: float) -> qutip.Qobj:
    return (epsilon * qutip.sigmax() + lambda_ * qutip.sigmaz()) / 2


def _gibbs(hamiltonian: qutip.Qobj) -> qutip.Qobj:
    return (-hamiltonian).expm().unit()


def _step(state: qutip.Qobj, hamiltonian: qutip.Qobj) -> tuple[qutip.Qobj, float]:
    (low, high), (ground, excited) = hamiltonian.eigenstates()
    down = 1 / (1 + math.exp(low - high))
    jumps = [math.sqrt(down) * ground @ excited.dag(), math.sqrt(1 - down) * excited @ ground.dag()]
    after = qutip.mesolve(hamiltonian, state, [0, 1 / _STEPS], jumps).final_state
    heat = qutip.expect(hamiltonian, after - state).real
    return after, qutip.entropy_vn(after) - qutip.entropy_vn(state) - heat


class PublishedMethod:
    """On `coherent` at λ_f = 1."""

    def __init__(self) -> None:
        hidden = [layer for inputs in (4, 100, 100) for layer in (nn.Linear(inputs, 100), nn.ReLU())]
        self.network = nn.Sequential(*hidden, nn.Linear(100, 2), nn.Tanh())
        self.optimiser = torch.optim.Adam(self.network.parameters(), lr=2e-6)
        self.start, self.target = _gibbs(_hamiltonian(0.5, 0)), _gibbs(_hamiltonian(0.5, 1))
        self.baseline = 0.0

    def episode(self) -> None:
        state, scores, rewards = self.start, [], []
        for _ in range(_STEPS):
            entries = state.full().ravel()
            mean = 10 * self.network(torch.tensor(entries.real + entries.imag, dtype=torch.float32))
            action = mean.detach() + _SIGMA * torch.randn(2)
            scores.append(-((action - mean) ** 2).sum() / (2 * _SIGMA**2))
            state, produced = _step(state, _hamiltonian(*action.tolist()))
            rewards.append(-(1 - _ZETA) * produced)
        rewards[-1] -= _ZETA * (state - self.target).norm()
        advantages = torch.tensor(rewards).flip(0).cumsum(0).flip(0) - self.baseline
        self.baseline += 1e-4 * float(advantages.sum())
        self.optimiser.zero_grad()
        (-(torch.stack(scores) * advantages).sum()).backward()
        self.optimiser.step()
