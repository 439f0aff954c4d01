"""Weight decay, which adds ½ Σ rate · x² to the objective. Every solver applies it through this."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import widen


class Decay(NamedTuple):
    """The weight decay's part of a loss and of its derivatives.

    ``rates`` has one for each place on the weights' last axis. None stands for zeros.
    """

    rates: Tensor | None = None

    def penalised(self, loss: Tensor, x: Tensor) -> Tensor:
        """Give the objective at ``x``, in float64."""
        if self.rates is None:
            return widen(loss)
        squares = widen(x).square()
        total = widen(self.rates).dot(squares.sum(0) if x.dim() > 1 else squares)
        return widen(loss).add(total, alpha=0.5)

    def added(self, derivative: Tensor, vector: Tensor) -> Tensor:
        """Add the decay to the loss's gradient at ``vector``, or to its Hessian times that."""
        return derivative if self.rates is None else derivative.addcmul(self.rates, vector)

    def slope(self, x: Tensor, direction: Tensor) -> Tensor | float:
        """Give the penalty's derivative at ``x`` along ``direction``."""
        return 0.0 if self.rates is None else (self.rates * x * direction).sum()

    def added_to_hessian(self, matrix: Tensor, basis: Tensor | None = None) -> Tensor:
        """Add the decay to the Hessian itself, which may be between the rows of a ``basis``."""
        if self.rates is None:
            return matrix
        return matrix + (
            torch.diag(self.rates) if basis is None else (basis * self.rates) @ basis.T
        )
