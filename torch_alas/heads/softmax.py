"""Cross-entropy in closed form, which spares a small head most of its calls to autograd."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.closures import internals
from torch_alas.closures.graph import pull_back
from torch_alas.closures.internals import is_a
from torch_alas.closures.nodes import count_edges, inputs_of
from torch_alas.curvature.products import times_transpose
from torch_alas.heads.design import Loss
from torch_alas.heads.whitening import MAX_SIDE
from torch_alas.parameters import widen


class Softmax(NamedTuple):
    """The loss is −Σ ``targets`` · log p, and ``weights`` has each row's total of them.

    That covers class and sample weights, smoothing, soft targets and ignored labels.
    """

    targets: Tensor
    weights: Tensor

    def evaluate(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The loss, and its gradient by the logits."""
        logs = logits.log_softmax(0)
        loss = -(self.targets * logs).sum()  # A dot product would round far more.
        return widen(loss), logs.exp_().mul_(self.weights).sub_(self.targets)


def find_softmax(loss: Loss, logits: Tensor) -> Softmax | None:
    """None unless the graph shows the form. ``loss`` must not branch on the logits' values."""
    leaf = logits.detach().requires_grad_()
    with torch.enable_grad():
        value = loss(leaf)
    nodes = count_edges(value)
    others = [node for node in nodes if not _is_linear(node)]
    if len(others) != 1 or not is_a(node := others[0], internals.LOG_SOFTMAX):
        return None
    (source,), shape, axis = inputs_of(node), internals.shape_of(node), internals.saved_axis(node)
    while is_a(source, internals.VIEWS | internals.TRANSPOSES) and nodes[source] == 1:
        (source,) = inputs_of(source)
    # With as many rows as classes, the shape cannot show which of them the softmax is over.
    is_by_row = shape.numel() == leaf.numel() and shape[axis] == len(leaf) != leaf.shape[1]
    if internals.leaf_of(source) is not leaf or nodes[source] != 1 or not is_by_row:
        return None
    (adjoint,) = pull_back(value, [GradientEdge(node, 0)], None)
    assert adjoint is not None
    targets = adjoint.movedim(axis, 0).reshape(logits.shape).neg().contiguous()
    return Softmax(targets, targets.sum(0)) if targets.amin() >= 0 else None


def summed_curvature(p: Tensor, weights: Tensor) -> Tensor:
    """The rows' second derivatives by their logits, added up. A wide one is only its diagonal."""
    if len(p) > MAX_SIDE:
        return widen(p * (1 - p) @ weights)
    across = widen(times_transpose(p * weights, p)).fill_diagonal_(0)
    return torch.diag(across.sum(1)) - across


def _is_linear(node: Any) -> bool:
    varying = [slot for slot, each in enumerate(inputs_of(node)) if each is not None]
    if is_a(node, internals.MUL):
        return len(varying) == 1
    if is_a(node, internals.DIV):
        return varying == [0]
    return not varying or is_a(node, internals.LINEAR | internals.NLL)
