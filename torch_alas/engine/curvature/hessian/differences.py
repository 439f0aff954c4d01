"""Curvature from differences of the gradient, for points where autograd's is not finite."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_alas.engine.objective.evaluation import Objective, Point

_LEAST_SCALE = 1e-2  # What a parameter at or near zero is taken to measure.


def difference_product(objective: Objective, point: Point) -> Callable[[Tensor], Tensor]:
    """Multiply by central differences, or by one-sided ones at the edge of the loss's domain."""

    def multiply(vector: Tensor) -> Tensor:
        norm = vector.norm().clamp(min=torch.finfo(vector.dtype).tiny)
        unit = vector / norm
        width = point.precision ** (1 / 3) * (point.x * unit).norm().clamp(min=_LEAST_SCALE)
        ahead, behind = (
            (objective.gradient_at(point.x + side * unit) - point.gradient) / side * norm
            for side in (width, -width)
        )
        has_ahead = ahead.sum().isfinite()
        has_behind = behind.sum().isfinite()
        return (torch.where(has_ahead, ahead, behind) + torch.where(has_behind, behind, ahead)) / 2

    return multiply
