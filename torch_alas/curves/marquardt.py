"""Levenberg-Marquardt on many fits at once, each with its own damping and its own stop.

The damping is in units of each parameter's largest curvature so far, as in Moré, "The
Levenberg-Marquardt algorithm: implementation and theory". So no units matter. Bounds add the
curvature of Coleman and Li, "An interior trust region approach for nonlinear minimization subject
to bounds", which keeps a fit off a bound where its other parameters would lose their effect.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.curves.fits import Fits
from torch_alas.curves.models import Normal, Orthogonal, diagonal

_TOLERANCE = 1e-12  # It leaves about six digits, as SciPy's users expect.
_INSIDE = 0.995  # Of the way to a bound, which is the furthest that a step goes.
# An idle parameter gets this curvature, whose inverse holds a parameter still.
_TINY = {torch.float64: 1e-300, torch.float32: 1e-30}
_MOST_RELAXED = 0.01  # A step that the model foretold exactly multiplies the damping by this.
# A long first step can cross a pole, or lose a peak. So a parameter's first scale is at least this
# many times the loss over its own square. For one that starts near 0, its curvature caps that.
_RELATIVE = 10
_MOST_RELATIVE = 100
_BOLDER = 1e-4  # What the damping is multiplied by after a step too short for its gain to show.
_SHORT_OF_ZERO = 0.3  # What is left of a parameter that may not change its sign yet.
_LEAST_DAMPING = 1e-32  # It is then below the rounding of a QR factor.
_KEPT = 0.75  # The fits that have ended are dropped once the others are no more than this share.


class Rule(NamedTuple):
    """The first damping, and its units.

    Attributes:
        is_thorough: A fit does not end while its damping may be what hides a gain.
        is_relative: The damping is on each parameter's change over its first value.
        tolerance: A fit ends once a step would gain under this share of its loss.
    """

    damping: float
    is_thorough: bool = False
    is_relative: bool = False
    tolerance: float = _TOLERANCE


QUICK = Rule(0.1)


class Iterate(NamedTuple):
    """The state of many fits, which are on each tensor's last axis.

    Attributes:
        matrix, loss: The model at the ``params``, and twice the loss.
        trial, gain: The next point to try, and what the model expects of it.
        raising: What a failure would multiply the damping by. It is 0 before the start is tried.
        scales: The damping's units.
        noise: The norm of the residuals' rounding errors.
        goes_on, is_real: A fit has not ended by itself; its gain is large enough to see.
    """

    params: Tensor
    matrix: Tensor
    loss: Tensor
    trial: Tensor
    gain: Tensor
    damping: Tensor
    raising: Tensor
    scales: Tensor
    noise: Tensor
    goes_on: Tensor
    is_real: Tensor

    @staticmethod
    def start(
        fits: Fits, params: Tensor, y_size: Tensor, damping: float, is_held: Tensor | None = None
    ) -> "Iterate":
        """The ``params`` have a row for each fit. Those that ``is_held`` marks will not move."""
        size = params.shape[1] + 1
        params = params.T.to(fits.y.dtype).contiguous()
        noise = (y_size * fits.function.rounding).to(params.dtype)
        scales = torch.zeros_like(params)
        held = 1 / _TINY[params.dtype]
        return Iterate(
            params=params,
            matrix=noise.new_zeros(size, size, len(noise)),
            loss=torch.zeros_like(noise),
            trial=params.clone(),
            gain=torch.ones_like(noise),
            damping=torch.full_like(noise, damping),
            raising=torch.zeros_like(noise),
            scales=scales if is_held is None else scales.masked_fill_(is_held[:, None], held),
            noise=noise,
            goes_on=torch.ones_like(noise, dtype=torch.bool),
            is_real=torch.ones_like(noise, dtype=torch.bool),
        )


Step = Callable[[Fits, Iterate], Iterate]


def negligible(loss: Tensor, noise: Tensor, tolerance: float = _TOLERANCE) -> Tensor:
    """Give the gain that is too small to want or to see. ``noise`` is the residuals' rounding."""
    return tolerance * loss + noise * (loss.sqrt() + noise)


def barrier(low: Tensor, high: Tensor, params: Tensor, gradient: Tensor) -> Tensor:
    """Give the gradient over the distance to the bound that it points to."""
    distances = (params - torch.where(gradient > 0, low, high)).abs()
    tiny = _TINY[params.dtype]
    return torch.where(
        low == high, 1 / tiny, (gradient.abs() / (distances + tiny)).clamp(max=1 / tiny)
    )


def step(model: Normal | Orthogonal, at: Iterate, rule: Rule) -> Iterate:
    """Judge each fit's trial, and propose its next. Nothing here branches on a value."""
    matrix, loss = model.at(at.trial)
    is_first = at.raising == 0
    is_better = at.goes_on & (loss < at.loss)
    # This is Nielsen's rule, from "Damping parameter in Marquardt's method".
    relaxed = (1 - (2 * (at.loss - loss) / at.gain - 1) ** 3).clamp(_MOST_RELAXED, 2)
    factor = relaxed.where(is_better, at.raising)
    raising = torch.where(is_better, 2, 2 * at.raising)
    if rule.is_thorough:
        factor = factor.where(at.is_real, _BOLDER)
        raising = raising.where(at.is_real, 2)
    factor = factor.where(at.goes_on & ~is_first, 1)
    is_taken = is_better | is_first
    moved = at._replace(
        params=at.trial.where(is_taken, at.params),
        matrix=matrix.where(is_taken, at.matrix),
        loss=loss.where(is_taken, at.loss),
        damping=at.damping * factor,
        raising=raising.clamp(min=2),
    )
    return _with_trial(model, moved, rule, is_first, is_trusted=factor < 1)


def descend(step: Step, fits: Fits, at: Iterate, steps: int) -> Iterate:
    """Take up to so many ``steps`` from the start, on fewer fits as they end."""
    found: Iterate | None = None
    places = torch.arange(len(at.loss), device=at.loss.device)
    for number in range(steps + 1):
        at = step(fits, at)
        count = 0 if number == steps else int(at.goes_on.sum())
        if count <= _KEPT * len(places):
            for whole, part in zip(found or (), at, strict=False):
                whole[..., places] = part
            found = found or (Iterate(*map(torch.clone, at)) if count else at)
            if not count:
                break
            kept = at.goes_on.nonzero()[:, 0]
            fits = fits.only(kept)
            places = places[kept]
            at = Iterate(*(each.index_select(-1, kept) for each in at))
    assert found is not None
    return found


def _with_trial(
    model: Normal | Orthogonal, at: Iterate, rule: Rule, is_first: Tensor, is_trusted: Tensor
) -> Iterate:
    gram = model.gram(at.matrix)
    params = at.params
    box = model.fits.box
    hessian = gram[:-1, :-1]
    gradient = gram[:-1, -1]
    curvatures = diagonal(gram)[:-1]
    tiny = _TINY[params.dtype]
    first = torch.where(params == 0, 0, at.loss / (params.square() + tiny)) + tiny
    if not rule.is_relative:
        first = torch.minimum(_RELATIVE * first, _MOST_RELATIVE * curvatures) + tiny
    scales = torch.maximum(at.scales, first.where(is_first, 0))
    scales = scales if rule.is_relative else torch.maximum(scales, curvatures)
    shifts = scales * at.damping
    if box is not None:
        shifts = shifts + barrier(box.low.T, box.high.T, params, gradient)
    whole = model.solved(at.matrix, shifts)
    gain = (whole * (gradient + shifts * whole)).sum(0)
    least = negligible(at.loss, at.noise, rule.tolerance)
    goes_on = is_real = gain > least
    if rule.is_thorough:  # A fit whose last step was taken may have too much damping.
        goes_on = is_real | (gain <= least) & (at.raising == 2) & (at.damping > _LEAST_DAMPING)
    # Rates, widths and half-saturation constants have a pole beyond zero, and false minima past it.
    # So a parameter changes its sign only after a step that went as the model foretold.
    full = params - whole
    trial = full.where(is_trusted | ~(full * params < 0), _SHORT_OF_ZERO * params)
    if box is not None:
        trial = trial.clamp(*(params + _INSIDE * (end.T - params) for end in box))
    taken = params - trial
    cut = (taken * (2 * gradient - (hessian * taken).sum(1))).sum(0)
    gain = gain.where((trial != full).sum(0) == 0, cut)  # A full step's own form has more digits.
    return at._replace(
        trial=trial, gain=gain, scales=scales, goes_on=goes_on & at.goes_on, is_real=is_real
    )
