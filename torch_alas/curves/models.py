"""Two forms of the residuals' linear model: a quick one, and one that keeps all the digits.

In each, `at` gives a square matrix that stands for [J r], and twice the loss, which is NaN if J is.
From that matrix, `gram` gives [J r]ᵀ[J r], and `solved` gives (JᵀJ + shifts)⁻¹ Jᵀr. The fits are on
the last axis, along which their small algebra vectorises.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torch_alas.curves.fits import Fits

_BATCHED_ROWS = 256  # CUDA factors taller matrices one at a time.
# With more unknowns or fewer fits, LAPACK's call for each matrix beats one for each entry.
_MOST_UNROLLED = 10
_FEWEST_UNROLLED = 500


class Normal(NamedTuple):
    """The linear model as its normal equations.

    Attributes:
        repairs: In a graph that is to be compiled, whether derivatives that are NaN are repaired.
    """

    fits: Fits
    repairs: bool | None = None

    def at(self, params: Tensor) -> tuple[Tensor, Tensor]:
        is_traced = self.repairs is not None
        gram, loss = _gram_and_loss(*self.fits.squares(params.T, bool(self.repairs)), is_traced)
        if is_traced or math.isfinite(loss.sum()):
            return gram, loss
        places = (loss.isnan() & gram[-1, -1].isfinite()).nonzero()[:, 0]
        if len(places):
            rows = self.fits.only(places).squares(params.T[places], repairs=True)
            gram[..., places], loss[places] = _gram_and_loss(*rows)
        return gram, loss

    def gram(self, matrix: Tensor) -> Tensor:
        return matrix

    def solved(self, matrix: Tensor, shifts: Tensor) -> Tensor:
        return solved(matrix[:-1, :-1], matrix[:-1, -1], shifts)


class Orthogonal(NamedTuple):
    """The linear model as the QR factor of [J r], which does not square the condition number."""

    fits: Fits

    def at(self, params: Tensor) -> tuple[Tensor, Tensor]:
        rows, loss = self.fits.squares(params.T, repairs=False)
        table = torch.stack(list(rows), 2)
        if (~table.sum((1, 2)).isfinite() & rows[-1].sum(1).isfinite()).any():
            rows, loss = self.fits.squares(params.T, repairs=True)
            table = torch.stack(list(rows), 2)
        square = functional.pad(table.nan_to_num(0, 0, 0), (0, 0, 0, len(rows)))  # So R is square.
        return triangle_of(square).movedim(0, 2), _gram_and_loss(rows, loss)[1]

    def gram(self, matrix: Tensor) -> Tensor:
        return torch.einsum("kif,kjf->ijf", matrix, matrix)

    def solved(self, matrix: Tensor, shifts: Tensor) -> Tensor:
        damped = functional.pad(shifts.T.sqrt().diag_embed(), (0, 1))
        r = triangle_of(torch.cat([damped, matrix.movedim(2, 0)], 1))
        return torch.linalg.solve_triangular(r[:, :-1, :-1], r[:, :-1, -1:], upper=True)[:, :, 0].T


def solved(matrix: Tensor, right: Tensor, shifts: Tensor | None = None) -> Tensor:
    """Give (``matrix`` + diag(``shifts``))⁻¹ ``right``. It is positive definite, with no pivots."""
    size = len(matrix)
    count = matrix.shape[-1]
    if size > _MOST_UNROLLED or count < _FEWEST_UNROLLED:
        square = matrix.movedim(2, 0) + (0 if shifts is None else shifts.T.diag_embed())
        found = torch.linalg.solve_ex(square, right.reshape(size, -1, count).movedim(2, 0)).result
        return found.movedim(0, 2).reshape(right.shape)
    upper = [list(row.unbind()) for row in matrix.unbind()]
    sides = list(right.unbind())
    for k in range(size):
        upper[k][k] = (upper[k][k] if shifts is None else upper[k][k] + shifts[k]).reciprocal()
        for i in range(k + 1, size):
            factor = upper[k][i] * upper[k][k]
            sides[i] = sides[i].addcmul(factor, sides[k], value=-1)
            for j in range(i, size):
                upper[i][j] = upper[i][j].addcmul(factor, upper[k][j], value=-1)
    for k in reversed(range(size)):
        for j in range(k + 1, size):
            sides[k] = sides[k].addcmul(upper[k][j], sides[j], value=-1)
        sides[k] = sides[k] * upper[k][k]
    return torch.stack(sides)


def diagonal(matrix: Tensor) -> Tensor:
    """Torch's own ``diagonal`` gives a warning when it is compiled."""
    return matrix.flatten(0, 1)[:: len(matrix) + 1]


def triangle_of(rows: Tensor) -> Tensor:
    """Give the R of each matrix's QR factorisation, by blocks of rows where a device needs that."""
    count, length, width = rows.shape
    if rows.is_cpu or count == 1 or length <= _BATCHED_ROWS or 2 * width > _BATCHED_ROWS:
        return torch.linalg.qr(rows, "r").R
    padded = functional.pad(rows, (0, 0, 0, -length % _BATCHED_ROWS))
    triangles = torch.linalg.qr(padded.reshape(-1, _BATCHED_ROWS, width), "r").R
    return triangle_of(triangles.reshape(count, -1, width))


def _gram_and_loss(
    rows: Sequence[Tensor], loss: Tensor | None, is_traced: bool = False
) -> tuple[Tensor, Tensor]:
    size = len(rows)
    if is_traced:  # The compiler fuses these sums with f itself, and so stores no Jacobian.
        pairs = combinations_with_replacement(range(size), 2)
        sums = {(i, j): (rows[i] * rows[j]).sum(1) for i, j in pairs}
        entries = [sums[min(pair), max(pair)] for pair in product(range(size), repeat=2)]
        gram = torch.stack(entries).view(size, size, -1)
    else:
        table = torch.stack(list(rows)).transpose(0, 1)
        gram = (table @ table.mT).movedim(0, 2).contiguous()
    return gram, (gram[-1, -1] if loss is None else loss) + 0 * diagonal(gram).sum(0)
