"""A linear model's features, and the two products with them.

Weights are in float64, with a row for each output and any bias as their last column. Logits and
their adjoints have a column for each sample, which vectorises better with few classes.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.curvature.products import times_transpose
from torch_alas.parameters import narrow, widen
from torch_alas.rows import SparseRows

Loss = Callable[[Tensor], Tensor]  # Of the logits, with a graph.


class Design(NamedTuple):
    """``matrix`` is the ``features`` as a tensor, and ``has_bias`` says that one is trained."""

    features: Tensor | SparseRows
    matrix: Tensor
    has_bias: bool

    @staticmethod
    def of(features: Tensor | SparseRows, has_bias: bool) -> "Design":
        matrix = features.matrix() if isinstance(features, SparseRows) else features
        return Design(features, matrix, has_bias)

    def logits(self, weights: Tensor) -> Tensor:
        weight, *bias = narrow(weights, self.matrix).split(self.matrix.shape[1], 1)
        product = times_transpose(weight, self.matrix)
        return product.add_(bias[0]) if bias else product

    def pulled(self, adjoint: Tensor) -> Tensor:
        """The gradient by the weights, from that by the logits."""
        # A confident row's adjoints underflow, and subnormal numbers slow a CPU's products.
        adjoint = torch.nn.functional.hardshrink(adjoint, torch.finfo(adjoint.dtype).tiny ** 0.7)
        parts = [times_transpose(adjoint, self.matrix.t())]
        return widen(torch.cat(parts + [adjoint.sum(1, keepdim=True)] * self.has_bias, 1))
