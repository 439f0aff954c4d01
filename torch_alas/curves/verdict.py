"""Whether each fit is at a minimum, and its parameters' covariance there."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.curves.fits import Fits
from torch_alas.curves.losses import POISSON
from torch_alas.curves.marquardt import Iterate, Rule, barrier, negligible
from torch_alas.curves.models import Normal, Orthogonal, diagonal, solved
from torch_alas.curves.sandwich import sandwich_root
from torch_alas.curves.uncertainty.spectrum import OFF_MINIMUM, Factored, with_unknown

# Beyond this condition number of JᵀJ, in its best units, the inverse has too few digits.
_CONDITION = 1e9
_SLACK = 100  # A quick fit's last step was damped, so its true gain may be this many times more.
_PRESSED = 1e3  # A parameter is on its bound once that adds this many times its own curvature.
_PROBES = 0.0, 1e-3, 0.5, 2.0, 1e3  # Multiples of a parameter that has no effect where it is.


class Estimates(NamedTuple):
    """What is known of each fit once it has ended.

    ``dof`` are the points that are left over beside the free parameters.
    """

    params: Tensor
    covariance: Tensor
    cost: Tensor
    converged: Tensor
    dof: Tensor


def judge_quickly(fits: Fits, at: Iterate, absolute_sigma: bool, rule: Rule) -> Estimates:
    """Judge from a `Normal` model's matrix. A fit in any doubt counts as not converged."""
    params = at.params
    gram = at.matrix
    loss = at.loss
    identity = torch.eye(len(params), dtype=gram.dtype, device=gram.device)[:, :, None]
    is_held = _held(fits, at, gram, rule)
    dof = _points(fits, loss) - len(params)
    if is_held is not None:
        params = _on_bounds(fits, params, gram, is_held)
        places = is_held.any(0).nonzero()[:, 0]
        gram[..., places], loss[places] = Normal(fits.only(places)).at(params[:, places])
        is_fixed = is_held | is_held[:, None]
        gram[:-1, :-1] = identity.where(is_fixed, gram[:-1, :-1])
        dof = dof + is_held.sum(0)
    hessian = gram[:-1, :-1]
    gradient = gram[:-1, -1]
    inverse = solved(hessian, identity.expand_as(hessian))
    conditions = diagonal(inverse) * diagonal(hessian)  # None is below 1, unless by rounding.
    if is_held is not None:
        inverse = inverse.masked_fill(is_fixed, 0)
    last_step = (inverse * gradient).sum(1)
    offset = (last_step * gradient).sum(0)
    converged = (conditions.amax(0) < _CONDITION) & (conditions.amin(0) > 1 / 2)
    slack = torch.where(at.goes_on, 1, _SLACK)  # A fit that was cut short gets none.
    converged &= offset <= slack * negligible(loss, at.noise, rule.tolerance)
    if fits.box is not None:  # A step across a bound leaves it open whether that holds.
        ends = params - last_step
        converged &= ((ends >= fits.box.low.T) & (ends <= fits.box.high.T)).all(0)
    # So short a step needs no trial.
    params = params - last_step.where(converged, 0)
    loss = loss - offset.where(converged, 0)
    loss = loss.clamp(min=0)
    if fits.robust is None:
        variance = _variance(fits, loss, dof, absolute_sigma)
        covariance = ((inverse + inverse.transpose(0, 1)) * (variance / 2)).movedim(2, 0)
    else:
        is_fixed = inverse.diagonal() == 0
        root = torch.linalg.cholesky_ex(inverse.movedim(2, 0) + is_fixed.diag_embed()).L
        root = sandwich_root(fits, params.T, root * ~is_fixed[:, :, None], dof)
        covariance = root @ root.mT
    converged &= (dof > 0) | _is_known(fits, absolute_sigma)
    return Estimates(params.T, covariance, loss / 2, converged, dof)


def judge(fits: Fits, at: Iterate, absolute_sigma: bool, rule: Rule) -> tuple[Estimates, Tensor]:
    """Judge from an `Orthogonal` model's matrix, and give the covariance's root too."""
    model = Orthogonal(fits)
    params = at.params
    factor = at.matrix
    loss = at.loss
    is_free = torch.ones_like(params, dtype=torch.bool)
    gram = model.gram(factor)
    if (is_held := _held(fits, at, gram, rule)) is not None:
        moved = _on_bounds(fits, params, gram, is_held)
        is_free = ~is_held
        # A bound may be outside f's domain.
        params = moved.where(model.at(moved)[1].isfinite(), params)
        factor, loss = model.at(params)
    params = params.T
    factor = factor.movedim(2, 0).nan_to_num(0, 0, 0)
    is_free = is_free.T
    points = _points(fits, loss)
    least = negligible(loss, at.noise)
    columns = factor[:, :, :-1] * is_free[:, None]
    precision = fits.function.precision
    found = Factored.of(columns, factor[:, :, -1], fits.y.shape[1], precision)
    dof = points - found.rank
    is_unknown = found.is_unknown & is_free
    allowed = _SLACK * least + OFF_MINIMUM**2 * loss / dof.clamp(min=1)
    converged = ~at.goes_on & (found.offset <= allowed)
    is_idle = is_unknown & ~factor[:, :, :-1].any(1)
    converged &= (loss <= least) | ~_is_on_plateau(fits, params, is_idle, at.noise)
    root = found.root * is_free[:, :, None]
    if fits.robust is None:
        root = root * _variance(fits, loss, dof, absolute_sigma).sqrt()[:, None, None]
    else:
        root = sandwich_root(fits, params, root, dof)
    is_unknown |= ((dof <= 0) & (not _is_known(fits, absolute_sigma)))[:, None] & is_free
    root = root.nan_to_num(0, 0, 0)
    dof = dof.where(points >= is_free.sum(1), -1)  # Too few points make no fit.
    return Estimates(
        params, with_unknown(root @ root.mT, is_unknown), loss / 2, converged, dof
    ), root


def _held(fits: Fits, at: Iterate, gram: Tensor, rule: Rule) -> Tensor | None:
    """Mark the parameters that press on a bound, and have nothing more to gain on the way to it."""
    if (box := fits.box) is None:
        return None
    low, high = (end.T for end in box)
    gradient = gram[:-1, -1]
    gains = ((at.params - low.where(gradient > 0, high)) * gradient).abs()
    is_near = gains <= _SLACK * negligible(at.loss, at.noise, rule.tolerance)
    is_pressed = barrier(low, high, at.params, gradient) > _PRESSED * diagonal(gram)[:-1]
    is_held = is_near & is_pressed
    return is_held if is_held.any() else None


def _on_bounds(fits: Fits, params: Tensor, gram: Tensor, is_held: Tensor) -> Tensor:
    assert fits.box is not None
    return fits.box.low.T.where(gram[:-1, -1] > 0, fits.box.high.T).where(is_held, params)


def _points(fits: Fits, like: Tensor) -> Tensor:
    points = torch.full_like(like, fits.y.shape[1])
    return points if fits.is_missing is None else points - fits.is_missing.sum(1)


def _is_known(fits: Fits, absolute_sigma: bool) -> bool:
    """Say whether the noise's size is."""
    return fits.loss == POISSON or (absolute_sigma and fits.robust is None)


def _variance(fits: Fits, loss: Tensor, dof: Tensor, absolute_sigma: bool) -> Tensor:
    return torch.ones_like(loss) if _is_known(fits, absolute_sigma) else loss / dof


def _is_on_plateau(fits: Fits, params: Tensor, is_idle: Tensor, noise: Tensor) -> Tensor:
    """Say whether a parameter has no effect here but has elsewhere, as in a far peak."""
    found = torch.zeros_like(is_idle[:, 0])
    if is_idle.any():
        here = fits.function.values(fits.x, params).detach()
        box = fits.box
        for factor in _PROBES:
            for column in is_idle.any(0).nonzero()[:, 0].tolist():
                moved = params.clone()
                moved[:, column] *= factor
                there = fits.function.values(fits.x, box.clip(moved) if box else moved).detach()
                change = fits.whitened(widen(there - here)).norm(dim=1)
                found |= is_idle[:, column] & (change > noise)
    return found
