"""Poisson's likelihood, and SciPy's robust losses.

Each of the latter maps z = (r / f_scale)² to ρ, ρ′, and the curvature ρ′ + 2zρ″.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Robust = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
POISSON = "poisson"
NONCONVEX = "cauchy", "arctan"
# Below this mean count, an empty point's loss is a parabola, which keeps the mean from 0.
_FLOOR = 1e-8


def poisson(means: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give each point's deviance, its weight in Fisher's scoring, and its residual under that."""
    floored = means.clamp(min=_FLOOR)
    is_empty = counts == 0
    excess = (means - counts) / counts
    # This form keeps its digits at large counts, but not where the mean is far below them.
    logarithm = torch.where(excess > -0.5, excess.log1p(), (means / counts).log())
    empty = torch.where(means < _FLOOR, means.square() / _FLOOR + _FLOOR, 2 * means)
    deviance = torch.where(is_empty, empty, 2 * counts * (excess - logarithm))
    residuals = (means - counts) / floored.where(is_empty, means) * floored.sqrt()
    return deviance, floored.rsqrt(), residuals


def _huber(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    root = z.sqrt()
    is_inside = z <= 1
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
    POISSON: None,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
    "arctan": _arctan,
}
