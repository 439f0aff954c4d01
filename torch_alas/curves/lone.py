"""Steps on one small fit, where torch's calls would cost far more than their arithmetic."""

from contextlib import suppress

import numpy
import torch
from torch import Tensor

from torch_alas.curves.fits import Fits
from torch_alas.curves.marquardt import Array, Rule, descend

_SMALL = 2**14  # Entries of a Jacobian, up to which the calls cost more than their arithmetic.
_STEP = 2**-26  # Of a finite difference, beside its parameter's size. It is the root of a rounding.


def descended(fits: Fits, start: Tensor, noise: Tensor, rule: Rule, steps: int) -> Tensor:
    """The last parameters. Should this fail, the careful steps take the fit up from its start."""
    with numpy.errstate(all="ignore"), suppress(ValueError, IndexError, RuntimeError):
        model = Lone(fits, start.shape[1])
        return torch.from_numpy(descend(model, start.numpy(), noise.numpy(), rule, steps).params)
    return start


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
