"""A chunk of fits: their data, and their residuals' linear model at any parameters."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.box import Box
from torch_alas.core.devices import widen
from torch_alas.curves.function import Function
from torch_alas.curves.losses import Robust

# An outlier has no curvature, or a negative one, so a step gives it this share of its weight ρ′.
_LEAST_CURVATURE = 0.2


class Fits(NamedTuple):
    """All but ``x`` is in float64.

    Attributes:
        is_missing: The points to leave out, if there are any.
        weights: 1 / sigma; or for correlated errors, a matrix that whitens them.
    """

    function: Function
    robust: Robust | None
    f_scale: float
    x: Tensor
    y: Tensor
    is_missing: Tensor | None
    weights: Tensor | None
    low: Tensor | None
    high: Tensor | None

    @property
    def box(self) -> Box | None:
        return None if self.low is None or self.high is None else Box(self.low, self.high)

    def only(self, places: Tensor) -> "Fits":
        own = (t if t is None or len(t) == 1 else t[places.to(t.device)] for t in self[3:])
        return Fits(*self[:3], *own)  # type: ignore[arg-type]

    def raw(self, params: Tensor, space: Tensor | None = None) -> Tensor:
        """For each fit, a row for each parameter's derivatives, and then one of f's values.

        It may be written in an earlier one's ``space``, since new memory is slow to touch.
        """
        values, columns = self.function.linearised(self.x, params)
        shape = len(columns) + 1, *values.shape
        out = None if space is None else space.view(-1)[: math.prod(shape)].view(shape)
        return torch.stack([*columns, values], out=out).transpose(0, 1)

    def rounding(self) -> Tensor:
        """For each fit, the norm of its residuals' rounding errors."""
        sizes = torch.linalg.vector_norm(self.whitened(self.y[:, None].clone()), dim=(1, 2))
        return sizes.mul_(self.function.rounding)

    def weighted(self, raw: Tensor) -> Tensor:
        """From `raw` to the residuals' derivatives and the residuals, in place."""
        table = widen(raw)
        table[:, -1].sub_(self.y)
        return self.whitened(table)

    def whitened(self, table: Tensor) -> Tensor:
        if self.is_missing is not None:
            table.masked_fill_(self.is_missing[:, None], 0)
        if self.weights is None:
            return table
        return (
            table.mul_(self.weights[:, None]) if self.weights.dim() == 2 else table @ self.weights
        )

    def repaired(self, table: Tensor, params: Tensor) -> Tensor:
        """With differences for the derivatives that autograd makes NaN, as of (x / k)ⁿ at x = 0."""
        is_broken = ~table[:, :-1].sum((1, 2)).isfinite() & table[:, -1].sum(1).isfinite()
        if len(places := is_broken.nonzero()[:, 0]):
            fits, params, found = self.only(places), params[places], table[places]
            slopes = fits.whitened(self.function.differences(fits.x, params, fits.high))
            found[:, :-1] = found[:, :-1].where(found[:, :-1].isfinite(), slopes)
            table[places] = found
        return table

    def squares(self, table: Tensor) -> tuple[Tensor, Tensor | None]:
        """The ``table`` of a sum of squares with the loss's gradient; and twice any robust loss."""
        if self.robust is None:
            return table, None
        rho, slope, curvature = self.robust((table[:, -1] / self.f_scale).square_())
        curvature = torch.maximum(curvature, _LEAST_CURVATURE * slope).clamp_(min=1e-300)
        table = table * curvature.sqrt()[:, None]
        table[:, -1].mul_(slope / curvature)
        return table, rho.sum(1) * self.f_scale**2
