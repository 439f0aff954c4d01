"""The general exact Hessian: ``torch.autograd.functional.hessian`` on the flat parameters.

That function wants the loss as a function of one tensor, while a closure reads live parameters.
The two small ``autograd.Function`` classes here attach the closure's recorded graph to a flat
tensor. So the closure does not run again, and its parameters are never swapped or written.
"""

from typing import Any

import torch
from torch import Tensor

from torch_alas.core.messages import LOG
from torch_alas.engine.closures.graph import Graph

# Vectorising holds a copy of the graph for every parameter. Past this many numbers in all it
# outgrows the caches and stops being faster than the loop, which holds one copy.
_VECTORISED_ELEMENTS = 2**26


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, flat: Tensor, graph: Graph) -> Tensor:
        ctx.save_for_backward(flat)
        ctx.graph = graph
        return graph.loss.detach().to(flat.dtype, copy=True)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor, None]:
        return seeds[0] * _Gradient.apply(ctx.saved_tensors[0], ctx.graph), None


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, flat: Tensor, graph: Graph) -> Tensor:
        ctx.graph = graph
        return graph.gradient(second_order=True).clone()

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor, None]:
        return ctx.graph.multiply(seeds[0]), None


def autograd_hessian(graph: Graph) -> Tensor:
    """Give the Hessian of any twice-differentiable loss, at one backward pass per parameter."""
    flat = graph.parameters.read()

    def hessian(vectorize: bool) -> Tensor:
        matrix = torch.autograd.functional.hessian(
            lambda x: _Loss.apply(x, graph), flat, vectorize=vectorize
        )
        return (matrix + matrix.T) / 2

    if len(flat) * graph.elements() <= _VECTORISED_ELEMENTS:
        try:
            return hessian(vectorize=True)
        except RuntimeError as error:  # A real fault will recur in the loop.
            LOG.debug("The Hessian's backward passes cannot be vectorised: %s", error)
    return hessian(vectorize=False)
