"""Reading a sum of squares off a loss's graph, however it was written."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.closures.graph import Graph, pull_back
from torch_alas.closures.nodes import first_nodes, inputs_of, kind
from torch_alas.objective.ranks import NotApplicable

# Operations that are linear in all their inputs together,
_LINEAR = frozenset(
    [
        "Add",
        "Alias",
        "Cat",
        "Clone",
        "Copy",
        "CopySlices",
        "Diagonal",
        "Expand",
        "Gather",
        "Index",
        "IndexPut",
        "IndexSelect",
        "MaskedFill",
        "MaskedSelect",
        "Mean",
        "Neg",
        "Permute",
        "Reshape",
        "ReshapeAlias",
        "Rsub",
        "Select",
        "Slice",
        "Split",
        "SplitWithSizes",
        "Squeeze",
        "Stack",
        "Sub",
        "Sum",
        "T",
        "ToCopy",
        "Transpose",
        "Trace",
        "Unbind",
        "UnsafeView",
        "Unsqueeze",
        "View",
        "Where",
    ]
)
# and products, with where they keep their two operands.
_PRODUCTS = {
    "Mul": ("_saved_self", "_saved_other"),
    "Dot": ("_saved_self", "_saved_tensor"),
    "Mv": ("_saved_self", "_saved_vec"),
    "Mm": ("_saved_self", "_saved_mat2"),
    "Bmm": ("_saved_self", "_saved_mat2"),
}


class Square(NamedTuple):
    """The graph's ``node`` gives ``factor`` · ``values``², or sums of that."""

    node: Any
    values: Tensor
    factor: Tensor | float = 1.0


class Term(NamedTuple):
    """The part ½ ‖``scale`` · ``values``‖² of the loss. Only ``values`` has a graph."""

    values: Tensor
    scale: Tensor


def summands(graph: Graph) -> list[Any]:
    """The first operations on the parameters, going back from the loss, that are not linear."""
    nodes = first_nodes(graph.loss, lambda node: not _is_linear(node))
    return [node for node in nodes if graph.reaches_parameters(node)]


def _is_linear(node: Any) -> bool:
    name, inputs = kind(node), inputs_of(node)
    is_scaling = name in _PRODUCTS and None in (*inputs, None)[:2]
    return name in _LINEAR or is_scaling or (name == "Div" and inputs[1:] in ([], [None]))


def find_squares(graph: Graph) -> list[Square]:
    """The `summands`, or `NotApplicable` if any is not a square."""
    with torch.enable_grad():
        squares = [_square(node, kind(node)) for node in summands(graph)]
    return [square for square in squares if square.values.numel()]


def find_terms(graph: Graph) -> list[Term]:
    """The squares with their weights, which are the loss's slopes at them."""
    squares = find_squares(graph)
    edges = [GradientEdge(square.node, 0) for square in squares]
    if not edges:
        raise NotApplicable("the loss is not a sum of squares")
    terms = []
    for square, slope in zip(squares, pull_back(graph.loss, edges, None), strict=True):
        assert slope is not None
        weights = (slope.reshape(()) if slope.numel() == 1 else slope).expand(square.values.shape)
        # A negative weight gives NaN here, which fails the check against the gradient.
        scale = (2 * square.factor * weights).sqrt().to(square.values.dtype)
        terms.append(Term(square.values, scale))
    return terms


def terms_if_any(graph: Graph) -> list[Term]:
    """`find_terms`, or none for a loss that is not a sum of squares."""
    try:
        return find_terms(graph)
    except NotApplicable:
        return []


def _square(node: Any, name: str) -> Square:
    try:
        square = _read(node, name)
    except AttributeError:  # Saved tensors are torch's own business, and may be renamed.
        square = None
    if square is None or square.values.is_complex():
        where = "a parameter" if name == "AccumulateGrad" else f"the operation {name}"
        raise NotApplicable(f"the loss is not a sum of real squares, as {where} adds to it")
    return square


def _read(node: Any, name: str) -> Square | None:
    if name == "MseLoss":
        values = node._saved_self - node._saved_target
        return Square(node, values, 1 / values.numel() if node._saved_reduction == 1 else 1.0)
    if name == "Pow" and isinstance(node._saved_exponent, int | float):
        return Square(node, _beneath(node._saved_self)) if node._saved_exponent == 2 else None
    if name not in _PRODUCTS:
        return None
    first, second = (getattr(node, saved) for saved in _PRODUCTS[name])
    if name != "Mul":  # An inner product.
        is_inner = first.numel() == second.numel() and _is_one_number(node)
        if not is_inner:
            return None
        first, second = first.reshape(-1), second.reshape(-1)
    if first.shape != second.shape:
        return None
    if node.next_functions[0] == node.next_functions[1]:
        return Square(node, second)
    # (w · r) · r, or r written out twice. The check against the gradient refuses anything else.
    return Square(node, second, torch.where(second != 0, first / second, 0.0).detach())


def _is_one_number(node: Any) -> bool:
    return torch.Size(node._input_metadata[0].shape).numel() == 1


def _beneath(values: Tensor) -> Tensor:
    """The smooth residual under |r|² or ‖r‖²."""
    node: Any = values.grad_fn
    name = kind(node)
    is_norm = name == "LinalgVectorNorm" and node._saved_ord == 2
    if is_norm and (values.numel() == 1 or node._saved_keepdim):
        return node._saved_self
    return node._saved_self if name == "Abs" and not node._saved_self.is_complex() else values
