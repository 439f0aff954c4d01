"""Walking an autograd graph."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torch_alas.core import internals
from torch_alas.core.internals import is_a, leaf_of, results_of
from torch_alas.core.parameters import FlatParameters


def coarsest_precision(tensor: Tensor) -> float:
    """Give the largest machine epsilon among the results that ``tensor`` was computed from."""
    dtypes = {each.dtype for node in count_edges(tensor) for each in results_of(node)}
    inexact = (each for each in dtypes if each.is_floating_point or each.is_complex)
    return max(torch.finfo(dtype).eps for dtype in (tensor.dtype, *inexact))


def untransposed(node: Any) -> tuple[Any, bool]:
    """Give the node under any transposes of a matrix, and whether they flip it."""
    is_flipped = False
    while is_a(node, internals.TRANSPOSES) and len(internals.shape_of(node)) == 2:
        is_flipped = is_flipped ^ internals.flips(node)
        node = node.next_functions[0][0]
    return node, is_flipped


def inputs_of(node: Any) -> list[Any]:
    """Give a node's inputs, with None for each that is a constant."""
    return [child for child, _ in node.next_functions]


def first_nodes(loss: Tensor, is_wanted: Callable[[Any], bool]) -> list[Any]:
    """Give the first wanted node on each path back from ``loss``."""
    found = []
    pending = [loss.grad_fn]
    seen = set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if is_wanted(node):
                found.append(node)
            else:
                pending += inputs_of(node)
    return found


def only_curved_node(value: Tensor, leaf: Tensor) -> Any:
    """Give the one nonlinear operation in ``value``, if only it reads ``leaf``, through views."""
    edges = count_edges(value)
    operations = (node for node in edges if leaf_of(node) is None)
    curved = [node for node in operations if is_curved_node(node)]
    if len(curved) != 1:
        return None
    node, *others = inputs_of(curved[0])
    while is_a(node, internals.VIEWS | internals.TRANSPOSES) and edges[node] == 1:
        (node,) = inputs_of(node)
    return curved[0] if leaf_of(node) is leaf and edges[node] == 1 and not any(others) else None


def is_curved_node(node: Any) -> bool:
    return not (is_linear(node) or is_a(node, internals.NLL))


def is_linear(node: Any) -> bool:
    """Say whether the operation is linear in those of its inputs that are not constants."""
    inputs = inputs_of(node)
    if is_a(node, internals.PRODUCTS):
        return None in (*inputs, None)[:2]
    return inputs[1:] in ([], [None]) if is_a(node, internals.DIV) else is_a(node, internals.LINEAR)


def elements(tensor: Tensor) -> int:
    """Count the numbers that computing ``tensor`` passed through, apart from parameters."""
    nodes = (node for node in count_edges(tensor) if leaf_of(node) is None)
    return sum(torch.Size(each.shape).numel() for node in nodes for each in results_of(node))


def is_connected(loss: Tensor, parameters: FlatParameters) -> bool:
    return loss in parameters.offsets or bool(loss.grad_fn and reaches(loss.grad_fn, parameters))


def reaches(root: Any, parameters: FlatParameters) -> bool:
    pending = [root]
    seen = {root, None}
    while pending:
        node = pending.pop()
        if leaf_of(node) in parameters.offsets:
            return True
        new = [child for child, _ in node.next_functions if child not in seen]
        pending += new
        seen.update(new)
    return False


def leaves_below(root: Any) -> set[Tensor]:
    return {leaf for node in _below(root) if (leaf := leaf_of(node)) is not None}


def count_edges(tensor: Tensor) -> Counter[Any]:
    return _below(tensor.grad_fn) if tensor.grad_fn is not None else Counter()


def _below(root: Any) -> Counter[Any]:
    """Give every node from ``root`` down, with the number of edges that lead to it."""
    edges = {root: 1}
    pending = [root]
    while pending:
        for node, _ in pending.pop().next_functions:
            if node in edges:
                edges[node] += 1
            elif node is not None:
                edges[node] = 1
                pending.append(node)
    return Counter(edges)


def is_parameter(node: Any, parameters: FlatParameters) -> bool:
    """Say whether ``node`` stands for a trained parameter, or its transpose."""
    return leaf_of(untransposed(node)[0]) in parameters.offsets


def rows_behind(loss: Tensor, parameters: FlatParameters) -> int:
    """Count the samples behind a ``loss``: the longest first axis of what it reduces."""
    rows = 1
    pending = [(loss.grad_fn, 0)]
    seen = {None}
    while pending:
        node: Any
        node, slot = pending.pop()
        if node not in seen and internals.leaf_of(node) is None:
            seen.add(node)
            shape = internals.shape_of(node, slot)
            if shape and shape[0] > 1:
                is_penalty = all(is_parameter(n, parameters) for n, _ in node.next_functions if n)
                rows = rows if is_penalty and is_a(node, internals.POW) else max(rows, shape[0])
                # A stack of scalars, perhaps weighted, is a list of terms with their own rows.
                stacks = (n for n in (node, *inputs_of(node)) if is_a(n, internals.STACK))
                for stack in stacks if len(shape) == 1 else ():
                    pending += stack.next_functions
            else:
                pending += node.next_functions
    return rows


def activations(nodes: Iterable[Any]) -> int:
    """Count the numbers that the ``nodes`` wrote, without views or a weight's transpose or cast."""
    count = 0
    for node in nodes:
        is_free = internals.is_a(node, internals.VIEWS | internals.TRANSPOSES | internals.CASTS)
        if internals.leaf_of(node) is None and not is_free:
            count += sum(torch.Size(each.shape).numel() for each in internals.results_of(node))
    return count
