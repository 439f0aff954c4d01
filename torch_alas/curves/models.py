"""Two forms of the residuals' linear model: a quick one, and one that keeps all the digits.

In each, `at` gives a square matrix that stands for [J r], and twice the loss, which is NaN if J is.
From that matrix, `gram` gives [J r]ᵀ[J r], and `solved` gives (JᵀJ + shifts)⁻¹ Jᵀr.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torch_alas.curves.fits import Fits

_BATCHED_ROWS = 256  # CUDA factors taller matrices one at a time.


class Normal:
    """By the normal equations. Any ``space`` is used again for each table."""

    def __init__(self, fits: Fits, space: Tensor | None = None) -> None:
        self.fits, self.box, self._space = fits, fits.box, space

    def at(self, params: Tensor) -> tuple[Tensor, Tensor]:
        raw = self.fits.raw(params, self._space)
        self._space = raw.transpose(0, 1)
        gram, loss = _gram_and_loss(*self.fits.squares(table := self.fits.weighted(raw)))
        if math.isfinite(loss.sum()):
            return gram, loss
        return _gram_and_loss(*self.fits.squares(self.fits.repaired(table, params)))

    def gram(self, matrix: Tensor) -> Tensor:
        return matrix

    def solved(self, matrix: Tensor, shifts: Tensor) -> Tensor:
        shifted = matrix[:, :-1, :-1] + shifts.diag_embed()
        return torch.linalg.solve_ex(shifted, matrix[:, :-1, -1:]).result[:, :, 0]

    def only(self, places: Tensor) -> "Normal":
        return Normal(self.fits.only(places), self._space)


class Orthogonal:
    """By the QR factor of [J r], whose condition number the normal equations would square."""

    def __init__(self, fits: Fits) -> None:
        self.fits, self.box = fits, fits.box

    def at(self, params: Tensor) -> tuple[Tensor, Tensor]:
        fits = self.fits
        table, loss = fits.squares(fits.repaired(fits.weighted(fits.raw(params)), params))
        rows = functional.pad(table.nan_to_num(0, 0, 0), (0, table.shape[1])).mT  # So R is square.
        return triangle_of(rows), _gram_and_loss(table, loss)[1]

    def gram(self, matrix: Tensor) -> Tensor:
        return matrix.mT @ matrix

    def solved(self, matrix: Tensor, shifts: Tensor) -> Tensor:
        rows = torch.cat([functional.pad(shifts.sqrt().diag_embed(), (0, 1)), matrix], 1)
        r = triangle_of(rows)
        return torch.linalg.solve_triangular(r[:, :-1, :-1], r[:, :-1, -1:], upper=True)[:, :, 0]

    def only(self, places: Tensor) -> "Orthogonal":
        return Orthogonal(self.fits.only(places))


def triangle_of(rows: Tensor) -> Tensor:
    """The R of each matrix's QR factorisation, by blocks of rows where a device needs that."""
    count, length, width = rows.shape
    if rows.is_cpu or count == 1 or length <= _BATCHED_ROWS or 2 * width > _BATCHED_ROWS:
        return torch.linalg.qr(rows, "r").R
    padded = functional.pad(rows, (0, 0, 0, -length % _BATCHED_ROWS))
    triangles = torch.linalg.qr(padded.reshape(-1, _BATCHED_ROWS, width), "r").R
    return triangle_of(triangles.reshape(count, -1, width))


def _gram_and_loss(table: Tensor, loss: Tensor | None) -> tuple[Tensor, Tensor]:
    gram = table @ table.mT
    return gram, (gram[:, -1, -1] if loss is None else loss) + 0 * gram.sum((1, 2))
