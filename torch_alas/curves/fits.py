"""A chunk of fits: their data, and their residuals' linear model at any parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.box import Box
from torch_alas.curves.function import Function
from torch_alas.curves.losses import LOSSES, POISSON, Robust, poisson

# An outlier has no curvature, or a negative one, so a step gives it this share of its weight ρ′.
_LEAST_CURVATURE = 0.2


class Fits(NamedTuple):
    """The data of a chunk of fits.

    All but ``x`` is in float64, unless a compiled step is given less. Each tensor's first axis is
    the fits', or has one entry.

    Attributes:
        is_missing: The points to leave out, if there are any.
        weights: 1 / sigma; or for correlated errors, a matrix that whitens them.
    """

    function: Function
    loss: str
    f_scale: float
    x: Tensor
    y: Tensor
    is_missing: Tensor | None
    weights: Tensor | None
    low: Tensor | None
    high: Tensor | None

    @property
    def robust(self) -> Robust | None:
        return LOSSES[self.loss]

    @property
    def box(self) -> Box | None:
        return None if self.low is None or self.high is None else Box(self.low, self.high)

    def only(self, places: Tensor) -> "Fits":
        own = (t if t is None or len(t) == 1 else t[places.to(t.device)] for t in self[3:])
        return Fits(*self[:3], *own)  # type: ignore[arg-type]

    def size(self) -> Tensor:
        """Give the norm of each fit's y, in the units of its residuals."""
        if self.loss == POISSON:
            return self.whitened(self.y).sum(1).sqrt()
        return torch.linalg.vector_norm(self.whitened(self.y), dim=1)

    def whitened(self, values: Tensor) -> Tensor:
        """Weigh a row of ``values`` for each fit, and zero the missing points."""
        if self.is_missing is not None:
            values = torch.where(self.is_missing, 0, values)
        if self.weights is None:
            return values
        return values * self.weights if self.weights.dim() == 2 else values @ self.weights[0]

    def linearised(self, params: Tensor, repairs: bool) -> tuple[Tensor, list[Tensor]]:
        """Give f's values, and its whitened derivatives. It ``repairs`` those that are NaN."""
        find = self.function.repaired if repairs else self.function.linearised
        values, columns = find(self.x, params, self.box)
        values, *columns = (each.to(self.y.device).to(self.y.dtype) for each in (values, *columns))
        return values, list(map(self.whitened, columns))

    def squares(self, params: Tensor, repairs: bool) -> tuple[Sequence[Tensor], Tensor | None]:
        """Give J's columns and then r, for a sum of squares with the loss's gradient.

        Twice the loss comes too, unless it is that sum.
        """
        values, columns = self.linearised(params, repairs)
        if self.loss == POISSON:
            deviance, weights, residuals = map(self.whitened, poisson(values, self.y))
            return [*(each * weights for each in columns), residuals], deviance.sum(1)
        residuals = self.whitened(values - self.y)
        if self.robust is None:
            return [*columns, residuals], None
        rho, slope, curvature = self.robust((residuals / self.f_scale).square())
        weights = (
            torch.maximum(curvature, _LEAST_CURVATURE * slope)
            .clamp(min=torch.finfo(slope.dtype).tiny)
            .sqrt()
        )
        rows = [*(each * weights for each in columns), residuals * slope / weights]
        return rows, rho.sum(1) * self.f_scale**2
