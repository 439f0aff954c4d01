"""An information matrix in scaled coordinates, and the covariance that follows from it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

ROUNDINGS = 20  # Derivatives are good to about this many roundings.
BLOCK = 1024  # One QR takes so many rows, and its error is up to about as many roundings.
OFF_MINIMUM = 0.1  # Standard errors from the minimum, beyond which it is worth a warning.
_SURE = 3  # Standard deviations of that distance, beyond its mean.


class Factored(NamedTuple):
    """One or many information matrices, as S V diag(``values``) Vᵀ S with S = diag(``scales``).

    Attributes:
        is_lost: The values that rounding hides, or that are negative.
        offset: The distance to the minimum, squared, in that matrix's metric.
    """

    scales: Tensor
    vectors: Tensor
    values: Tensor
    is_lost: Tensor
    offset: Tensor
    precision: float

    @staticmethod
    def of(columns: Tensor, residuals: Tensor, rows: int, precision: float) -> "Factored":
        """Factor JᵀJ, from the triangle of [J r], for a Jacobian with so many ``rows``."""
        sizes = nonzero(columns.abs().amax(-2))  # A norm could overflow.
        scales = sizes * nonzero((columns / sizes[..., None, :]).norm(dim=-2))
        left, singular, right = torch.linalg.svd(
            columns / scales[..., None, :], full_matrices=False
        )
        rounding = max(ROUNDINGS * precision, min(rows, BLOCK) * torch.finfo(singular.dtype).eps)
        is_lost = singular <= rounding * singular[..., :1]
        along = (residuals[..., None, :] @ left)[..., 0, :]
        offset = along.masked_fill(is_lost, 0).square().sum(-1)
        return Factored(scales, right.mT, singular.square(), is_lost, offset, precision)

    @property
    def rank(self) -> Tensor:
        return (~self.is_lost).sum(-1)

    @property
    def is_unknown(self) -> Tensor:
        """Mark the parameters that have a part in a lost direction."""
        return (self.vectors * self.is_lost[..., None, :]).norm(dim=-1) > math.sqrt(self.precision)

    @property
    def root(self) -> Tensor:
        """Give a square root of the inverse, without the lost directions."""
        roots = self.values.rsqrt().masked_fill(self.is_lost, 0)
        return self.vectors * roots[..., None, :] / self.scales[..., None]


class Spectrum(NamedTuple):
    """One problem's information.

    Attributes:
        variance: What its inverse is multiplied by.
        reach: The largest offset at which the result is still near the minimum's.
    """

    factored: Factored
    variance: float
    reach: float

    def is_off_minimum(self, x: Tensor) -> bool:
        # At an exact fit, what is left of the residuals is the parameters' own rounding.
        scales, _, values, _, offset, precision = self.factored
        rounding = values.max().item() * (ROUNDINGS * precision * (scales * x).norm().item()) ** 2
        return offset.item() > max(OFF_MINIMUM**2 * self.variance, rounding)

    def inverse(self) -> Tensor:
        root = self.factored.root * math.sqrt(self.variance)
        return with_unknown(root @ root.T, self.factored.is_unknown)


def with_unknown(covariance: Tensor, is_unknown: Tensor) -> Tensor:
    """Give the unknown parameters infinite variances, and NaN covariances."""
    covariance = covariance.masked_fill(is_unknown[..., None] | is_unknown[..., None, :], math.nan)
    return covariance.masked_fill(is_unknown.diag_embed(), math.inf)


def confidence_region(size: int) -> float:
    """Give the squared distance, in standard errors, that ``size`` parameters hardly exceed."""
    return (math.sqrt(size) + _SURE) ** 2


def nonzero(scales: Tensor) -> Tensor:
    return torch.where(scales > 0, scales, 1.0)


def require_finite(*tensors: Tensor) -> None:
    if not all(each.isfinite().all() for each in tensors):
        raise ValueError(
            "The closure or its derivatives are not finite at these parameters. Check the data for "
            "NaN, and the model for log, sqrt or division at zero."
        )
