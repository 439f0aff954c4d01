"""The loss's exact Hessian by a linear model's weights: by autograd, or in closed form."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torch_alas.core import internals
from torch_alas.core.devices import widen
from torch_alas.core.noise import random_signs
from torch_alas.engine.closures.graph import pull_back
from torch_alas.engine.closures.nodes import only_curved_node
from torch_alas.supervised.heads.design import Design, Loss
from torch_alas.supervised.heads.softmax import Odds, summed_curvature
from torch_alas.supervised.heads.whitening import MAX_SIDE


class Hessian(Protocol):
    """The matrix Σᵢ Λᵢ ⊗ xᵢxᵢᵀ, where Λᵢ is the second derivative by row i's logits.

    Attributes:
        sizes: About the trace of each Λᵢ.
        outputs: About Σᵢ Λᵢ, or its diagonal alone.
    """

    sizes: Tensor
    outputs: Tensor

    def multiply(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        """Give the product, and the logits of ``weights`` if they were found on the way."""


def by_autograd(design: Design, loss: Loss, logits: Tensor, seed: int) -> Hessian:
    leaf = logits.detach().requires_grad_()
    with torch.enable_grad():
        value = loss(leaf)
        (adjoint,) = pull_back(value, [leaf], None, create_graph=True)

    def by_logits(change: Tensor) -> Tensor:
        is_curved = adjoint is not None and adjoint.requires_grad
        (found,) = pull_back(adjoint, [leaf], change) if is_curved else (None,)
        return torch.zeros_like(change) if found is None else found.nan_to_num(0, 0, 0)

    if internals.is_a(only_curved_node(value, leaf), internals.ENTRY_LOSSES):
        return EntryHessian(design, by_logits(torch.ones_like(logits)))
    return _AnyHessian(design, by_logits, logits, seed)


class _AnyHessian:
    """The Hessian of any loss, whose Hessian in the logits ``by_logits`` multiplies by."""

    def __init__(
        self, design: Design, by_logits: Callable[[Tensor], Tensor], logits: Tensor, seed: int
    ) -> None:
        self._design = design
        self._by_logits = by_logits
        (signs,) = (
            random_signs(logits, (logits.shape, seed)) if len(logits) > 1 else [logits * 0 + 1]
        )
        moved = by_logits(signs)
        self.sizes = widen((moved * signs).sum(0).abs())
        diagonal = (moved * signs).sum(1).abs()
        self.outputs = widen(diagonal)
        if 1 < len(logits) <= MAX_SIDE:  # Σ Λ²/tr Λ has Σ Λ's directions, and is semidefinite.
            # Torch's norm is not vectorised along this axis.
            roots = moved / (moved.square().sum(0) ** 0.25 + torch.finfo(moved.dtype).tiny)
            square = widen(roots @ roots.T)
            self.outputs = square * (self.outputs.sum() / square.trace()).nan_to_num(0)

    def multiply(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        change = self._design.logits(weights)
        return self._design.pulled(self._by_logits(change)), change


class EntryHessian:
    """The Hessian of a loss in which each logit has a curvature of its own, and no other."""

    def __init__(self, design: Design, curvatures: Tensor) -> None:
        self._design = design
        self.curvatures = curvatures
        self.sizes, self.outputs = (widen(curvatures.abs().sum(axis)) for axis in (0, 1))

    def multiply(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        change = self._design.logits(weights)
        return self._design.pulled(change * self.curvatures), change


class SoftmaxHessian:
    """The Hessian of cross-entropy, in which Λᵢ is the row's weight times diag(p) − ppᵀ."""

    def __init__(self, design: Design, odds: Odds) -> None:
        self._design = design
        self._p = odds.p
        self._weighted = odds.p * odds.weights
        self.sizes = widen((self._weighted * (1 - self._p)).sum(0))
        self.outputs = summed_curvature(*odds)

    def multiply(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        change = self._design.logits(weights)
        moved = (change - (self._p * change).sum(0)).mul_(self._weighted)
        return self._design.pulled(moved), change


class TwoClassHessian:
    """The Hessian of cross-entropy on two classes.

    Only the difference of two logits matters, which halves the products with the features. The
    logits that it gives are less their mean, which a softmax ignores.
    """

    def __init__(self, design: Design, odds: Odds) -> None:
        self._design = design
        self._curvatures = odds.p.prod(0).mul_(odds.weights)
        self.sizes = widen(2 * self._curvatures)
        self.outputs = self.sizes.new_tensor([[0.5, -0.5], [-0.5, 0.5]]) * self.sizes.sum()
        self._halves = odds.p.new_tensor([[0.5], [-0.5]])

    def multiply(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        change = self._design.logits(weights[:1] - weights[1:])
        return self._design.pulled_apart(change * self._curvatures), self._halves * change
