"""Whether a search that rounding has ended is at an optimum, or only at the limit of precision."""

import math

import torch
from torch import Tensor

from torch_alas.adaptive import secant
from torch_alas.adaptive.memory import Memory
from torch_alas.batch import Batch
from torch_alas.curvature.dense import DenseCurvature
from torch_alas.curvature.krylov import KrylovCurvature
from torch_alas.parameters import widen

_VECTORS = 30
_FAR = 1e-3  # The share of the loss that must be left to gain, for a point to be far from optimal,
_CLEAR_OF_ROUNDING = 10  # and how many times its rounding error.


def has_settled(batch: Batch, eps: float, memory: Memory) -> bool:
    """Rounding can hide the last decreases before ‖g‖ reaches ε, above all in float32.

    A gradient that is small only beside the largest seen proves nothing, since one badly scaled
    feature makes that huge. Then the Hessian must show that little is left to gain.
    """
    point = batch.point
    if batch.hessian == secant.NAME:
        return secant.has_settled(memory)
    if point.grad_norm < math.sqrt(eps):
        return True
    if not point.grad_norm < math.sqrt(eps) * memory.peak_grad_norm:
        return False
    hessian, gradient = _without_units(batch)
    values, vectors = torch.linalg.eigh(hessian)
    values = values.abs() + 4 * point.precision * values.abs().max()
    (left,) = batch.read(((gradient @ vectors).square() / (2 * values)).sum())
    return left <= _FAR * abs(point.loss) or left <= _CLEAR_OF_ROUNDING * batch.rounding_error()


def _without_units(batch: Batch) -> tuple[Tensor, Tensor]:
    """The Hessian and the gradient, scaled so that no parameter's rounding drowns another's."""
    point, curvature = batch.point, batch.curvature(own=True)
    if isinstance(curvature, DenseCurvature):
        diagonal = curvature.matrix.diagonal().abs()
        scales = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)
        return curvature.matrix * torch.outer(scales, scales), widen(point.gradient) * scales
    sizes = point.x.abs() + torch.finfo(point.x.dtype).tiny ** 0.25
    scaled = KrylovCurvature(lambda v: sizes * curvature.multiply(sizes * v), sizes, 0, batch.agree)
    hessian, basis = scaled.subspace(sizes * point.gradient, _VECTORS, None)
    return hessian, widen(basis @ (sizes * point.gradient))
