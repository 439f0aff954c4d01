"""A better start, with the parameters fitted in which f is linear, as heights and offsets.

While a curve is far too low, its other parameters have so little effect that a step sends them far
away: a peak's centre out of the data, or a rate across its pole.
"""

import math

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.curves.fits import Fits
from torch_alas.curves.marquardt import Rule, descend
from torch_alas.curves.models import Normal

LOW = 0.1  # Of y's sum of squares. A curve that starts with more gains nothing by the extra steps.
RIDGE = 1e-9  # The problem is linear, so only dependent parameters need any damping.


def is_low(fits: Fits, start: Tensor) -> Tensor:
    """Whether to level each start at once. Outliers or a bound could mislead that."""
    if fits.robust or fits.box:
        return torch.zeros_like(start[:, 0], dtype=torch.bool)
    is_shared = len(fits.x) == 1 and not start.stride(0)
    params = (start[:1] if is_shared else start).clone().requires_grad_()  # So that NumPy refuses.
    values = widen(fits.function.values(fits.x, params).detach()).expand_as(fits.y)
    own, size = (fits.whitened(t[:, None].clone()).square_().sum((1, 2)) for t in (values, fits.y))
    return own < LOW * size


def levelled(fits: Fits, start: Tensor, is_wanted: Tensor, steps: int) -> Tensor:
    if not len(places := is_wanted.nonzero()[:, 0]):
        return start
    some, params = fits.only(places), start[places]
    is_held = ~_is_linear(fits.only(places[:1]), params[:1])
    low, high = some.box or (-math.inf, math.inf)
    held = some._replace(low=params.where(is_held, low), high=params.where(is_held, high))
    reached = descend(Normal(held), params, some.rounding(), Rule(RIDGE), steps)
    return start.index_put((places,), reached.params)


def _is_linear(fit: Fits, params: Tensor) -> Tensor:
    """One fit may speak for all, since a wrong answer only gives another start."""
    slopes, same = fit.raw(params)[0], []
    for i, move in enumerate(params.where(params != 0, 1).diag_embed().unbind(1)):
        moved = fit.box.clip(params + move) if fit.box else params + move
        same.append((fit.raw(moved)[0, i] == slopes[i]).all())
    return torch.stack(same).to(params.device)
