"""The batch's curvature between a few vectors: Gauss-Newton's, or failing that the Hessian's."""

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
from torch_alas.engine.curvature.uses import find_uses
from torch_alas.engine.objective.evaluation import Objective, Point


def curvature_between(objective: Objective, point: Point, vectors: Tensor) -> Tensor:
    """Give VGVᵀ for the rows V of ``vectors``."""
    vectors = objective.ranks.agree(vectors)
    shape = len(vectors), len(vectors)
    (matrix,) = objective.total(True, lambda graph: [_measure(graph, vectors).to(vectors)], shape)
    return objective.parameters.decay.added_to_hessian(matrix, vectors)


def _measure(graph: Graph, vectors: Tensor) -> Tensor:
    terms = terms_if_any(graph)
    if terms:
        changes = _changes(graph, [t.values for t in terms], [t.scale for t in terms], vectors)
        scaled = [(c * t.scale).reshape(len(c), -1) for c, t in zip(changes, terms, strict=True)]
        return torch.stack([each @ each.T for each in scaled]).sum(0)
    node = _last_layer(graph)
    if node is None:
        return vectors @ torch.stack([graph.multiply(vector) for vector in vectors]).T
    edge = GradientEdge(node, 0)
    (adjoint,) = pull_back(graph.loss, [edge], None, create_graph=True)
    assert adjoint is not None
    if not adjoint.requires_grad:
        return vectors.new_zeros(len(vectors), len(vectors))
    (moves,) = _changes(graph, [edge], [adjoint], vectors)
    columns = [pull_back(adjoint, [edge], move)[0] for move in moves]
    products = torch.stack([torch.zeros_like(adjoint) if c is None else c for c in columns])
    return moves.reshape(len(products), -1) @ products.reshape(len(products), -1).T


def _last_layer(graph: Graph) -> Any:
    """Give the linear layer through which alone the parameters reach the loss, if there is one."""
    nodes = first_nodes(graph.loss, graph.reads_parameter)
    return nodes[0] if len(nodes) == 1 and is_a(nodes[0], internals.LAYERS) else None


def _changes(
    graph: Graph, outputs: Sequence[Any], likes: Sequence[Tensor], vectors: Tensor
) -> list[Tensor]:
    """Give Jv for each output and each of the vectors.

    Jᵀu is linear in u, and its derivative is J.
    """
    uses, loose = find_uses(graph)
    edges = list(dict.fromkeys(use.output for use in uses))  # Stopping there saves a product each.
    dummies = [torch.zeros_like(like, requires_grad=True) for like in likes]
    pulled = pull_back(list(outputs), edges + loose, dummies, create_graph=True)
    adjoints = zip([*edges, *map(id, loose)], pulled, strict=True)
    live = {key: each for key, each in adjoints if each is not None and each.requires_grad}
    changes = []
    for vector in vectors:
        steps = dict(zip(graph.parameters.tensors, graph.parameters.unflatten(vector), strict=True))
        seeds: dict[Any, Tensor] = {id(p): steps[p].to(p.dtype) for p in loose}
        for use in (use for use in uses if use.output in live):
            change = use.change(steps[use.parameter], live[use.output])
            seeds[use.output] = seeds[use.output] + change if use.output in seeds else change
        found = pull_back([*live.values()], dummies, [seeds[k] for k in live]) if live else dummies
        changes.append([zero if f is None else f for f, zero in zip(found, dummies, strict=True)])
    return [torch.stack(each).detach() for each in zip(*changes, strict=True)]
