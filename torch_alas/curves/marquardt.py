"""Levenberg-Marquardt on many fits at once, each with its own damping and its own stop.

The damping is in units of each parameter's largest curvature so far, as in Moré, "The
Levenberg-Marquardt algorithm: implementation and theory". So no units matter. Bounds add the
curvature of Coleman and Li, "An interior trust region approach for nonlinear minimization subject
to bounds", which keeps a fit off a bound where its other parameters would lose their effect.

The rules that take an `Array` serve `lone` too, with NumPy as their ``xp``.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.curves.models import Normal, Orthogonal

Array = Any
_TOLERANCE = 1e-12  # A fit ends once a step would gain under this share of its loss.
_INSIDE = 0.995  # Of the way to a bound, which is the furthest that a step goes.
_HELD, _TINY = 1e300, 1e-300  # The curvature that holds a parameter still, and that of an idle one.
_MOST_RELAXED = 0.1  # A step that the model foretold exactly multiplies the damping by this.
# A long first step can cross a pole, or lose a peak. So a parameter's first scale is at least this
# many times the loss over its own square. For one that starts near 0, its curvature caps that.
_RELATIVE, _MOST_RELATIVE = 10, 100
_BOLDER = 1e-4  # What the damping is multiplied by after a step too short for its gain to show.
_SHORT_OF_ZERO = 0.3  # What is left of a parameter that may not change its sign yet.
_LEAST_DAMPING = 1e-32  # It is then below the rounding of a QR factor.


class Rule(NamedTuple):
    """The first damping, and its units.

    Attributes:
        is_thorough: A fit does not end while its damping may be what hides a gain.
        is_relative: The damping is on each parameter's change over its first value.
    """

    damping: float
    is_thorough: bool = False
    is_relative: bool = False


class Reached(NamedTuple):
    """Where the fits are. ``goes_on`` marks those that have not ended by themselves."""

    params: Tensor
    matrix: Tensor
    loss: Tensor
    goes_on: Tensor


def negligible(loss: Array, noise: Array) -> Array:
    """The gain that is too small to want or to see. ``noise`` is the residuals' rounding."""
    return _TOLERANCE * loss + noise * (loss**0.5 + noise)


def barrier(xp: Any, box: tuple[Array, Array], params: Array, gradient: Array) -> Array:
    """The gradient over the distance to the bound that it points to."""
    low, high = box
    distances = abs(params - xp.where(gradient > 0, low, high))
    return xp.where(low == high, _HELD, (abs(gradient) / (distances + _TINY)).clip(None, _HELD))


def inside(box: tuple[Array, Array], params: Array, trial: Array) -> Array:
    return trial.clip(*(params + _INSIDE * (end - params) for end in box))


def unflipped(xp: Any, params: Array, trial: Array) -> Array:
    """The ``trial``, but with no change of sign. It is for a model that has not just proved good.

    Rates, widths and half-saturation constants have a pole beyond zero, and false minima past it.
    """
    return xp.where(trial * params < 0, _SHORT_OF_ZERO * params, trial)


def first_scales(xp: Any, params: Array, loss: Array, curvatures: Array | None) -> Array:
    """The damping's first units. Without ``curvatures``, they are relative to the parameters."""
    scales = xp.where(params == 0, 0, loss / (params**2 + _TINY)) + _TINY
    if curvatures is None:
        return scales
    return xp.minimum(_RELATIVE * scales, _MOST_RELATIVE * curvatures) + _TINY


def retuning(ratio: Array) -> Array:
    """What a step that gained this ``ratio`` of its forecast multiplies the damping by.

    This is Nielsen's rule, from "Damping parameter in Marquardt's method".
    """
    factor = 1 - (2 * ratio - 1) ** 3
    is_number = isinstance(factor, float)
    return min(max(factor, _MOST_RELAXED), 2) if is_number else factor.clip(_MOST_RELAXED, 2)


def descend(
    model: Normal | Orthogonal, params: Tensor, noise: Tensor, rule: Rule, steps: int
) -> Reached:
    matrix, loss = model.at(params)
    found: Reached | None = None
    damping, raising = torch.full_like(loss, rule.damping), torch.full_like(loss, 2)
    places, factor = torch.arange(len(loss), device=loss.device), raising
    curvatures = None if rule.is_relative else model.gram(matrix).diagonal(0, 1, 2)[:, :-1]
    scales = first_scales(torch, params, loss[:, None], curvatures)
    for number in range(steps + 1):
        gram, box = model.gram(matrix), model.box
        hessian, gradient = gram[:, :-1, :-1], gram[:, :-1, -1]
        scales = scales if rule.is_relative else torch.maximum(scales, hessian.diagonal(0, 1, 2))
        shifts = scales * damping[:, None]
        shifts = shifts if box is None else shifts + barrier(torch, box, params, gradient)
        step = model.solved(matrix, shifts)
        gain, least = (step * (gradient + shifts * step)).sum(1), negligible(loss, noise)
        goes_on = is_real = gain > least
        if rule.is_thorough:  # A fit whose last step was taken may have too much damping.
            goes_on = is_real | (gain <= least) & (raising == 2) & (damping > _LEAST_DAMPING)
        trial = full = params - step
        trial = trial.where(factor[:, None] < 1, unflipped(torch, params, trial))
        trial = trial if box is None else inside(box, params, trial)
        step = params - trial
        cut = (step * (2 * gradient - (hessian @ step[:, :, None])[:, :, 0])).sum(1)
        gain = gain.where((trial == full).all(1), cut)  # A full step's own form has more digits.
        if number == steps or not goes_on.all():
            here = Reached(params, matrix, loss, goes_on)
            for whole, part in zip(found or (), here, strict=False):
                whole[places] = part
            if number == steps or not goes_on.any():
                break
            found = found or Reached(params.clone(), matrix.clone(), loss.clone(), goes_on)
            kept = goes_on.nonzero()[:, 0]
            model, params, trial, matrix = model.only(kept), params[kept], trial[kept], matrix[kept]
            loss, noise, gain, is_real = loss[kept], noise[kept], gain[kept], is_real[kept]
            damping, raising = damping[kept], raising[kept]
            scales, places = scales[kept], places[kept]
        new_matrix, new_loss = model.at(trial)
        is_better = new_loss < loss
        factor = retuning((loss - new_loss) / gain).where(is_better, raising)
        raising = torch.where(is_better, 2, 2 * raising)
        if rule.is_thorough:
            factor, raising = (
                torch.where(is_real, factor, _BOLDER),
                torch.where(is_real, raising, 2),
            )
        damping, loss = damping * factor, torch.where(is_better, new_loss, loss)
        params = torch.where(is_better[:, None], trial, params)
        matrix = torch.where(is_better[:, None, None], new_matrix, matrix)
    return found or here
