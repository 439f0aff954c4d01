"""Cross-entropy in closed form, which spares a small head most of its calls to autograd."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.core import internals
from torch_alas.core.devices import widen
from torch_alas.core.internals import is_a
from torch_alas.core.records import saved
from torch_alas.engine.closures.graph import pull_back
from torch_alas.engine.closures.nodes import only_curved_node
from torch_alas.engine.curvature.products import times_transpose
from torch_alas.supervised.heads.design import Loss
from torch_alas.supervised.heads.whitening import MAX_SIDE


@saved
class Softmax(NamedTuple):
    """Cross-entropy in closed form.

    The loss is −Σ ``targets`` · log p, and ``weights`` has each row's total of them. That covers
    class and sample weights, smoothing, soft targets and ignored labels.
    """

    targets: Tensor
    weights: Tensor

    def evaluate(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """Give the loss, and its gradient by the logits."""
        logs = logits.log_softmax(0)
        loss = -(self.targets * logs).sum()  # A dot product would round far more.
        return widen(loss), logs.exp_().mul_(self.weights).sub_(self.targets)

    def odds(self, adjoint: Tensor, share: float) -> "Odds":
        """Give the probabilities behind ``adjoint``, moved that ``share`` to the targets."""
        weighted = self.targets.add(adjoint, alpha=1 - share)
        totals = self.weights.clamp(min=torch.finfo(adjoint.dtype).tiny)
        return Odds(weighted.div_(totals), self.weights)


class Odds(NamedTuple):
    """The classes' probabilities and the rows' weights, which are all that its Hessian needs."""

    p: Tensor
    weights: Tensor

    def diagonal(self) -> Tensor:
        """Give each class's second derivative by its own logit, added up over the rows."""
        return widen(self.p.addcmul(self.p, self.p, value=-1) @ self.weights)


def find_softmax(loss: Loss, logits: Tensor) -> Softmax | None:
    """Give the loss's closed form, if the graph shows it.

    ``loss`` must not branch on the logits' values.
    """
    leaf = logits.detach().requires_grad_()
    with torch.enable_grad():
        value = loss(leaf)
    node = only_curved_node(value, leaf)
    if not is_a(node, internals.LOG_SOFTMAX):
        return None
    shape = internals.shape_of(node)
    axis = internals.saved_axis(node)
    # With as many rows as classes, the shape cannot show which of them the softmax is over.
    if not (shape.numel() == leaf.numel() and shape[axis] == len(leaf) != leaf.shape[1]):
        return None
    (adjoint,) = pull_back(value, [GradientEdge(node, 0)], None)
    assert adjoint is not None
    targets = adjoint.movedim(axis, 0).reshape(logits.shape).neg().contiguous()
    return Softmax(targets, targets.sum(0)) if targets.amin() >= 0 else None


def summed_curvature(p: Tensor, weights: Tensor) -> Tensor:
    """Give the rows' second derivatives by their logits, added up.

    A wide one is only its diagonal.
    """
    if len(p) > MAX_SIDE:
        return Odds(p, weights).diagonal()
    across = widen(times_transpose(p * weights, p)).fill_diagonal_(0)
    return torch.diag(across.sum(1)) - across
