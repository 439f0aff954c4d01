"""Newton's direction for a head with few weights, from its Hessian as a matrix.

That is Σₘ dₘdₘᵀ ⊗ Xᵀ diag(cₘ) X, where only the rows' curvatures cₘ change from step to step. A
loss on each logit has a term for each output, and a softmax has one for each pair of classes.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torch_alas.core.devices import narrow, widen, work_size
from torch_alas.supervised.heads.design import Design
from torch_alas.supervised.heads.hessians import EntryHessian, Hessian
from torch_alas.supervised.heads.sampled import draw_rows
from torch_alas.supervised.heads.softmax import Odds

# A step by conjugate gradients takes as long as this many multiplications, and so many more for
# each of the features' numbers. Writing a number to memory counts as `_WRITE` of them.
_FIXED_COST = 2**24
_COST_PER_NUMBER = 40
_WRITE = 30
# With this many sampled rows for each weight, a step near the optimum leaves one part in as many to
# gain.
_ROWS_PER_WEIGHT = 30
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


@lru_cache(maxsize=8)
def _terms(count: int, is_softmax: bool, device: torch.device, wide: torch.device) -> _Terms:
    """``wide`` is the device that float64 is on."""
    pairs = torch.triu_indices(count, count, 1, device="cpu")
    basis = sides = torch.eye(count, dtype=torch.float64, device="cpu")
    if is_softmax:
        sides = sides[pairs[0]] - sides[pairs[1]]
        basis = torch.linalg.qr(sides[: count - 1].T).Q.T
    return _Terms(basis.to(wide), (basis @ sides.T).to(wide), pairs.to(device))


def is_affordable(design: Design, form: Odds | Hessian) -> bool:
    """Say whether `direction` applies, and costs less than conjugate gradients would."""
    if design.matrix.layout != torch.strided or not isinstance(form, Odds | EntryHessian):
        return False
    rows, width = design.matrix.shape
    size, count = _sizes(design, form)
    terms = size * (size + 1) // 2 if isinstance(form, Odds) else size
    each = _WRITE * rows + width * (count * (width + _WRITE) + size**2 * width)
    fixed = work_size(_FIXED_COST, design.matrix.device)
    return 0 < terms * each + (size * width) ** 3 <= fixed + _COST_PER_NUMBER * rows * width


def direction(
    design: Design, form: Odds | Hessian, gradient: Tensor, shifts: Tensor, seed: int
) -> tuple[Tensor, Tensor] | None:
    """Give −(H + ``shifts``)⁻¹ ``gradient`` and its logits, or None if that is in doubt."""
    rows = design.features
    assert isinstance(rows, Tensor) and isinstance(form, Odds | EntryHessian)
    terms = _terms(len(gradient), isinstance(form, Odds), rows.device, gradient.device)
    if isinstance(form, Odds):
        p = form.p
        first, second = terms.pairs
        curvatures = p.index_select(0, first).mul_(p.index_select(0, second)).mul_(form.weights)
    else:
        curvatures = form.curvatures
    sampled = curvatures
    gradient = terms.basis @ gradient
    _, count = _sizes(design, form)
    if is_sampled := len(rows) > count:
        generator = torch.Generator().manual_seed(seed)
        picks, chances = draw_rows(curvatures.abs().sum(0), count, generator)
        rows = rows.index_select(0, picks)
        sampled = curvatures.index_select(1, picks) / chances
    rows = functional.pad(rows, (0, int(design.has_bias)), value=1.0)
    inverse = _inverse(_hessian(rows, sampled, terms.sides, shifts), rows.dtype)
    if inverse is None:
        return None
    step = (inverse @ gradient.flatten()).neg_().view_as(gradient)
    change = design.logits(step)
    if is_sampled:  # The logits show the real curvature along the step, on all the rows.
        real = (narrow(terms.sides.T, change) @ change).square_().mul_(curvatures).sum()
        # With twice the sample's curvature, the whole step would gain nothing.
        if not widen(real) + (step * (shifts * step + 2 * gradient)).sum() <= 0:
            return None
    return terms.basis.T @ step, narrow(terms.basis.T, change) @ change


def _sizes(design: Design, form: Odds | EntryHessian) -> tuple[int, int]:
    """Give the vectors in the basis, and about how many rows the Hessian is taken from."""
    rows, width = design.matrix.shape
    if not isinstance(form, Odds):  # Such a loss is often nearly quadratic: a sample costs steps.
        return len(form.curvatures), rows
    size = len(form.p) - 1
    return size, min(rows, max(_FEWEST_ROWS, _ROWS_PER_WEIGHT * size * (width + design.has_bias)))


def _hessian(rows: Tensor, curvatures: Tensor, sides: Tensor, shifts: Tensor) -> Tensor:
    size = len(sides)
    width = len(shifts)
    # A confident row's curvature underflows, and subnormal numbers slow a CPU's products.
    curvatures = functional.hardshrink(curvatures, torch.finfo(rows.dtype).tiny ** 0.5)
    grams = widen((curvatures[:, None] * rows.T) @ rows).flatten(1)
    blocks = ((sides[:, None] * sides) @ grams).view(size, size, width, width)
    hessian = blocks.transpose(1, 2).reshape(size * width, -1)
    hessian.diagonal().view(size, width).add_(shifts)
    return hessian


def _inverse(hessian: Tensor, dtype: torch.dtype) -> Tensor | None:
    """Invert the matrix, if it is positive definite well clear of the rounding in ``dtype``."""
    factor, failure = torch.linalg.cholesky_ex(hessian)
    has_failed = failure != 0
    factor.diagonal().masked_fill_(has_failed, 1.0)  # A zero there would raise.
    inverse = torch.cholesky_inverse(factor)
    # This is near the condition number that it would have in the weights' best units.
    conditions = (hessian.diagonal() * inverse.diagonal()).masked_fill_(has_failed, torch.inf)
    condition = conditions.max().item()
    return inverse if condition < torch.finfo(dtype).eps ** (-2 / 3) else None
