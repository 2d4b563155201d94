"""What moves a policy along its gradient."""

import typing
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim.adam import adam


class Optimiser(typing.Protocol):
    state: dict[str, list[Tensor]]  # all that a checkpoint needs

    def ascend(self, gradients: list[Tensor], progress: float) -> None: ...


class Adam:
    """Adam, with a learning rate that follows a schedule.

    Its state is held here because building a torch.optim.Adam spends seconds on loading the compiler.
    """

    def __init__(self, parameters: Iterable[Tensor], rates: tuple[float, float], betas: tuple[float, float]) -> None:
        """`rates` are the learning rates at the first update and at the last."""
        self._parameters = list(parameters)
        self._rates = rates
        self._betas = betas
        self.state = {
            "mean": [torch.zeros_like(parameter) for parameter in self._parameters],
            "square": [torch.zeros_like(parameter) for parameter in self._parameters],
            "count": [torch.zeros(()) for _ in self._parameters],
        }

    @torch.no_grad()
    def ascend(self, gradients: list[Tensor], progress: float) -> None:
        first, last = self._rates
        adam(
            self._parameters,
            gradients,
            self.state["mean"],
            self.state["square"],
            [],
            self.state["count"],
            fused=True,
            amsgrad=False,
            beta1=self._betas[0],
            beta2=self._betas[1],
            lr=first * (last / first) ** (progress**2),
            weight_decay=0.0,
            eps=1e-8,
            maximize=True,
        )
