"""Steps on one small fit, where torch's calls would cost far more than their arithmetic.

They are those of `marquardt.descend`, in NumPy and plain numbers, with a Jacobian by differences
from a single call of f. They only lead the way: the verdict rests on autograd's Jacobian.
"""

from contextlib import suppress

import numpy
import torch
from torch import Tensor

from torch_alas.curves import marquardt
from torch_alas.curves.fits import Fits
from torch_alas.curves.marquardt import Array

_SMALL = 2**14  # Entries of a Jacobian, up to which the calls cost more than their arithmetic.
_STEP = 2**-26  # Of a finite difference, beside its parameter's size. It is the root of a rounding.


def suits(fits: Fits, params: Tensor) -> bool:
    is_plain = fits.robust is None and fits.is_missing is None and fits.function.is_by_point
    is_small = params.shape[0] == 1 and params.numel() * fits.y.numel() <= _SMALL
    is_diagonal = fits.weights is None or fits.weights.dim() == 2
    return is_plain and is_small and is_diagonal and fits.x.is_cpu and fits.x.dtype == fits.y.dtype


def descended(fits: Fits, start: Tensor, noise: Tensor, damping: float, steps: int) -> Tensor:
    """The last parameters. Should this fail, the careful steps take the fit up from its start."""
    with numpy.errstate(all="ignore"), suppress(ArithmeticError, ValueError, RuntimeError):
        params = _descend(fits, start.numpy()[0], noise.item(), damping, steps)
        return torch.from_numpy(params[None])
    return start


def _descend(fits: Fits, params: Array, noise: float, damping: float, steps: int) -> Array:
    box = fits.box and (fits.box.low.numpy()[0], fits.box.high.numpy()[0])
    model = _Differences(fits, len(params))
    gram = model.gram(params, params == 0)
    loss, curvatures, raising, before = gram.item(-1), gram.diagonal()[:-1], 2, 0.0
    # A parameter near zero has the size that would matter to the fit.
    spans = (loss / (curvatures + (curvatures == 0))) ** 0.5
    scales = marquardt.first_scales(numpy, params, loss, curvatures)
    for _ in range(steps):
        hessian, gradient = gram[:-1, :-1], gram[-1, :-1]
        scales = numpy.maximum(scales, hessian.diagonal())
        shifts = scales * damping
        shifts = shifts + marquardt.barrier(numpy, box, params, gradient) if box else shifts
        step = numpy.linalg.solve(hessian + model.identity * shifts, gradient)
        gain = float(step.dot(gradient + shifts * step))
        wanted, trial = gain / marquardt.negligible(loss, noise), params - step
        if not wanted > 1:
            break
        if box:
            trial = marquardt.inside(box, params, trial)
            step = params - trial
            gain = float(step.dot(2 * gradient - hessian.dot(step)))
        if wanted * wanted < before:  # At this rate, the next gain will be negligible.
            return trial
        new = model.gram(trial, spans)
        if new.item(-1) < loss:
            damping *= marquardt.retuning((loss - new.item(-1)) / gain)
            params, gram, loss, raising, before = trial, new, new.item(-1), 2, wanted
        else:
            damping, raising, before = damping * raising, 2 * raising, 0.0
    return params


class _Differences:
    def __init__(self, fits: Fits, count: int) -> None:
        self._f, self._x, self._y = fits.function.f, fits.x[0], fits.y.numpy()[0]
        self._weights = None if fits.weights is None else fits.weights.numpy()
        self._moves = numpy.eye(count, count + 1)[:, :, None]
        self.identity = self._moves[:, :-1, 0]
        # The tensors that f gets are views of these points. The first require a gradient, so that
        # a function in NumPy fails at once.
        self._points = self._moves.copy()
        self._plain = torch.from_numpy(self._points).unbind()
        self._params = torch.from_numpy(self._points).requires_grad_().unbind()
        self._table = numpy.empty((count + 1, len(self._y)))

    def gram(self, params: Array, spans: Array) -> Array:
        """[J r]ᵀ[J r], with steps that follow the parameters' sizes plus the ``spans``."""
        steps, table = (_STEP * (abs(params) + spans))[:, None], self._table
        numpy.add(params[:, None, None], steps[:, None] * self._moves, self._points)
        table[:] = self._f(self._x.clone(), *self._params).numpy(force=True)
        self._params, slopes, values = self._plain, table[:-1], table[-1]
        slopes -= values
        slopes /= steps
        values -= self._y
        if self._weights is not None:
            table *= self._weights
        return table.dot(table.T)
