"""The loss's Hessian by a linear model's weights: exact for any loss, or sampled for a softmax."""

import warnings
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge
from torch.nn import functional

from torch_alas.closures import internals
from torch_alas.closures.graph import pull_back
from torch_alas.closures.nodes import count_edges
from torch_alas.curvature.products import times_transpose
from torch_alas.heads.design import Design, Loss
from torch_alas.heads.whitening import MAX_SIDE
from torch_alas.parameters import narrow, random_signs, widen

_CLASSES_PER_ROW = 8  # Kept on average, beside the likeliest.
# A row that is sure and wrong has a large gradient and no curvature, and would spoil the step. So
# the probabilities move this share of the way to the targets. Weak decays take a fifth fewer steps.
_TOWARDS_TARGET = 0.2
_ROUNDS = 2  # Each passes on to other rows what the cap on a chance has cut off.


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

    def __init__(self, design: Design, loss: Loss, logits: Tensor, seed: int) -> None:
        self._design, self._leaf = design, logits.detach().requires_grad_()
        with torch.enable_grad():
            (self._adjoint,) = pull_back(loss(self._leaf), [self._leaf], None, create_graph=True)
        signs = random_signs(logits, logits.shape, seed) if len(logits) > 1 else logits * 0 + 1
        moved = self._by_logits(signs)
        self.sizes, diagonal = widen((moved * signs).sum(0).abs()), (moved * signs).sum(1).abs()
        self.outputs = widen(diagonal)
        if 1 < len(logits) <= MAX_SIDE:  # Σ Λ²/tr Λ has Σ Λ's directions, and is semidefinite.
            # Torch's norm is twenty times as slow along this axis.
            roots = moved / (moved.square().sum(0) ** 0.25 + torch.finfo(moved.dtype).tiny)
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
    """About ``size`` rows, and a few classes in each, drawn in proportion to their curvature.

    Most probabilities are near zero, so a product costs a small part of a dense one. ``weights``
    are the rows', and ``adjoint`` is the gradient by the logits: weights · (p − target).
    """

    def __init__(
        self, design: Design, logits: Tensor, adjoint: Tensor, weights: Tensor, size: int, seed: int
    ) -> None:
        self._design, generator = design, torch.Generator().manual_seed(seed)

        def uniform(*shape: int) -> Tensor:
            return narrow(torch.rand(shape, generator=generator, device="cpu"), logits)

        shares = torch.where(weights > 0, _TOWARDS_TARGET / weights, 0.0)
        probabilities = logits.softmax(0).addcmul_(adjoint, shares, value=-1)
        sizes = weights * (1 - probabilities.amax(0)).clamp(min=torch.finfo(logits.dtype).eps)
        chances = _chances(sizes, size)
        rows = (uniform(len(sizes)) < chances).nonzero()[:, 0]
        p, weights = probabilities.index_select(1, rows), (weights / chances)[rows]
        self.sizes, self.outputs = widen(sizes), widen(p * (1 - p) @ weights)
        if len(p) <= MAX_SIDE:
            across = widen(times_transpose(p * weights, p)).fill_diagonal_(0)
            self.outputs = torch.diag(across.sum(1)) - across

        kept = p * (weights * _CLASSES_PER_ROW * len(rows) / (sizes / chances)[rows].sum())
        # These sums are uniform and independent in pairs, for a tenth of the cost of new draws.
        draws = (uniform(len(p), 1) + uniform(len(rows))).frac_()
        owners, classes = (draws < kept).T.nonzero().T.contiguous()
        q = p[classes, owners] / kept[classes, owners].clamp(max=1)
        self._x, self._classes = design.matrix.index_select(0, rows), classes
        self._by_row = _Runs.of(owners, len(rows))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Torch calls this layout a beta.
            self._pattern = torch.sparse_csr_tensor(self._by_row.starts, classes, q, p.T.shape)
        self._shares, self._weights = q / self._by_row.totals(q), weights[owners] * q
        in_order, self._order = classes.sort(stable=True)
        self._by_class, self._rows_by_class = _Runs.of(in_order, len(p)), owners[self._order]

    def multiply(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        weight, *bias = self._design.split(weights)
        change = torch.sparse.sampled_addmm(self._pattern, self._x, weight.contiguous().T, beta=0)
        entries = change.values()
        entries = entries + bias[0].flatten().index_select(0, self._classes) if bias else entries
        adjoint = self._weights * (entries - self._by_row.totals(entries * self._shares))
        adjoint, starts = adjoint.index_select(0, self._order), self._by_class.starts[:-1]
        product = functional.embedding_bag(
            self._rows_by_class, self._x, starts, mode="sum", per_sample_weights=adjoint
        )
        biases = [self._by_class.sums(adjoint)[:, None]] if bias else []
        return self._design.join([product, *biases]), None


class _Runs(NamedTuple):
    """Sorted keys. Unlike ``index_add``, sums over their runs repeat exactly on a GPU."""

    keys: Tensor
    starts: Tensor

    @staticmethod
    def of(keys: Tensor, count: int) -> "_Runs":
        return _Runs(keys, torch.searchsorted(keys, torch.arange(count + 1, device=keys.device)))

    def sums(self, values: Tensor) -> Tensor:
        return torch.segment_reduce(values, "sum", offsets=self.starts, unsafe=True)

    def totals(self, values: Tensor) -> Tensor:
        """For each value, its run's sum."""
        return self.sums(values).index_select(0, self.keys)


def _chances(sizes: Tensor, count: int) -> Tensor:
    """In proportion to ``sizes``, but at most 1, and about ``count`` in all."""
    factor = count / sizes.sum()
    for _ in range(_ROUNDS):
        factor = factor * count / (factor * sizes).clamp_(max=1).sum()
    return (factor * sizes).clamp_(max=1)
