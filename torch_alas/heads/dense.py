"""Newton's direction for a head with few weights, from its Hessian as a matrix.

That is Σₘ dₘdₘᵀ ⊗ Xᵀ diag(cₘ) X, where only the rows' curvatures cₘ change from step to step. A
loss on each logit has a term for each output, and a softmax has one for each pair of classes.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torch_alas.core.parameters import narrow, widen, work_size
from torch_alas.heads.design import Design
from torch_alas.heads.hessians import EntryHessian, Hessian
from torch_alas.heads.sampled import draw_rows
from torch_alas.heads.softmax import Odds

# A step by conjugate gradients takes as long as this many multiplications, and so many more for
# each of the features' numbers. Writing a number to memory counts as `_WRITE` of them.
_FIXED_COST, _COST_PER_NUMBER, _WRITE = 2**24, 40, 30
_ROWS_PER_WEIGHT = 30  # In the sample. A step near the optimum leaves one part in so many to gain.
_FEWEST_ROWS = 2000  # A smaller sample saves little beside the step's fixed costs.


class _Terms(NamedTuple):
    """The dₘ, in an orthonormal basis that leaves out what a softmax ignores.

    Attributes:
        basis: Its vectors, as rows.
        sides: The dₘ, as columns.
        pairs: For a softmax, each term's two classes.
    """

    basis: Tensor
    sides: Tensor
    pairs: Tensor

    @staticmethod
    def of(logits: Tensor, is_softmax: bool) -> "_Terms":
        count = len(logits)
        pairs = torch.triu_indices(count, count, 1, device="cpu")
        basis = sides = torch.eye(count, dtype=torch.float64, device="cpu")
        if is_softmax:
            sides = sides[pairs[0]] - sides[pairs[1]]
            basis = torch.linalg.qr(sides[: count - 1].T).Q.T
        like = widen(logits[:, :0])
        return _Terms(narrow(basis, like), narrow(basis @ sides.T, like), pairs.to(logits.device))


class DenseNewton:
    """What spoils one direction, such as collinear or rare features, lasts. So it then gives up."""

    def __init__(self, design: Design) -> None:
        self._design, self._has_given_up = design, design.matrix.layout != torch.strided
        self._generator = torch.Generator().manual_seed(0)
        self._terms: dict[bool, _Terms] = {}

    def find(
        self, form: Odds | Hessian, logits: Tensor, gradient: Tensor, shifts: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """−(H + ``shifts``)⁻¹ ``gradient`` and its logits. None if that is dear, or in doubt."""
        if self._has_given_up or not isinstance(form, Odds | EntryHessian):
            return None
        is_softmax = isinstance(form, Odds)
        size, count = len(logits) - is_softmax, logits.shape[1]
        if is_softmax:  # Other losses are often nearly quadratic, and a sample would cost steps.
            count = min(count, max(_FEWEST_ROWS, _ROWS_PER_WEIGHT * size * len(shifts)))
        if not self._is_affordable(size * len(logits) // 2 if is_softmax else size, size, count):
            return None
        if is_softmax not in self._terms:
            self._terms[is_softmax] = _Terms.of(logits, is_softmax)
        terms = self._terms[is_softmax]
        if isinstance(form, Odds):
            p, (first, second) = form.p, terms.pairs
            curvatures = p.index_select(0, first).mul_(p.index_select(0, second)).mul_(form.weights)
        else:
            curvatures = form.curvatures
        found = self._solved(terms, curvatures, count, terms.basis @ gradient, shifts)
        self._has_given_up = found is None
        return found and (terms.basis.T @ found[0], narrow(terms.basis.T, logits) @ found[1])

    def _is_affordable(self, terms: int, size: int, count: int) -> bool:
        rows, width = self._design.matrix.shape
        each = _WRITE * rows + width * (count * (width + _WRITE) + size**2 * width)
        cost = terms * each + (size * width) ** 3
        fixed = work_size(_FIXED_COST, self._design.matrix.device)
        return 0 < cost <= fixed + _COST_PER_NUMBER * rows * width

    def _solved(
        self, terms: _Terms, curvatures: Tensor, count: int, gradient: Tensor, shifts: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """In the basis, from about ``count`` rows."""
        rows, sampled = self._design.features, curvatures
        assert isinstance(rows, Tensor)
        if is_sampled := len(rows) > count:
            picks, chances = draw_rows(curvatures.abs().sum(0), count, self._generator)
            rows, sampled = rows.index_select(0, picks), curvatures.index_select(1, picks) / chances
        rows = functional.pad(rows, (0, int(self._design.has_bias)), value=1.0)
        inverse = _inverse(_hessian(rows, sampled, terms.sides, shifts), rows.dtype)
        if inverse is None:
            return None
        step = (inverse @ gradient.flatten()).neg_().view_as(gradient)
        change = self._design.logits(step)
        if is_sampled:  # The logits show the real curvature along the step, on all the rows.
            real = (narrow(terms.sides.T, change) @ change).square_().mul_(curvatures).sum()
            # With twice the sample's curvature, the whole step would gain nothing.
            if not widen(real) + (step * (shifts * step + 2 * gradient)).sum() <= 0:
                return None
        return step, change


def _hessian(rows: Tensor, curvatures: Tensor, sides: Tensor, shifts: Tensor) -> Tensor:
    size, width = len(sides), len(shifts)
    # A confident row's curvature underflows, and subnormal numbers slow a CPU's products.
    curvatures = functional.hardshrink(curvatures, torch.finfo(rows.dtype).tiny ** 0.5)
    grams = widen((curvatures[:, None] * rows.T) @ rows).flatten(1)
    blocks = ((sides[:, None] * sides) @ grams).view(size, size, width, width)
    hessian = blocks.transpose(1, 2).reshape(size * width, -1)
    hessian.diagonal().view(size, width).add_(shifts)
    return hessian


def _inverse(hessian: Tensor, dtype: torch.dtype) -> Tensor | None:
    """None unless it is positive definite, well clear of the rounding in ``dtype``."""
    factor, failure = torch.linalg.cholesky_ex(hessian)
    has_failed = failure != 0
    factor.diagonal().masked_fill_(has_failed, 1.0)  # A zero there would raise.
    inverse = torch.cholesky_inverse(factor)
    # This is near the condition number that it would have in the weights' best units.
    conditions = (hessian.diagonal() * inverse.diagonal()).masked_fill_(has_failed, torch.inf)
    condition = conditions.max().item()
    return inverse if condition < torch.finfo(dtype).eps ** (-2 / 3) else None
