"""The Hessian with each parameter measured against its own curvature, so that units drop out."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen
from torch_alas.core.noise import random_vector
from torch_alas.engine.curvature.hessian.dense import DenseCurvature
from torch_alas.engine.curvature.hessian.krylov import KrylovCurvature
from torch_alas.engine.curvature.interface import require_finite
from torch_alas.engine.objective.evaluation import Point

_ROUNDS = 8  # Each halves the logarithm of a row's error, so these settle a factor of 1e100.
_PROBES = 2  # One random product is too often near zero in some row.
_VECTORS = 60  # A matrix-free Newton step has as many vectors as the subspace model's largest.


class Equilibrated(NamedTuple):
    """S H S, whose rows have a size of about 1, and the diagonal S in float64."""

    curvature: DenseCurvature | KrylovCurvature
    scales: Tensor
    is_flat: Tensor  # The rows that are zero.

    def newton_step(self, point: Point) -> Tensor:
        """Give −|H|⁻¹g. Eigenvalues that are lost in rounding count as that rounding."""
        gradient = widen(point.gradient) * self.scales
        basis = None
        if isinstance(self.curvature, DenseCurvature):
            matrix = self.curvature.matrix
        else:
            start = narrow(gradient / gradient.abs().max(), point.x)
            matrix, basis = self.curvature.subspace(start, _VECTORS, None)
            gradient = widen(basis) @ gradient
        values, vectors = torch.linalg.eigh(matrix)
        values = values.abs() + 4 * point.precision * values.abs().max().clamp(min=1)
        step = -vectors @ (gradient @ vectors / values)
        return self.scales * (step if basis is None else step @ widen(basis))


def equilibrated(
    curvature: DenseCurvature | KrylovCurvature, point: Point, diagonal: Tensor | None = None
) -> Equilibrated:
    """Give Ruiz's scaling of the Hessian, to which a ``diagonal`` may be added first.

    A parameter with no curvature at all is measured by the change that would use up the loss.
    """
    if isinstance(curvature, KrylovCurvature) and len(point.x) <= _VECTORS:
        curvature = curvature.dense()
    gradient = widen(point.gradient).abs()
    diagonal = torch.zeros_like(gradient) if diagonal is None else diagonal
    flat = torch.where(gradient > 0, (abs(point.loss) or 1.0) ** 0.5 / gradient, 0.0)
    if isinstance(curvature, KrylovCurvature):
        return _by_products(curvature, point.x, diagonal, flat)
    require_finite(curvature.matrix.sum().item())
    matrix = curvature.matrix + torch.diag(diagonal)
    scales = _divided(torch.ones_like(flat), matrix.diagonal().abs())
    for _ in range(_ROUNDS):  # These change nothing if the matrix is semidefinite.
        sizes = (matrix * scales * scales[:, None]).abs().amax(1)
        scales = _divided(scales, sizes)
    matrix = matrix * scales * scales[:, None]
    scaled = DenseCurvature(matrix, curvature.method, curvature.agree)
    return Equilibrated(scaled, torch.where(sizes > 0, scales, flat), sizes == 0)


def _by_products(
    curvature: KrylovCurvature, x: Tensor, diagonal: Tensor, flat: Tensor
) -> Equilibrated:
    """Random products estimate the rows' norms."""
    scales = torch.where(widen(x) != 0, widen(x).abs(), 1.0)

    def multiply(vector: Tensor) -> Tensor:
        vector = scales * widen(vector)
        size = vector.abs().max().clamp(min=1e-300)  # The product must not overflow in float32.
        product = size * widen(curvature.multiply(narrow(vector / size, x)))
        return scales * (product + diagonal * vector)

    for turn in range(_ROUNDS):
        probes = [random_vector(x, _PROBES * turn + each) for each in range(_PROBES)]
        sizes = torch.stack([multiply(probe) for probe in probes]).square().mean(0).sqrt()
        scales = _divided(scales, sizes)
    scaled = KrylovCurvature(lambda v: narrow(multiply(v), x), x, 0, curvature.agree)
    return Equilibrated(scaled, torch.where(sizes > 0, scales, flat), sizes == 0)


def _divided(scales: Tensor, sizes: Tensor) -> Tensor:
    return torch.where(sizes > 0, scales / sizes.sqrt(), scales)
