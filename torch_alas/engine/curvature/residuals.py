"""Reading a sum of squares off a loss's graph, however it was written."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.core import internals
from torch_alas.core.internals import is_a
from torch_alas.engine.closures.graph import Graph, pull_back
from torch_alas.engine.closures.nodes import first_nodes, is_linear
from torch_alas.engine.objective.ranks import NotApplicable


class Square(NamedTuple):
    """The graph's ``node`` gives ``factor`` · ``values``², or sums of that."""

    node: Any
    values: Tensor
    factor: Tensor | float = 1.0


class SquaredTerm(NamedTuple):
    """The part ½ ‖``scale`` · ``values``‖² of the loss. Only ``values`` has a graph."""

    values: Tensor
    scale: Tensor


def summands(graph: Graph) -> list[Any]:
    """Give the first nonlinear operations on the parameters, going back from the loss."""
    nodes = first_nodes(graph.loss, lambda node: not is_linear(node))
    return [node for node in nodes if graph.reaches_parameters(node)]


def find_squares(graph: Graph) -> list[Square]:
    """Give the `summands`, or raise `NotApplicable` if any is not a square."""
    with torch.enable_grad():
        squares = [_square(node) for node in summands(graph)]
    return [square for square in squares if square.values.numel()]


def find_terms(graph: Graph) -> list[SquaredTerm]:
    """Give the squares with their weights, which are the loss's adjoints at them."""
    squares = find_squares(graph)
    edges = [GradientEdge(square.node, 0) for square in squares]
    if not edges:
        raise NotApplicable("the loss is not a sum of squares")
    terms = []
    for square, adjoint in zip(squares, pull_back(graph.loss, edges, None), strict=True):
        assert adjoint is not None
        weights = (adjoint.squeeze() if adjoint.numel() == 1 else adjoint).expand_as(square.values)
        # A negative weight gives NaN here, which fails the check against the gradient.
        scale = (2 * square.factor * weights).sqrt().to(square.values.dtype)
        terms.append(SquaredTerm(square.values, scale))
    return terms


def terms_if_any(graph: Graph) -> list[SquaredTerm]:
    """Give what `find_terms` does, or no terms for a loss that is not a sum of squares."""
    try:
        return find_terms(graph)
    except NotApplicable:
        return []


def _square(node: Any) -> Square:
    square = _read(node)
    if square is None or square.values.is_complex():
        is_leaf = internals.leaf_of(node) is not None
        where = "a parameter" if is_leaf else f"the operation {internals.name_of(node)}"
        raise NotApplicable(f"the loss is not a sum of real squares, as {where} adds to it")
    return square


def _read(node: Any) -> Square | None:
    if internals.is_square(node):
        base = internals.saved_input(node)
        return None if base is None else Square(node, _beneath(base))
    if not is_a(node, internals.PRODUCTS | internals.MSE):
        return None
    first = internals.saved_input(node, 0)
    second = internals.saved_input(node, 1)
    if first is None or second is None:
        return None
    if is_a(node, internals.MSE):
        values = first - second
        return Square(node, values, 1 / values.numel() if internals.is_mean(node) else 1.0)
    if not is_a(node, internals.MUL):  # It is an inner product.
        if first.numel() != second.numel() or internals.shape_of(node).numel() != 1:
            return None
        first = first.reshape(-1)
        second = second.reshape(-1)
    if first.shape != second.shape:
        return None
    if node.next_functions[0] == node.next_functions[1]:
        return Square(node, second)
    # (w · r) · r, or r written out twice. The check against the gradient refuses anything else.
    return Square(node, second, torch.where(second != 0, first / second, 0.0).detach())


def _beneath(values: Tensor) -> Tensor:
    """Give the smooth residual under |r|² or ‖r‖²."""
    node = values.grad_fn
    is_norm = is_a(node, internals.NORM) and internals.is_euclidean(node)
    inner = internals.saved_input(node) if is_norm or is_a(node, internals.ABS) else None
    return values if inner is None or (inner.is_complex() and not is_norm) else inner
