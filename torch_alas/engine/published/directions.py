"""The published choice of direction. Step numbers are those of the paper's algorithm boxes."""

from math import sqrt
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.engine.curvature.interface import Curvature, require_finite
from torch_alas.report import StepKind

# Two ways to find one product differ by far less than this share of a threshold leaves.
_SURELY = 0.99


class Direction(NamedTuple):
    """A direction of the published algorithms, and its kind."""

    kind: StepKind
    vector: Tensor
    min_eigenvalue: float | None = None


def theory_direction(gradient: Tensor, norm: float, hessian: Curvature, eps: float) -> Direction:
    """Take Steps 2 to 5 of Algorithm 1. ``norm`` is the gradient's."""
    return _eigenvalue_direction(gradient, norm, hessian, eps, negative=-sqrt(eps))


def practical_direction(gradient: Tensor, norm: float, hessian: Curvature, eps: float) -> Direction:
    """Take Steps 2 to 8 of Algorithm 2. ``norm`` is the gradient's."""
    if norm > 0:  # R is undefined at a zero gradient.
        unit = gradient / norm
        rayleigh = _rayleigh(hessian, unit)  # Step 2
        require_finite(rayleigh)
        if rayleigh < -sqrt(norm):  # Step 3
            return Direction(StepKind.GRADIENT_CURVATURE, rayleigh * unit)
        if rayleigh < sqrt(norm) and norm >= eps:  # Step 4
            return Direction(StepKind.GRADIENT, -sqrt(norm) * unit)
    return _eigenvalue_direction(gradient, norm, hessian, eps, negative=-sqrt(norm))


def sure_gradient_direction(
    gradient: Tensor, norm: float, hessian: Curvature, eps: float
) -> Direction | None:
    """Step 4's direction, if Algorithm 2 takes it however ``hessian``'s product is rounded."""
    if not norm >= eps or not norm:
        return None
    unit = gradient / norm
    is_sure = abs(_rayleigh(hessian, unit)) < _SURELY * sqrt(norm)
    return Direction(StepKind.GRADIENT, -sqrt(norm) * unit) if is_sure else None


def _rayleigh(hessian: Curvature, unit: Tensor) -> float:
    return hessian.agree(unit.dot(hessian.multiply(unit))).item()


def _eigenvalue_direction(
    gradient: Tensor, norm: float, hessian: Curvature, eps: float, negative: float
) -> Direction:
    """Take Steps 2 to 5 of Algorithm 1, which are 5 to 8 of Algorithm 2 but for the threshold."""
    lowest = hessian.min_eigenvalue()
    if lowest >= -sqrt(eps) and norm == 0:
        return Direction(StepKind.ZERO, torch.zeros_like(gradient), lowest)
    if lowest < negative:
        return negative_curvature_direction(gradient, hessian)
    if lowest > sqrt(norm):
        return Direction(StepKind.NEWTON, hessian.solve(-gradient, 0.0), lowest)
    shift = sqrt(norm) + sqrt(eps)
    return Direction(StepKind.REGULARIZED_NEWTON, hessian.solve(-gradient, shift), lowest)


def negative_curvature_direction(gradient: Tensor, hessian: Curvature) -> Direction:
    """Give the v with Hv = λv, ‖v‖ = −λ and vᵀg ≤ 0, for the smallest eigenvalue λ."""
    lowest = hessian.min_eigenvalue()
    unit = hessian.min_eigenvector()
    # Where vᵀg = 0 both signs qualify. Fix one, so that all Hessian methods take the same step.
    unit = torch.where(unit.max() + unit.min() < 0, -unit, unit)
    unit = torch.where(unit.dot(gradient) > 0, -unit, unit)
    return Direction(StepKind.NEGATIVE_CURVATURE, -lowest * unit, lowest)
