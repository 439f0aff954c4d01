"""The weights and buffers that have done best on held-out data."""

import math

import torch
from torch import Tensor, nn
from torch.optim import Optimizer


class BestWeights:
    """Frozen parameters are not copied, until one is unfrozen."""

    def __init__(self, model: nn.Module, optimizer: Optimizer) -> None:
        self._model, self._optimizer, self.loss = model, optimizer, math.inf
        self._parameters: dict[Tensor, Tensor] = {}
        self._buffers: list[Tensor] = []

    def offer(self, loss: float) -> bool:
        """Keep the present weights if ``loss`` is the lowest so far."""
        if not -math.inf < loss < self.loss:
            return False
        self.loss, self._parameters = loss, {p: p.detach().clone() for p in self._parameters}
        self._buffers = [buffer.detach().clone() for buffer in self._model.buffers()]
        self.notice_unfrozen()
        return True

    def notice_unfrozen(self) -> None:
        """Call this before a step, while they still hold the values that they had at the best."""
        for group in self._optimizer.param_groups:
            for parameter in group["params"]:
                if parameter.requires_grad and parameter not in self._parameters:
                    self._parameters[parameter] = parameter.detach().clone()

    @torch.no_grad()
    def restore(self) -> None:
        """If no loss has been finite, the weights stay."""
        if math.isfinite(self.loss):
            buffers = zip(self._model.buffers(), self._buffers, strict=True)
            for tensor, best in (*self._parameters.items(), *buffers):
                if tensor.shape == best.shape:
                    tensor.copy_(best)
                else:
                    tensor.data = best
