"""The covariance under a robust loss: A⁻¹BA⁻¹, with its curvature A and its gradient's spread B."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torch_alas.curves.fits import Fits

_MEDIAN = 0.6745  # Of a normal residual's size, in standard deviations.
# Between these ratios of the noise to f_scale, the expected curvature replaces the observed one.
_SHARP = 0.5
_BLUNT = 1.5
# A point with this leverage has a small residual whatever its noise, so it takes the mean
# spread. With its own, intervals from 20 points cover as little as 88%.
_LEVERAGE = 0.25
_NODES = 64  # The quadrature has so many.
_REACH = 4  # It ends at so many standard deviations, beyond which lies under 1e-4 of the mass.


def sandwich_root(fits: Fits, params: Tensor, root: Tensor, dof: Tensor) -> Tensor:
    """Give the covariance's root, from any ``root`` that spans the directions which count.

    Where the noise is above ``f_scale``, few residuals have any curvature, and the fit has drawn
    those towards itself. So their mean curvature is then taken from Stein's identity instead.
    """
    assert fits.robust is not None
    values, columns = fits.linearised(params, repairs=False)
    if not math.isfinite(sum(each.sum() for each in columns)):
        values, columns = fits.linearised(params, repairs=True)
    residuals = fits.whitened(values - fits.y) / fits.f_scale
    _, slope, curvature = fits.robust(residuals.square())
    slope = slope if fits.is_missing is None else slope.masked_fill(fits.is_missing, 0)
    is_used = root.any(1)
    jacobian = root.mT @ torch.stack(columns, 1)
    unused = (~is_used).to(root).diag_embed()

    def solved(weights: Tensor, factors: Tensor) -> Tensor:
        matrix = (jacobian * weights[:, None]) @ jacobian.mT + unused
        return torch.linalg.solve_ex(matrix, jacobian * factors[:, None]).result

    spread = _noise(fits, residuals, is_used.sum(1), dof)
    share = ((spread - _SHARP) / (_BLUNT - _SHARP)).clamp(0, 1)
    curvature = curvature.lerp(_expected_curvature(fits, spread), share)

    leverages = (jacobian * solved(slope, slope)).sum(1).clamp(max=_LEVERAGE)
    squares = (slope * residuals).square()
    mean_square = squares.sum(1, keepdim=True) / dof[:, None]
    mean_slope = slope.sum(1, keepdim=True) / (dof + is_used.sum(1))[:, None]
    own = (1 - share) * (1 - leverages / _LEVERAGE)
    squares = (mean_square * slope / mean_slope).lerp(squares / (1 - leverages), own)

    half = solved(curvature, squares.sqrt()).nan_to_num(0, 0, 0)
    half = torch.linalg.qr(functional.pad(half, (0, half.shape[1])).mT, "r").R.mT
    return root @ half * fits.f_scale


def _noise(fits: Fits, residuals: Tensor, free: Tensor, dof: Tensor) -> Tensor:
    """Estimate its size by a median, without as many residuals as may have been fitted to zero."""
    sizes = residuals.abs()
    sizes = sizes if fits.is_missing is None else sizes.masked_fill(fits.is_missing, math.nan)
    middle = (free + (dof - 1).clamp(min=0) / 2).long().clamp(max=sizes.shape[1] - 1)
    return sizes.sort(1)[0].gather(1, middle[:, None]) / _MEDIAN


def _expected_curvature(fits: Fits, spread: Tensor) -> Tensor:
    """Give the loss's mean curvature on normal residuals of that ``spread``."""
    assert fits.robust is not None
    nodes = (torch.arange(_NODES, device=spread.device).to(spread) + 0.5) * (_REACH / _NODES)
    density = (-nodes.square() / 2).exp()
    slope = fits.robust((nodes * spread).square())[1]
    return (slope * nodes.square() * density).sum(1, keepdim=True) / density.sum()
