"""The inverse root of the gradient's covariance, on one side of a stack of weight matrices.

Each side is measured after the other side's whitening, which is the estimate of Lin et al.,
"Understanding and Improving Shampoo and SOAP via Kullback-Leibler Minimization". Every method takes
a stack whose second axis is this side's, and none makes the host wait for the device.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen
from torch_alas.core.noise import random_vector
from torch_alas.core.records import saved

TINY = 1e-30  # It keeps a ratio of zeros at zero.
# A row's variance may rest on a few batches, and whitening a rare token's would learn it by heart.
_ROW_DAMPING = 0.2
_LIVE = 1e-6  # A row with under this share of the mean variance gets no gradient to speak of.
_ACCURACY = 0.9  # An inverse root's smallest direction may fall short by this factor.
_MARGIN = 1.01  # Rounding must not push an eigenvalue above 1, where the iteration diverges.
_JITTER = 1e-6  # It keeps a subspace whole while its gradients span less of it.


@saved
class Whole(NamedTuple):
    """A narrow side, which keeps its whole covariance."""

    moment: Tensor
    root: Tensor

    @staticmethod
    def start(like: Tensor, count: int, size: int) -> "Whole":
        identity = torch.eye(size, dtype=like.dtype, device=like.device)
        return Whole(like.new_zeros(count, size, size), identity.expand(count, -1, -1))

    @property
    def variances(self) -> Tensor:
        return self.moment.diagonal(0, 1, 2)

    def left(self, stack: Tensor, may_overwrite: bool = False) -> Tensor:
        return torch.bmm(self.root, stack)

    def right(self, stack: Tensor) -> Tensor:
        return torch.bmm(stack, self.root)

    def measured(self, stack: Tensor, scale: Tensor, share: float) -> "Whole":
        moment = torch.bmm(stack, stack.mT).mul_(scale[:, :, None])
        return self._replace(moment=self.moment.lerp(moment, share))

    def refreshed(self, damping: float) -> "Whole":
        mean = self.variances.mean(1)[:, None, None] + TINY
        return self._replace(root=_inverse_root(self.moment / mean, damping))


@saved
class Diagonal(NamedTuple):
    """A side that keeps only each row's variance."""

    variances: Tensor
    root: Tensor

    @staticmethod
    def start(like: Tensor, count: int, size: int) -> "Diagonal":
        return Diagonal(like.new_zeros(count, size), like.new_ones(count, size))

    def left(self, stack: Tensor, may_overwrite: bool = False) -> Tensor:
        return torch.mul(stack, self.root[:, :, None], out=stack if may_overwrite else None)

    def right(self, stack: Tensor) -> Tensor:
        return stack * self.root[:, None]

    def measured(self, stack: Tensor, scale: Tensor, share: float) -> "Diagonal":
        return self._replace(variances=self.variances.lerp(_row_squares(stack) * scale, share))

    def refreshed(self, damping: float) -> "Diagonal":
        return self._replace(root=_diagonal_root(self.variances, damping))


@saved
class LowRank(NamedTuple):
    """A wide side, which keeps each row's variance and the top directions of their correlation.

    Its inverse root is diag(``root``) + ``shrunk`` ``spread``ᵀ.

    Attributes:
        basis: Those directions, which one round of subspace iteration improves at each refresh.
        product, trace: The correlation times the basis, and its trace, since the last refresh.
    """

    variances: Tensor
    root: Tensor
    basis: Tensor
    product: Tensor
    trace: Tensor
    spread: Tensor
    shrunk: Tensor

    @staticmethod
    def start(like: Tensor, count: int, size: int, rank: int) -> "LowRank":
        basis = random_vector(like.new_empty(size, rank), seed=0) / math.sqrt(size)
        zeros = like.new_zeros(count, size, rank)
        diagonal = Diagonal.start(like, count, size)
        return LowRank(*diagonal, zeros + basis, zeros, like.new_zeros(count), zeros, zeros)

    def left(self, stack: Tensor, may_overwrite: bool = False) -> Tensor:
        along = torch.bmm(self.spread.mT, stack)
        scaled = torch.mul(stack, self.root[:, :, None], out=stack if may_overwrite else None)
        return scaled.baddbmm_(self.shrunk, along)

    def right(self, stack: Tensor) -> Tensor:
        along = torch.bmm(stack, self.spread)
        return (stack * self.root[:, None]).baddbmm_(along, self.shrunk.mT)

    def measured(self, stack: Tensor, scale: Tensor, share: float) -> "LowRank":
        root = self.root[:, :, None]
        product = torch.bmm(stack, torch.bmm(stack.mT, root * self.basis))
        squares = _row_squares(stack) * scale
        return self._replace(
            variances=self.variances.lerp(squares, share),
            product=self.product.addcmul(root * scale[:, :, None], product),
            trace=self.trace + (squares * self.root.square()).sum(1),
        )

    def refreshed(self, damping: float) -> "LowRank":
        _, size, rank = self.basis.shape
        product = self.product / (self.trace[:, None, None] + TINY) + _JITTER * self.basis
        basis, top = _orthonormal(product)
        rest = ((1 - top.sum(1, keepdim=True)).clamp(min=0) + damping) / (size - rank)
        root = _diagonal_root(self.variances, damping)
        spread = (root.sqrt() * is_live(self.variances))[:, :, None] * basis
        shrunk = spread * ((top / rest).clamp(min=1).rsqrt() - 1)[:, None]
        zeros = torch.zeros_like(product), torch.zeros_like(self.trace)
        return LowRank(self.variances, root, basis, *zeros, spread, shrunk)


Side = Whole | Diagonal | LowRank


def is_live(variances: Tensor) -> Tensor:
    """Mark the rows that get a gradient, unlike an unused token's or a kernel's padded edge."""
    return variances > _LIVE * variances.mean(1, keepdim=True)


def _row_squares(stack: Tensor) -> Tensor:
    """A norm across strided rows is many times slower than a sum, so those are squared in place."""
    if stack.is_contiguous():
        return torch.linalg.vector_norm(stack, dim=2).square_()
    return stack.square_().sum(2)


def _diagonal_root(variances: Tensor, damping: float) -> Tensor:
    """The damping is a share of the mean variance of the rows that get a gradient."""
    live = is_live(variances).sum(1, keepdim=True).clamp(min=1)
    mean = variances.sum(1, keepdim=True) / live + TINY
    return (variances / mean).add_(max(damping, _ROW_DAMPING)).rsqrt_()


def _orthonormal(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Give Q and R's diagonal, longest column first. Unlike QR, Cholesky is batched on CUDA."""
    order = torch.linalg.vector_norm(columns, dim=1, keepdim=True).argsort(2, descending=True)
    wide = widen(columns.gather(2, order.expand_as(columns)))
    gram = torch.bmm(wide.mT, wide)
    gram.diagonal(0, 1, 2).mul_(1 + _JITTER**2)
    triangle = torch.linalg.cholesky_ex(gram, upper=True).L
    basis = torch.linalg.solve_triangular(triangle, wide, upper=True, left=False)
    return narrow(basis, columns), narrow(triangle.diagonal(0, 1, 2), columns)


def _inverse_root(matrix: Tensor, damping: float) -> Tensor:
    """Give (``matrix`` + ``damping`` I)^(−1/2), where the ``matrix``'s diagonal averages 1 at most.

    This is the coupled Newton-Schulz iteration, scaled by the known floor of the spectrum. An
    eigendecomposition would make the host wait, and CUDA would take its matrices one at a time.
    """
    size = matrix.shape[1]
    ceiling = _MARGIN * (size + damping)
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    root = (matrix + damping * identity) / ceiling
    inverse = identity.expand_as(matrix)
    floor = math.sqrt(damping / ceiling)
    while floor < _ACCURACY:
        scale = math.sqrt(3 / (1 + floor + floor**2)) / _MARGIN
        update = torch.baddbmm(identity, inverse, root, beta=1.5 * scale, alpha=-0.5 * scale**3)
        root = torch.bmm(root, update)
        inverse = torch.bmm(update, inverse)
        floor = scale * floor * (3 - (scale * floor) ** 2) / 2
    return inverse / math.sqrt(ceiling)
