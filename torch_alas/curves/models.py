"""Three forms of the residuals' linear model: a quick one, an exact one, and one for a lone fit."""

import math

import numpy
import torch
from torch import Tensor
from torch.nn import functional

from torch_alas.curves.fits import Fits
from torch_alas.curves.marquardt import Array

_SMALL = 2**14  # Entries of a Jacobian, up to which the calls cost more than their arithmetic.
_STEP = 2**-26  # Of a finite difference, beside its parameter's size. It is the root of a rounding.


class Normal:
    """By the normal equations. Any ``space`` is used again for each table."""

    xp = torch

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

    xp = torch

    def __init__(self, fits: Fits) -> None:
        self.fits, self.box = fits, fits.box

    def at(self, params: Tensor) -> tuple[Tensor, Tensor]:
        fits = self.fits
        table, loss = fits.squares(fits.repaired(fits.weighted(fits.raw(params)), params))
        rows = functional.pad(table.nan_to_num(0, 0, 0), (0, table.shape[1])).mT  # So R is square.
        return torch.linalg.qr(rows, "r").R, _gram_and_loss(table, loss)[1]

    def gram(self, matrix: Tensor) -> Tensor:
        return matrix.mT @ matrix

    def solved(self, matrix: Tensor, shifts: Tensor) -> Tensor:
        rows = torch.cat([functional.pad(shifts.sqrt().diag_embed(), (0, 1)), matrix], 1)
        r = torch.linalg.qr(rows, "r").R
        return torch.linalg.solve_triangular(r[:, :-1, :-1], r[:, :-1, -1:], upper=True)[:, :, 0]

    def only(self, places: Tensor) -> "Orthogonal":
        return Orthogonal(self.fits.only(places))


class Lone:
    """One small fit, in NumPy, with its Jacobian by differences from a single call of f.

    A step then takes a fifth of the time. The verdict still rests on autograd's Jacobian.
    """

    xp = numpy

    def __init__(self, fits: Fits, count: int) -> None:
        self.box = fits.box and (fits.box.low.numpy(), fits.box.high.numpy())
        self._f, self._x, self._y = fits.function.f, fits.x[0], fits.y.numpy()[0]
        self._weights = None if fits.weights is None else fits.weights.numpy()
        self._moves, self._identity = (moves := numpy.eye(count, count + 1)), moves[:, :-1]
        self._spans: Array = None

    @staticmethod
    def suits(fits: Fits, params: Tensor) -> bool:
        is_plain = fits.robust is None and fits.is_missing is None and fits.function.is_by_point
        is_small = len(params) == 1 and params.numel() * fits.y.numel() <= _SMALL
        is_diagonal = fits.weights is None or fits.weights.dim() == 2
        return (
            is_plain and is_small and is_diagonal and fits.x.is_cpu and fits.x.dtype == fits.y.dtype
        )

    def at(self, params: Array) -> tuple[Array, Array]:
        sizes = abs(params.T)
        steps = _STEP * (sizes + (sizes == 0 if self._spans is None else self._spans))
        points = torch.from_numpy((params.T + steps * self._moves)[:, :, None])
        table = self._f(self._x.clone(), *points.unbind()).detach().numpy() + 0 * self._y
        table[:-1] = (table[:-1] - table[-1]) / steps
        table[-1] -= self._y
        table = table if self._weights is None else table * self._weights
        gram = table @ table.T
        if self._spans is None:  # A parameter near zero has the size that would matter to the fit.
            curvatures = gram.diagonal()[:-1, None]
            self._spans = (gram[-1, -1] / (curvatures + (curvatures == 0))) ** 0.5
        return gram[None], gram[-1, -1:] + 0 * gram.sum()

    def gram(self, matrix: Array) -> Array:
        return matrix

    def solved(self, matrix: Array, shifts: Array) -> Array:
        shifted = matrix[0, :-1, :-1] + self._identity * shifts
        return numpy.linalg.solve(shifted, matrix[0, :-1, -1])[None]

    def only(self, places: Array) -> "Lone":
        return self


def _gram_and_loss(table: Tensor, loss: Tensor | None) -> tuple[Tensor, Tensor]:
    gram = table @ table.mT
    return gram, (gram[:, -1, -1] if loss is None else loss) + 0 * gram.sum((1, 2))
