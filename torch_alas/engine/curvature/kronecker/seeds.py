"""A backward pass whose adjoints δ have E[δδᵀ] equal to the Gauss-Newton matrix.

It is seeded at the model's output by noise whose covariance is the loss's second derivative there.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.core import internals
from torch_alas.core.internals import is_a
from torch_alas.engine.closures.graph import Graph, pull_back
from torch_alas.engine.closures.nodes import first_nodes
from torch_alas.engine.curvature.residuals import terms_if_any

# The generator reads only a seed's low 32 bits. This is 2³² over the golden ratio, whose multiples
# stay far apart within them, so that no two ranks draw the same noise.
_RANK_STRIDE = 0x9E3779B9


class RandomSeeds:
    """Random signs that depend on a row's place, and not on how the batch is cut into chunks."""

    def __init__(self, seed: int, rank: int) -> None:
        self._generator = torch.Generator().manual_seed(seed + rank * _RANK_STRIDE)

    def like(self, tensor: Tensor) -> Tensor:
        bits = torch.randint(2, tensor.shape, generator=self._generator, device="cpu")
        return (2 * bits - 1).to(tensor.dtype).to(tensor.device)


def output_layers(graph: Graph) -> list[Any]:
    """Give the last operations that read a parameter, of those that are layers."""
    layers = internals.LAYERS | internals.CONVOLUTION
    return first_nodes(graph.loss, lambda n: is_a(n, layers) and graph.reads_parameter(n))


def noisy_adjoints(graph: Graph, inputs: Sequence[Any], noise: RandomSeeds) -> list[Tensor | None]:
    """Give the adjoints at ``inputs``."""
    terms = [term for term in terms_if_any(graph) if term.values.grad_fn]
    softmaxes = [node for node in graph.nodes if is_a(node, internals.LOG_SOFTMAX)]
    roots: list[Any]
    if terms:
        roots = [t.values for t in terms]
        seeds = [noise.like(t.scale) * t.scale for t in terms]
    elif softmaxes:
        roots = [GradientEdge(node, 0) for node in softmaxes]
        adjoints = pull_back(graph.loss, roots, None)
        seeds = [_softmax_seed(n, s, noise) for n, s in zip(softmaxes, adjoints, strict=True)]
    else:
        roots = [GradientEdge(node, 0) for node in output_layers(graph)]
        if not roots:
            return list(pull_back(graph.loss, inputs, None))
        seeds = _elementwise_seeds(graph, roots, noise)
    seeds = [seed.nan_to_num(0, 0, 0) for seed in seeds]
    return list(pull_back(roots, inputs, seeds))


def _softmax_seed(node: Any, adjoint: Tensor | None, noise: RandomSeeds) -> Tensor:
    """Give √p·ε, which the log-softmax's backward pass gives the covariance diag(p) − ppᵀ."""
    result = internals.saved_result(node)
    dim = internals.saved_axis(node)
    assert adjoint is not None and result is not None
    probabilities = result.detach().exp()
    return (adjoint.sum(dim, keepdim=True).abs() * probabilities).sqrt() * noise.like(adjoint)


def _elementwise_seeds(graph: Graph, roots: Sequence[Any], noise: RandomSeeds) -> list[Tensor]:
    """Estimate the diagonal of Λ by ε·Λε. A piecewise linear loss gets its adjoints' scale."""
    adjoints = [s for s in pull_back(graph.loss, roots, None, create_graph=True) if s is not None]
    signs = [noise.like(adjoint) for adjoint in adjoints]
    curved = [(s, sign) for s, sign in zip(adjoints, signs, strict=True) if s.requires_grad]
    curvatures = pull_back([s for s, _ in curved], roots, [e for _, e in curved]) if curved else ()
    seeds = []
    for index, (adjoint, sign) in enumerate(zip(adjoints, signs, strict=True)):
        curvature = curvatures[index] if curvatures else None
        flat = adjoint.detach().square() * len(adjoint) / graph.loss.detach().abs()
        size = flat if curvature is None else torch.where(curvature.any(), curvature.abs(), flat)
        seeds.append(size.sqrt() * sign)
    return seeds
