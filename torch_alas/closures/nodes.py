"""Reading autograd's nodes."""

from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_alas.parameters import FlatParameters

_VIEWS = frozenset(
    "Alias Clone Reshape ReshapeAlias Select Slice Squeeze UnsafeView Unsqueeze View".split()  # noqa: SIM905
)


def kind(node: Any) -> str:
    """The operation's name, such as "Addmm"."""
    return _kind(type(node).__name__)


@cache
def _kind(name: str) -> str:
    return name.partition("Backward")[0]


def is_view(node: Any) -> bool:
    """Whether it keeps its input's entries in their order, if it keeps them all."""
    return kind(node) in _VIEWS


def coarsest_precision(tensor: Tensor) -> float:
    """The largest machine epsilon among the results that ``tensor`` was computed from."""
    dtypes = {each.dtype for node in count_edges(tensor) for each in node._input_metadata}
    inexact = (each for each in dtypes if each.is_floating_point or each.is_complex)
    return max(torch.finfo(dtype).eps for dtype in (tensor.dtype, *inexact))


def untransposed(node: Any) -> tuple[Any, bool]:
    """The node under any transposes of a matrix, and whether they flip it."""
    is_flipped = False
    while (name := kind(node)) in ("T", "Permute", "Transpose"):
        if len(node._input_metadata[0].shape) != 2:
            break
        is_flipped ^= name != "Permute" or node._saved_dims[0] % 2 == 1
        node = node.next_functions[0][0]
    return node, is_flipped


def inputs_of(node: Any) -> list[Any]:
    """With None for each that is a constant."""
    return [child for child, _ in node.next_functions]


def first_nodes(loss: Tensor, is_wanted: Callable[[Any], bool]) -> list[Any]:
    """The first wanted node on each path back from ``loss``."""
    found, pending, seen = [], [loss.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if is_wanted(node):
                found.append(node)
            else:
                pending += inputs_of(node)
    return found


def now() -> int:
    """The number that autograd will give to this thread's next operation."""
    return torch._C._autograd._get_sequence_nr()


def elements(tensor: Tensor) -> int:
    """How many numbers the computation of ``tensor`` passed through, not counting parameters."""
    nodes = (node for node in count_edges(tensor) if not hasattr(node, "variable"))
    return sum(torch.Size(each.shape).numel() for node in nodes for each in node._input_metadata)


def is_connected(loss: Tensor, parameters: FlatParameters) -> bool:
    return loss in parameters.offsets or bool(loss.grad_fn and reaches(loss.grad_fn, parameters))


def reaches(root: Any, parameters: FlatParameters) -> bool:
    pending, seen = [root], {root, None}
    while pending:
        node = pending.pop()
        if getattr(node, "variable", None) in parameters.offsets:
            return True
        pending += (new := [child for child, _ in node.next_functions if child not in seen])
        seen.update(new)
    return False


def count_edges(tensor: Tensor) -> Counter[Any]:
    return _below(tensor.grad_fn) if tensor.grad_fn is not None else Counter()


def _below(root: Any) -> Counter[Any]:
    """Every node from ``root`` down, with the number of edges that lead to it."""
    edges, pending = {root: 1}, [root]
    while pending:
        for node, _ in pending.pop().next_functions:
            if node in edges:
                edges[node] += 1
            elif node is not None:
                edges[node] = 1
                pending.append(node)
    return Counter(edges)
