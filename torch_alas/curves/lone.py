"""One small fit, in NumPy and plain numbers, since torch's calls cost more than their arithmetic.

Its steps are those of `marquardt.descend`, with a Jacobian by differences from a single call of f.
They only lead the way: the verdict rests on autograd's Jacobian. What fails here is done again in
torch, which reports any error.
"""

import math
from contextlib import suppress

import numpy
import torch
from torch import Tensor

from torch_alas.curves import levelling, marquardt
from torch_alas.curves.function import Function
from torch_alas.curves.marquardt import Array
from torch_alas.curves.problem import Problem
from torch_alas.curves.verdict import Outcome, is_plain_minimum

_SMALL = 2**14  # Entries of a Jacobian, up to which the calls cost more than their arithmetic.
_STEP = 2**-26  # Of a finite difference, beside its parameter's size. It is the root of a rounding.
_SAME = 1e-4  # Slopes that differ by less are taken as equal, as those differences lose digits.


def attempt(
    problem: Problem, function: Function, damping: float, steps: int, absolute_sigma: bool
) -> tuple[Tensor | None, Outcome | None]:
    """The last parameters, if the fit suits these steps; and its outcome, if beyond doubt."""
    params = found = None
    y, sigma = problem.y.values, problem.sigma
    is_plain = problem.loss == "linear" and (sigma is None or sigma.values.dim() == 1)
    if (
        is_plain
        and problem.device.type == "cpu"
        and y.numel() * problem.p0.values.numel() <= _SMALL
    ):
        with numpy.errstate(all="ignore"), suppress(Exception):
            fit = _Fit(problem, function)
            if math.isfinite(fit.noise):  # No point is missing.
                params = _descend(fit, problem, damping, steps)
                found = None if problem.bounds else _judged(fit, params, absolute_sigma)
    return None if found or params is None else torch.from_numpy(params[None]), found


class _Fit:
    """A method that takes parameters gives [J r]ᵀ[J r]."""

    def __init__(self, problem: Problem, function: Function) -> None:
        count, self._function = len(problem.p0.values), function
        self._x, self.y = problem.x.values.double(), _array(problem.y.values)
        self._weights = problem.sigma and 1 / _array(problem.sigma.values)
        self._targets = self.y if self._weights is None else self.y * self._weights
        self._size = self._targets.dot(self._targets)
        self.noise = function.rounding * math.sqrt(self._size)
        # Each parameter has a column of values, of which one is moved. The tensors that f gets are
        # views of them. The first require a gradient, so that a function in NumPy fails at once.
        points = numpy.empty((count, count + 1, 1))
        self._points, self._moved = points[:, :, 0].T, points.reshape(-1)[:: count + 2]
        self._plain = torch.from_numpy(points).unbind()
        self._params = torch.from_numpy(points).requires_grad_().unbind()
        self._table = numpy.empty((count + 1, len(self.y)))
        self.slopes, self._residuals = self._table[:-1], self._table[-1]

    @property
    def is_low(self) -> bool:
        """At the last parameters that it was given."""
        values = self._residuals + self._targets
        return bool(values.dot(values) < levelling.LOW * self._size)

    def by_differences(self, params: Array, spans: Array) -> Array:
        """Their steps follow the parameters' sizes plus the ``spans``."""
        steps, self._points[:] = _STEP * (abs(params) + spans), params
        self._moved += steps
        found = self._function.f(self._x.clone(), *self._params)
        self._params, values = self._plain, (found.detach() if found.grad_fn else found).numpy()
        numpy.subtract(values[:-1], last := values[-1], self.slopes)
        self.slopes /= steps[:, None]
        return self._gram(last)

    def by_autograd(self, params: Array) -> Array:
        rows = torch.from_numpy(params[:, None].repeat(len(self.y), 1))
        values, columns = self._function.proved(self._x, rows)
        self.slopes[:] = [each.numpy() for each in columns]
        return self._gram(values.numpy())

    def _gram(self, values: Array) -> Array:
        numpy.subtract(values, self.y, self._residuals)
        if self._weights is not None:
            self._table *= self._weights
        return self._table.dot(self._table.T)


def _descend(fit: _Fit, problem: Problem, damping: float, steps: int) -> Array:
    params = _array(problem.p0.values).copy()
    box = problem.bounds and (_array(problem.bounds[0].values), _array(problem.bounds[1].values))
    gram, identity = fit.by_differences(params, params == 0), numpy.eye(len(params))
    if steps and not box and fit.is_low:
        params, gram = _levelled(fit, params, gram)
    loss, curvatures = gram.item(-1), gram.diagonal()[:-1]
    factor, raising, before = 1.0, 2, 0.0
    # A parameter near zero has the size that would matter to the fit.
    spans = (loss / (curvatures + (curvatures == 0))) ** 0.5
    scales = marquardt.first_scales(numpy, params, loss, curvatures)
    for _ in range(steps):
        hessian, gradient = gram[:-1, :-1], gram[-1, :-1]
        scales = numpy.maximum(scales, hessian.diagonal())
        shifts = scales * damping
        shifts = shifts + marquardt.barrier(numpy, box, params, gradient) if box else shifts
        step = numpy.linalg.solve(hessian + identity * shifts, gradient)
        gain = float(step.dot(gradient + shifts * step))
        wanted, trial = gain / marquardt.negligible(loss, fit.noise), params - step
        if not wanted > 1:
            break
        if box or factor >= 1:
            trial = trial if factor < 1 else marquardt.unflipped(numpy, params, trial)
            trial = marquardt.inside(box, params, trial) if box else trial
            step = params - trial
            gain = float(step.dot(2 * gradient - hessian.dot(step)))
        if wanted * wanted < before:  # At this rate, the next gain will be negligible.
            return trial
        new = fit.by_differences(trial, spans)
        if (reached := new.item(-1)) < loss:
            factor = marquardt.retuning((loss - reached) / gain)
            params, gram, loss, raising, before = trial, new, reached, 2, wanted
        else:
            factor, raising, before = raising, 2 * raising, 0.0
        damping *= factor
    return params


def _levelled(fit: _Fit, params: Array, gram: Array) -> tuple[Array, Array]:
    """As `levelling` does. A linear parameter has the same slopes over a long step."""
    tangents = fit.slopes.copy()
    fit.by_differences(params, (abs(params) + (params == 0)) / _STEP)
    is_linear = abs(fit.slopes - tangents).max(1) < _SAME * abs(tangents).max(1)
    hessian = gram[:-1, :-1] * numpy.outer(is_linear, is_linear)
    hessian += numpy.diag(levelling.RIDGE * hessian.diagonal() + ~is_linear)
    trial = params - numpy.linalg.solve(hessian, gram[-1, :-1] * is_linear)
    new = fit.by_differences(trial, trial == 0)
    return (trial, new) if new.item(-1) < gram.item(-1) else (params, gram)


def _judged(fit: _Fit, params: Array, absolute_sigma: bool) -> Outcome | None:
    gram = fit.by_autograd(params)
    hessian, loss, dof = gram[:-1, :-1], gram.item(-1), float(len(fit.y) - len(params))
    root = numpy.linalg.inv(numpy.linalg.cholesky(hessian).T)
    inverse, whitened = root.dot(root.T), gram[-1, :-1].dot(root)
    condition, offset = (inverse.diagonal() * hessian.diagonal()).max(), whitened.dot(whitened)
    if not (dof and math.isfinite(loss) and is_plain_minimum(condition, offset, loss, fit.noise)):
        return None
    found = params, inverse if absolute_sigma else inverse * (loss / dof), loss / 2, True, dof
    return Outcome(*(torch.from_numpy(numpy.asarray(each)) for each in found))


def _array(tensor: Tensor) -> Array:
    return tensor.double().numpy()
