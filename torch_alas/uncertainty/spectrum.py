"""An information matrix in scaled coordinates, and the covariance that follows from it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

ROUNDINGS = 20  # Derivatives are good to about this many roundings.
OFF_MINIMUM = 0.1  # Standard errors from the minimum, beyond which it is worth a warning.
_SURE = 3  # Standard deviations of that distance, beyond its mean.


class Spectrum(NamedTuple):
    """The information matrix is diag(``scales``) V diag(``values``) Vᵀ diag(``scales``).

    Attributes:
        is_lost: The values that rounding hides, or that are negative.
        offset: The distance to the minimum, squared, in that matrix's metric.
        variance: What its inverse is multiplied by.
        reach: The largest ``offset`` at which the result is still near the minimum's.
    """

    scales: Tensor
    vectors: Tensor
    values: Tensor
    is_lost: Tensor
    offset: float
    variance: float
    precision: float
    reach: float

    @property
    def is_unknown(self) -> Tensor:
        """The parameters that have a part in a lost direction."""
        return self.vectors[:, self.is_lost].norm(dim=1) > math.sqrt(self.precision)

    def is_off_minimum(self, x: Tensor) -> bool:
        # At an exact fit, what is left of the residuals is the parameters' own rounding.
        size = (self.scales * x).norm().item()
        rounding = self.values.max().item() * (ROUNDINGS * self.precision * size) ** 2
        return self.offset > max(OFF_MINIMUM**2 * self.variance, rounding)

    def inverse(self) -> Tensor:
        """With infinite variances, and NaN covariances, for the unknown parameters."""
        half = self.vectors[:, ~self.is_lost] * self.values[~self.is_lost].rsqrt()
        half, is_unknown = half * math.sqrt(self.variance) / self.scales[:, None], self.is_unknown
        matrix = (half @ half.T).masked_fill(is_unknown | is_unknown[:, None], math.nan)
        return matrix.masked_fill(torch.diag(is_unknown), math.inf)


def confidence_region(size: int) -> float:
    """The squared distance, in standard errors, that ``size`` true parameters hardly exceed."""
    return (math.sqrt(size) + _SURE) ** 2


def nonzero(scales: Tensor) -> Tensor:
    return torch.where(scales > 0, scales, 1.0)


def require_finite(*tensors: Tensor) -> None:
    if not all(each.isfinite().all() for each in tensors):
        raise ValueError(
            "The closure or its derivatives are not finite at these parameters. Check the data for "
            "NaN, and the model for log, sqrt or division at zero."
        )
