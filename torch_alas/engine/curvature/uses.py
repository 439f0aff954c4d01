"""Where a graph multiplies rows of data by a parameter, or adds one to them.

This reads the graph and not the calls of ``Linear``, so it also finds hand-written layers, and
the products that a closure's own ``autograd.grad`` made.
"""

from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.core import internals
from torch_alas.core.internals import is_a
from torch_alas.engine.closures.graph import Graph
from torch_alas.engine.closures.nodes import untransposed
from torch_alas.engine.curvature.products import times_transpose


class Use(NamedTuple):
    """One operation that reads ``parameter``.

    Attributes:
        data: The other operand, with a sample in each row, or None for a bias.
        is_by_column: The operation's output has a sample in each column.
        is_transposed: The parameter has a row for each of ``data``'s columns.
        factor: With no ``data``, the rows that the parameter scales, if it is no bias.
    """

    parameter: Tensor
    output: GradientEdge
    data: Tensor | None
    is_by_column: bool = False
    is_transposed: bool = False
    factor: Tensor | None = None

    def by_row(self, adjoint: Tensor) -> Tensor:
        """Give the ``adjoint`` at the output as δ, whose row i adds δᵢ ⊗ dataᵢ to the gradient."""
        if self.data is None:
            return adjoint.reshape(-1, self.parameter.numel())
        return adjoint.T if self.is_by_column else adjoint.reshape(len(self.data), -1)

    def change(self, step: Tensor, like: Tensor) -> Tensor:
        """Give the output's change, shaped as ``like``, if the parameter moves by ``step``."""
        if self.data is None:
            return step.to(like.dtype).expand_as(like)
        step = step.to(like.dtype)
        if step.dim() == 1:
            return self.data.detach() @ step
        step = step.T if self.is_transposed else step
        change = times_transpose(self.data.detach().to(like.dtype), step)
        return change.T if self.is_by_column else change


def find_uses(graph: Graph, keeps_shared: bool = False) -> tuple[list[Use], list[Tensor]]:
    """Give the parameters' uses as layers, and the parameters that have any other use.

    ``keeps_shared`` also gives the uses of a parameter that is loose, as a penalised weight is.
    """
    # These are the parameters' nodes and their transposes.
    views: dict[Any, tuple[Tensor, bool]] = {}
    for node in graph.nodes:
        base, is_flipped = untransposed(node)
        leaf = internals.leaf_of(base)
        if leaf is not None and leaf in graph.parameters.offsets:
            views[node] = leaf, is_flipped
    uses = []
    loose = set()
    for node in graph.nodes:
        for slot, (child, _) in enumerate(() if node in views else node.next_functions):
            if child in views:
                use = use_of(node, slot, *views[child])
                if use is None:
                    loose.add(views[child][0])
                else:
                    uses.append(use)
    ordered = [p for p in graph.parameters.tensors if p in loose]
    return [use for use in uses if keeps_shared or use.parameter not in loose], ordered


def use_of(node: Any, slot: int, parameter: Tensor, is_flipped: bool) -> Use | None:
    edge = GradientEdge(node, 0)
    is_layer = is_a(node, internals.LAYERS)
    slot -= len(node.next_functions) - 2  # So that the two factors of a product are 0 and 1.
    if parameter.is_complex() or not (is_layer or is_a(node, internals.ADD)):
        return None
    shape = internals.shape_of(node)
    if slot < 0 or not is_layer:
        is_bias = len(shape) > 1 and shape[-1] == parameter.numel() == (1, *parameter.shape)[-1]
        return Use(parameter, edge, None) if is_bias and not is_flipped else None
    data = internals.saved_input(node, -1 - slot)
    if data is None or data.dim() != 2 or data.is_sparse or data.is_sparse_csr:
        return None
    if slot == 0:
        return Use(parameter, edge, data.T, True, is_flipped)
    return Use(parameter, edge, data, False, parameter.dim() == 2 and not is_flipped)
