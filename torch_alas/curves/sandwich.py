"""The covariance under a robust loss: A⁻¹BA⁻¹, with its curvature A and its gradient's spread B."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torch_alas.curves.fits import Fits
from torch_alas.curves.losses import NONCONVEX

_MEDIAN = 0.6745  # A normal residual's median size is so many standard deviations.
# Between these ratios of the noise to f_scale, the expected curvature replaces the observed one.
_SHARP = 0.5
_BLUNT = 1.5
# A point with this leverage has a small residual whatever its noise, so it takes the mean
# spread. With its own, intervals from 20 points cover as little as 88%.
_LEVERAGE = 0.25
_NODES = 64  # The quadrature has so many.
_REACH = 4  # It ends at so many standard deviations, beyond which lies under 1e-4 of the mass.
_SMOOTH = 2.5  # With an f_scale of this many times the noise, a nonconvex loss has one minimum.
_REWEIGHTINGS = 4  # They reach that minimum to a small share of a standard error.


class _Linearised(NamedTuple):
    """The fits' residuals in units of the loss's scale, and their Jacobian in a root's basis."""

    fits: Fits
    residuals: Tensor
    jacobian: Tensor
    is_used: Tensor
    dof: Tensor

    def weights(self) -> tuple[Tensor, Tensor]:
        """Give each point's ρ′, and its curvature."""
        assert self.fits.robust is not None
        _, slope, curvature = self.fits.robust(self.residuals.square())
        is_missing = self.fits.is_missing
        return slope if is_missing is None else slope.masked_fill(is_missing, 0), curvature

    def solved(self, weights: Tensor, factors: Tensor) -> Tensor:
        """Give (Jᵀ diag(``weights``) J)⁻¹ Jᵀ diag(``factors``)."""
        jacobian = self.jacobian
        unused = (~self.is_used).to(jacobian).diag_embed()
        matrix = (jacobian * weights[:, None]) @ jacobian.mT + unused
        return torch.linalg.solve_ex(matrix, jacobian * factors[:, None]).result

    def noise(self) -> Tensor:
        """Estimate its size by a median, without the residuals that may have been fitted to 0."""
        sizes = self.residuals.abs()
        if self.fits.is_missing is not None:
            sizes = sizes.masked_fill(self.fits.is_missing, math.nan)
        middle = self.is_used.sum(1) + (self.dof - 1).clamp(min=0) / 2
        middle = middle.long().clamp(max=sizes.shape[1] - 1)
        return sizes.sort(1)[0].gather(1, middle[:, None]) / _MEDIAN


def sandwich_root(fits: Fits, params: Tensor, root: Tensor, dof: Tensor) -> Tensor:
    """Give the covariance's root, from any ``root`` that spans the directions which count."""
    values, columns = fits.linearised(params, repairs=False)
    if not math.isfinite(sum(each.sum() for each in columns)):
        values, columns = fits.linearised(params, repairs=True)
    residuals = fits.whitened(values - fits.y) / fits.f_scale
    model = _Linearised(fits, residuals, root.mT @ torch.stack(columns, 1), root.any(1), dof)
    half = _half_among_minima(model) if fits.loss in NONCONVEX else _half(model)
    half = functional.pad(half.nan_to_num(0, 0, 0), (0, half.shape[1]))  # So R is square.
    return root @ torch.linalg.qr(half.mT, "r").R.mT * fits.f_scale


def _half(model: _Linearised) -> Tensor:
    """Give A⁻¹ times a root of B.

    Where the noise is above ``f_scale``, few residuals have any curvature, and the fit has drawn
    those towards itself. So their mean curvature is then taken from Stein's identity instead.
    """
    slope, curvature = model.weights()
    noise = model.noise()
    share = ((noise - _SHARP) / (_BLUNT - _SHARP)).clamp(0, 1)
    curvature = curvature.lerp(_expected_curvature(model.fits, noise), share)

    leverages = (model.jacobian * model.solved(slope, slope)).sum(1).clamp(max=_LEVERAGE)
    squares = (slope * model.residuals).square()
    mean_square = squares.sum(1, keepdim=True) / model.dof[:, None]
    mean_slope = slope.sum(1, keepdim=True) / (model.dof + model.is_used.sum(1))[:, None]
    own = (1 - share) * (1 - leverages / _LEVERAGE)
    squares = (mean_square * slope / mean_slope).lerp(squares / (1 - leverages), own)
    return model.solved(curvature, squares.sqrt())


def _half_among_minima(model: _Linearised) -> Tensor:
    """Do as `_half` does, for a loss that has many minima once the noise is above ``f_scale``.

    The fit is compared with that of a scale which is wide enough to leave one minimum. That one is
    nearly efficient, so its error is independent of their difference, and the two squares add up.
    """
    offset = torch.zeros_like(model.jacobian[:, :, :1])
    for _ in range(_REWEIGHTINGS):
        scale = (_SMOOTH * model.noise()).clamp(min=1)
        slope, _ = model._replace(residuals=model.residuals / scale).weights()
        step = model.solved(slope, slope) @ model.residuals[:, :, None]
        model = model._replace(residuals=model.residuals - (step.mT @ model.jacobian)[:, 0])
        offset += step
    half = _half(model._replace(residuals=model.residuals / scale))
    return torch.cat([half * scale[:, :, None], offset], 2)


def _expected_curvature(fits: Fits, noise: Tensor) -> Tensor:
    """Give the loss's mean curvature on normal residuals of the size ``noise``."""
    assert fits.robust is not None
    nodes = (torch.arange(_NODES, device=noise.device).to(noise) + 0.5) * (_REACH / _NODES)
    density = (-nodes.square() / 2).exp()
    slope = fits.robust((nodes * noise).square())[1]
    return (slope * nodes.square() * density).sum(1, keepdim=True) / density.sum()
