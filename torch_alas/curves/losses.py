"""SciPy's robust losses. Each maps z = (r / f_scale)² to ρ, ρ′, and the curvature ρ′ + 2zρ″."""

from collections.abc import Callable

import torch
from torch import Tensor

Robust = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


def _huber(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    root, is_inside = z.sqrt(), z <= 1
    return z.where(is_inside, 2 * root - 1), root.clamp(min=1).reciprocal(), is_inside.to(z.dtype)


def _soft_l1(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    root = (1 + z).sqrt()
    return 2 * z / (root + 1), 1 / root, root**-3


def _cauchy(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    slope = 1 / (1 + z)
    return torch.log1p(z), slope, (1 - z) * slope.square()


def _arctan(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    slope = 1 / (1 + z.square())
    return z.atan(), slope, slope * (4 * slope - 3)


LOSSES: dict[str, Robust | None] = {
    "linear": None,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
    "arctan": _arctan,
}
