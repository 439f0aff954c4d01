"""(S ⊗ A + decay)⁻¹ for a linear model, whatever the scales and offsets of its columns."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen
from torch_alas.core.internals import tree_map_only
from torch_alas.core.records import saved
from torch_alas.core.rows import Table, is_sparse, take

MAX_SIDE = 2100  # A wider side keeps only its diagonal.
_SAMPLED_ROWS = 4000  # A preconditioner needs no more for A.
_SAMPLED_ELEMENTS = 2**23  # It bounds that sample's memory.
_COMPARED_ROWS = 200  # Their pairs give the eigenvalues' mean square to a few percent.
# Up to this mean square, the eigenvalues spread less than a sample of twice the width spreads them.
_UNCORRELATED = 1.5
_WIDE = 128  # A narrower basis costs next to nothing, and makes the steps more exact.
_UNSEEN = 0.3  # A sample can miss a rare feature, so each counts as this much of its variance.
_RIDGE = 1e-5  # This ridge, in units of each column's spread, makes collinear columns solvable.
_SHRINKAGE = 0.01  # S comes from noise, so it gets this share of its mean eigenvalue.


class Columns(NamedTuple):
    """Each column's mean and variance, in float64. Without a bias to take it, the mean is 0."""

    mean: Tensor
    variance: Tensor

    @property
    def is_constant(self) -> Tensor:
        """Such a column is given a variance all the same, so that it can be divided by."""
        return self.variance == self.mean.square().clamp(min=1)

    @staticmethod
    def of(mean: Tensor, variance: Tensor, has_bias: bool) -> "Columns":
        if not has_bias:
            mean, variance = torch.zeros_like(mean), variance + mean.square()
        return Columns(mean, torch.where(variance > 0, variance, mean.square().clamp(min=1)))


@saved
class ColumnBasis(NamedTuple):
    """A basis that makes both A and the decay diagonal. ``vectors`` is a vector if it is one.

    Attributes:
        moments, norms: The diagonals of A, and of the standardised columns' ridge over `_RIDGE`.
        centre: With a vector and a bias, the columns' means, which the bias takes up.
    """

    vectors: Tensor
    moments: Tensor
    norms: Tensor
    centre: Tensor | None = None


def are_uncorrelated(features: Table, columns: Columns) -> bool:
    """Say whether scaling the columns leaves nothing for a basis to do but add its sample's noise.

    The squared inner product of two standardised rows is on average the sum of the correlation
    matrix's squared eigenvalues. That is the width if they are all 1, and more otherwise.
    """
    if is_sparse(features):  # A few rows would miss most of its columns.
        return False
    rows, width = features.shape
    if width < _WIDE:
        return False
    sample = take(features, slice(None, None, -(-rows // _COMPARED_ROWS)))
    sample = (sample - narrow(columns.mean, sample)).div_(narrow(columns.variance.sqrt(), sample))
    squares = (sample @ sample.T).square_().fill_diagonal_(0).sum()
    expected = sample.square().sum().square() * (1 - 1 / len(sample)) / width
    return bool(squares < _UNCORRELATED * expected)


def scaling_basis(columns: Columns, has_bias: bool) -> ColumnBasis:
    """Give the basis that only standardises the columns."""
    spread = torch.nn.functional.pad(columns.variance.sqrt(), (0, int(has_bias)), value=1.0)
    ones = torch.ones_like(spread)
    return ColumnBasis(1 / spread, ones, ones, columns.mean if has_bias else None)


def column_basis(
    features: Table,
    columns: Columns,
    sizes: Tensor,
    scale: Tensor,
    decay: Tensor,
    seed: int,
) -> ColumnBasis:
    """``sizes`` has each row's curvature, and ``scale`` is S's mean eigenvalue.

    Rows are sampled by their curvature, since only the doubtful ones shape the Hessian.
    """
    rows, width = features.shape
    generator = torch.Generator().manual_seed(seed)
    device = features.device
    count = min(_SAMPLED_ROWS, max(1, _SAMPLED_ELEMENTS // width))
    if is_whole := rows <= count:
        sample = take(features, slice(None))
        shares = sizes / sizes.sum().clamp(min=1e-300)
    else:
        marks = torch.rand(1, generator=generator, device="cpu") + torch.arange(count, device="cpu")
        masses = sizes.cpu()  # On a GPU, their running sum would not repeat exactly.
        picks = torch.searchsorted(masses.cumsum(0), marks.double() / count * masses.sum())
        sample = take(features, picks.clamp(max=rows - 1).to(device))
        shares = sizes.new_full((count,), 1 / count)
    spread = columns.variance.sqrt()
    has_bias = len(decay) > width
    weights = narrow(shares.sqrt(), sample)
    standard = (sample - narrow(columns.mean, sample)).mul_(weights[:, None])
    standard.div_(narrow(spread, sample))

    padded = partial(torch.nn.functional.pad, pad=(0, int(has_bias)))
    spread = padded(spread, value=1.0)
    if width > MAX_SIDE:
        a = (padded(widen(standard.square().sum(0)), value=1.0) + 1) / 2
        return scaling_basis(columns, has_bias)._replace(moments=a)
    to_weights = torch.diag(1 / spread)  # It converts the weights of standardised columns.
    if has_bias:
        to_weights[-1, :-1] = -columns.mean / spread[:-1]
    # A large offset magnifies the gradient's rounding, which collinear columns must not follow.
    ridges = 1 + padded(torch.finfo(sample.dtype).eps * columns.mean.abs()) / (_RIDGE * spread)
    penalty = to_weights.T @ (decay[:, None] * to_weights)
    penalty.diagonal().mul_(1 + 1e-13).add_(_RIDGE * scale * ridges + 1e-100)
    factor = torch.linalg.cholesky_ex(penalty).L
    moments = torch.ones_like(penalty)
    moments[:width, :width] = widen(standard.T @ standard)
    if has_bias:
        moments[-1, :-1] = moments[:-1, -1] = widen(weights @ standard)
    moments.diagonal().clamp_(min=0 if is_whole else _UNSEEN)
    half = torch.linalg.solve_triangular(factor, moments, upper=False)
    a, basis = torch.linalg.eigh(torch.linalg.solve_triangular(factor, half.T, upper=False))
    basis = torch.linalg.solve_triangular(factor.T, basis, upper=True)
    return ColumnBasis(to_weights @ basis, a.clamp(min=0), ridges @ basis.square())


class Whitening(NamedTuple):
    """The bases of both sides, and the matrix's diagonal in them."""

    left: Tensor | None
    right: Tensor
    scales: Tensor
    centre: Tensor | None

    @staticmethod
    def of(basis: ColumnBasis, outputs: Tensor, decay: Tensor) -> "Whitening":
        """``outputs`` is S, or its diagonal."""
        is_whole = outputs.dim() == 2
        s, left = torch.linalg.eigh(outputs.nan_to_num(0, 0, 0)) if is_whole else (outputs, None)
        s = s.clamp(min=0) + _SHRINKAGE * s.mean() * (len(s) > 1)
        squares = basis.vectors.square()
        decays = decay * squares if squares.dim() == 1 else decay @ squares
        ridges = (_RIDGE * s.mean() + 1e-100) * basis.norms
        scales = torch.outer(s, basis.moments) + decays + ridges
        return Whitening(left, basis.vectors, scales, basis.centre)

    def like(self, tensor: Tensor) -> "Whitening":
        return tree_map_only(Tensor, partial(narrow, like=tensor), self)

    def apply(self, matrix: Tensor) -> Tensor:
        """Apply the inverse to the weights, with the bias as their last column."""
        left = self.left
        right = self.right
        matrix = narrow(matrix, self.right)
        matrix = matrix if left is None else left.T @ matrix
        if self.centre is not None:
            bias = matrix[:, -1:]
            matrix = torch.cat([matrix[:, :-1] - bias * self.centre, bias], 1)
            matrix = matrix * right.square() / self.scales
            matrix[:, -1] -= matrix[:, :-1] @ self.centre
        elif right.dim() == 1:
            matrix = matrix * right.square() / self.scales
        else:
            matrix = (matrix @ right / self.scales) @ right.T
        return widen(matrix if left is None else left @ matrix)
