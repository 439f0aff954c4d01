"""The loss's Hessian by a linear model's weights: exact for any loss, or sampled for a softmax."""

import warnings
from typing import Protocol

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge
from torch.nn import functional

from torch_alas.closures import internals
from torch_alas.closures.graph import pull_back
from torch_alas.closures.nodes import count_edges
from torch_alas.heads.design import Design, Loss
from torch_alas.parameters import narrow, random_signs, widen

_CLASSES_PER_ROW = 8  # Kept on average, beside the likeliest.
_ROUNDS = 2  # Each passes on to other entries what the cap on a chance has cut off.


class Hessian(Protocol):
    """It is Σᵢ Λᵢ ⊗ xᵢxᵢᵀ, where Λᵢ is the second derivative by row i's logits.

    Attributes:
        sizes: About the trace of each Λᵢ.
        outputs: About Σᵢ Λᵢ, or its diagonal alone.
    """

    sizes: Tensor
    outputs: Tensor

    def multiply(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        """The product, and the logits of ``weights`` if they were found on the way."""


class ExactHessian:
    """By autograd, through the logits."""

    def __init__(self, design: Design, loss: Loss, logits: Tensor, seed: int, most: int) -> None:
        self._design, self._leaf = design, logits.detach().requires_grad_()
        with torch.enable_grad():
            (self._adjoint,) = pull_back(loss(self._leaf), [self._leaf], None, create_graph=True)
        signs = random_signs(logits, logits.shape, seed) if len(logits) > 1 else logits * 0 + 1
        moved = self._by_logits(signs)
        self.sizes, diagonal = widen((moved * signs).sum(0).abs()), (moved * signs).sum(1).abs()
        self.outputs = widen(diagonal)
        if 1 < len(logits) <= most:  # Σ Λ²/tr Λ has Σ Λ's directions, and is semidefinite.
            roots = moved / moved.norm(dim=0).sqrt().clamp(min=torch.finfo(moved.dtype).tiny)
            square = widen(roots @ roots.T)
            self.outputs = square * (self.outputs.sum() / square.trace()).nan_to_num(0)

    def multiply(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        change = self._design.logits(weights)
        return self._design.pulled(self._by_logits(change)), change

    def _by_logits(self, change: Tensor) -> Tensor:
        is_curved = self._adjoint is not None and self._adjoint.requires_grad
        (found,) = pull_back(self._adjoint, [self._leaf], change) if is_curved else (None,)
        return torch.zeros_like(change) if found is None else found.nan_to_num(0, 0, 0)


def softmax_weights(loss: Loss, logits: Tensor) -> Tensor | None:
    """Each row's weight, for a loss that is known to be linear in any log-softmax that it holds."""
    leaf = logits.detach().requires_grad_()
    with torch.enable_grad():
        value = loss(leaf)
    nodes = [node for node in count_edges(value) if internals.is_a(node, internals.LOG_SOFTMAX)]
    if len(nodes) != 1:
        return None
    shape, axis = internals.shape_of(nodes[0]), internals.saved_axis(nodes[0])
    if (shape[axis], shape.numel()) != (len(logits), logits.numel()):
        return None
    (adjoint,) = pull_back(value, [GradientEdge(nodes[0], 0)], None)
    return None if adjoint is None else adjoint.sum(axis).abs().reshape(-1)


class SampledSoftmax:
    """About ``count`` rows, and a few classes in each, drawn in proportion to their curvature.

    Most probabilities are near zero, so a product costs a small part of a dense one.
    """

    def __init__(
        self, design: Design, weights: Tensor, logits: Tensor, seed: int, count: int, most: int
    ) -> None:
        generator, self._design = torch.Generator().manual_seed(seed), design

        def uniform(*shape: int) -> Tensor:
            return narrow(torch.rand(shape, generator=generator, device="cpu"), logits)

        probabilities = logits.softmax(0)
        top = probabilities.amax(0)
        sizes = weights * (1 - top).clamp(min=torch.finfo(top.dtype).eps)
        chances = _chances(sizes, count)
        rows = (uniform(len(sizes)) < chances).nonzero()[:, 0]
        p, row_weights = probabilities.T[rows], (weights / chances)[rows]
        others = p.minimum(1 - top[rows, None]).mul_(row_weights[:, None])
        kept = _chances(others, (1 + _CLASSES_PER_ROW) * len(rows))
        kept.masked_fill_((p == top[rows, None]) & (p > 2 / len(logits)), 1)  # Not if all are tied.
        q = torch.where(uniform(*p.shape) < kept, p / kept, 0.0)
        self.sizes = widen(sizes)
        self.outputs = widen(row_weights @ (p * (1 - p)))
        if len(logits) <= most:
            across = widen((p.T * row_weights) @ p).fill_diagonal_(0)
            self.outputs = torch.diag(across.sum(1)) - across
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Torch calls this layout a beta.
            self._pattern = q.to_sparse_csr()
        self._classes, starts = self._pattern.col_indices(), self._pattern.crow_indices()
        self._owners = torch.repeat_interleave(starts.diff())
        self._x, self._q, self._starts = design.matrix[rows], self._pattern.values(), starts
        self._totals, self._weights = q.sum(1)[self._owners], row_weights[self._owners] * self._q
        in_order, self._order = self._classes.sort(stable=True)
        self._rows_by_class = self._owners[self._order]
        marks = torch.arange(len(logits) + 1, device=rows.device)
        self._class_starts = torch.searchsorted(in_order, marks)

    def multiply(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        weight, *bias = narrow(weights, self._x).split(self._x.shape[1], 1)
        change = torch.sparse.sampled_addmm(self._pattern, self._x, weight.contiguous().T, beta=0)
        entries = change.values() + bias[0][self._classes, 0] if bias else change.values()
        means = _sums(entries * self._q, self._starts)[self._owners] / self._totals
        adjoint = (self._weights * (entries - means))[self._order]
        product = functional.embedding_bag(
            self._rows_by_class,
            self._x,
            self._class_starts[:-1],
            mode="sum",
            per_sample_weights=adjoint,
        )
        biases = [_sums(adjoint, self._class_starts)[:, None]] if bias else []
        return widen(torch.cat([product, *biases], 1)), None


def _chances(sizes: Tensor, count: int) -> Tensor:
    """In proportion to ``sizes``, but at most 1, and about ``count`` in all."""
    factor = count / sizes.sum()
    for _ in range(_ROUNDS):
        factor = factor * count / (factor * sizes).clamp_(max=1).sum()
    return (factor * sizes).clamp_(max=1)


def _sums(values: Tensor, starts: Tensor) -> Tensor:
    return torch.segment_reduce(values, "sum", offsets=starts, unsafe=True)
