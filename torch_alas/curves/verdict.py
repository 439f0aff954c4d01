"""Whether each fit is at a minimum, and its parameters' covariance there."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.curves.fits import Fits
from torch_alas.curves.marquardt import Array, Reached, barrier, negligible
from torch_alas.curves.models import Normal, Orthogonal
from torch_alas.uncertainty.spectrum import OFF_MINIMUM, ROUNDINGS, nonzero

_CONDITION = 1e9  # Of JᵀJ in its best units. Beyond it, the inverse has too few digits.
_SLACK = 100  # A quick fit's last step was damped, so its true gain may be this many times more.
_PRESSED = 1e3  # A parameter is on its bound once that adds this many times its own curvature.
_PROBES = 0.0, 1e-3, 0.5, 2.0, 1e3  # Multiples of a parameter that has no effect where it is.


class Outcome(NamedTuple):
    """``dof`` are the points that are left over beside the free parameters."""

    params: Tensor
    covariance: Tensor
    cost: Tensor
    converged: Tensor
    dof: Tensor


def judge_quickly(fits: Fits, at: Reached, noise: Tensor, absolute_sigma: bool) -> Outcome:
    """From a `Normal` model's matrix. A fit in any doubt counts as not converged."""
    params, gram, loss, _ = at
    is_held = _held(fits, at, noise)
    if is_held is not None:
        params = _on_bounds(fits, at, is_held)
        gram, loss = Normal(fits).at(params)
    hessian = gram[:, :-1, :-1]
    identity = torch.eye(hessian.shape[1], dtype=gram.dtype, device=gram.device)
    if is_held is not None:
        hessian = identity.where(is_held[:, None] | is_held[:, :, None], hessian)
    factor, failure = torch.linalg.cholesky_ex(hessian, upper=True)
    root = torch.linalg.solve_triangular(factor, identity, upper=True)
    root = root if is_held is None else root * ~is_held[:, :, None]
    condition = (root.square().sum(2) * hessian.diagonal(0, 1, 2)).amax(1)
    offset = (gram[:, -1:, :-1] @ root).square_().sum((1, 2))
    converged = (failure == 0) & is_plain_minimum(condition, offset, loss, noise)
    dof = _dof(fits, params, is_held)
    table = fits.robust and fits.repaired(fits.weighted(fits.raw(params)), params)
    return Outcome(
        params, _covariance(fits, table, root, loss, dof, absolute_sigma), loss / 2, converged, dof
    )


def is_plain_minimum(condition: Array, offset: Array, loss: Array, noise: Array) -> Array:
    """``condition`` is that of JᵀJ, and ``offset`` is a Gauss-Newton step's gain."""
    return (condition < _CONDITION) & (offset <= _SLACK * negligible(loss, noise))


def judge(fits: Fits, at: Reached, noise: Tensor, absolute_sigma: bool) -> Outcome:
    """From an `Orthogonal` model's matrix."""
    model, (params, factor, loss, goes_on) = Orthogonal(fits), at
    at = at._replace(matrix=model.gram(factor))
    if (is_held := _held(fits, at, noise)) is not None:
        moved = _on_bounds(fits, at, is_held)
        # A bound may be outside f's domain.
        params = moved.where(model.at(moved)[1].isfinite()[:, None], params)
        factor, loss = model.at(params)
    root, offset, is_unknown = _by_svd(fits, factor.mT, is_held)
    dof, least = _dof(fits, params, is_held), negligible(loss, noise)
    converged = ~goes_on & (offset <= _SLACK * least + OFF_MINIMUM**2 * loss / dof.clamp(min=1))
    is_idle = is_unknown & ~factor[:, :, :-1].any(1)
    converged &= (loss <= least) | ~_is_on_plateau(fits, params, is_idle, noise)
    table = fits.robust and fits.repaired(fits.weighted(fits.raw(params)), params)
    covariance = _covariance(fits, table, root, loss, dof, absolute_sigma)
    covariance.masked_fill_(is_unknown[:, None] | is_unknown[:, :, None], math.nan)
    covariance.diagonal(0, 1, 2).nan_to_num_(math.inf, math.inf)
    return Outcome(params, covariance, loss / 2, converged, dof)


def _held(fits: Fits, at: Reached, noise: Tensor) -> Tensor | None:
    """The parameters that press on a bound, and have nothing more to gain on the way to it."""
    if (box := fits.box) is None:
        return None
    gradient, curvatures = at.matrix[:, :-1, -1], at.matrix.diagonal(0, 1, 2)[:, :-1]
    gains = ((at.params - box.low.where(gradient > 0, box.high)) * gradient).abs()
    is_near = gains <= _SLACK * negligible(at.loss, noise)[:, None]
    is_held = is_near & (barrier(torch, box, at.params, gradient) > _PRESSED * curvatures)
    return is_held if is_held.any() else None


def _on_bounds(fits: Fits, at: Reached, is_held: Tensor) -> Tensor:
    assert fits.box is not None
    return fits.box.low.where(at.matrix[:, :-1, -1] > 0, fits.box.high).where(is_held, at.params)


def _dof(fits: Fits, params: Tensor, is_held: Tensor | None) -> Tensor:
    dof = params.new_full(params.shape[:1], fits.y.shape[1] - params.shape[1])
    dof = dof if fits.is_missing is None else dof - fits.is_missing.sum(1)
    return dof if is_held is None else dof + is_held.sum(1)


def _covariance(
    fits: Fits, table: Any, root: Tensor, loss: Tensor, dof: Tensor, absolute_sigma: bool
) -> Tensor:
    """``root`` is one of (JᵀJ)⁻¹. With no point to spare, the noise is unknown."""
    if fits.robust is not None:
        matrix, factor = _sandwich(fits, table, root), 1 + root.any(2).sum(1) / dof
    elif absolute_sigma:
        return root @ root.mT
    else:
        matrix, factor = root @ root.mT, loss / dof
    return (matrix * factor[:, None, None]).masked_fill_(dof[:, None, None] == 0, math.inf)


def _by_svd(fits: Fits, table: Tensor, is_held: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """A root of (JᵀJ)⁻¹ and a Gauss-Newton step's gain, without the directions that rounding
    hides; and the parameters that have a part in those.
    """
    table, precision = table.nan_to_num(0, 0, 0), torch.finfo(fits.function.dtype).eps
    is_free = torch.ones_like(table[:, :-1, 0], dtype=torch.bool) if is_held is None else ~is_held
    jacobian = table[:, :-1] * is_free[:, :, None]
    scales = nonzero(jacobian.abs().amax(2, keepdim=True))
    left, values, right = torch.linalg.svd(jacobian / scales, full_matrices=False)
    is_lost = values <= ROUNDINGS * precision * values[:, :1]
    root = left * values.reciprocal().masked_fill_(is_lost, 0)[:, None] / scales
    along = (right @ table[:, -1, :, None])[:, :, 0]
    is_unknown = ((left * is_lost[:, None]).norm(dim=2) > math.sqrt(precision)) & is_free
    return root * is_free[:, :, None], (along * ~is_lost).square().sum(1), is_unknown


def _sandwich(fits: Fits, table: Tensor, root: Tensor) -> Tensor:
    """A⁻¹BA⁻¹, where A is the loss's curvature and B its gradient's spread, in ``root``'s basis."""
    assert fits.robust is not None
    residuals, whitened = table[:, -1:], root.mT @ table[:, :-1]
    _, slope, curvature = fits.robust((residuals / fits.f_scale).square_())
    bread = (whitened * curvature) @ whitened.mT + (~root.any(1)).to(root.dtype).diag_embed()
    half = root @ torch.linalg.solve_ex(bread, whitened * (slope * residuals)).result
    return half @ half.mT


def _is_on_plateau(fits: Fits, params: Tensor, is_idle: Tensor, noise: Tensor) -> Tensor:
    """Whether a parameter has no effect here but has elsewhere, as in a far peak."""
    found = torch.zeros_like(is_idle[:, 0])
    if is_idle.any():
        here, box = fits.function.values(fits.x, params).detach(), fits.box
        for factor in _PROBES:
            for column in is_idle.any(0).nonzero()[:, 0].tolist():
                moved = params.clone()
                moved[:, column] *= factor
                there = fits.function.values(fits.x, box.clip(moved) if box else moved).detach()
                change = fits.whitened(widen(there - here)[:, None])[:, 0].norm(dim=1)
                found |= is_idle[:, column] & (change > noise)
    return found
