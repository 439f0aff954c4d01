"""A better start, with the parameters fitted in which f is linear, as heights and offsets.

While a curve is far too low, its other parameters have so little effect that a step sends them far
away: a peak's centre out of the data, or a rate across its pole.
"""

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.curves.fits import Fits
from torch_alas.curves.marquardt import Iterate, Step

# A curve that starts with over this share of y's sum of squares gains nothing by the extra steps.
_LOW = 0.1
_SAME = 1e-6  # Slopes that differ by less are equal, as differences have only so many digits.
_RIDGE = 1e-9  # The problem is linear, so only dependent parameters need any damping.


def is_low(fits: Fits, start: Tensor) -> Tensor:
    """Mark the starts to begin with their linear parameters. Outliers or a bound could mislead."""
    if fits.robust or fits.box:
        return torch.zeros_like(start[:, 0], dtype=torch.bool)
    is_shared = len(fits.x) == 1 and not start.stride(0)
    values = widen(fits.function.values(fits.x, start[:1] if is_shared else start).detach())
    own, size = (torch.linalg.vector_norm(fits.whitened(each), dim=1) for each in (values, fits.y))
    return own.square() < _LOW * size.square()


def with_linear_fitted(
    descent: Step, fits: Fits, start: Tensor, y_size: Tensor, is_wanted: Tensor
) -> Tensor:
    """Fit the linear parameters alone, where that ``is_wanted``."""
    places = is_wanted.nonzero()[:1, 0]
    if not len(places):
        return start
    is_held = ~_is_linear(fits.only(places), start[places])
    at = Iterate.start(fits, start, y_size, _RIDGE, is_held)
    return start.where(is_held, descent(fits, at._replace(goes_on=is_wanted)).params.T)


def _is_linear(fit: Fits, params: Tensor) -> Tensor:
    """Mark those parameters. One fit may speak for all, as a mistake only gives another start."""
    slopes = fit.linearised(params, repairs=False)[1]
    same = []
    for place, move in enumerate(params.where(params != 0, 1).diag_embed().unbind(1)):
        moved = fit.box.clip(params + move) if fit.box else params + move
        change = fit.linearised(moved, repairs=False)[1][place] - slopes[place]
        same.append(change.abs().max() <= _SAME * slopes[place].abs().max())
    return torch.stack(same).to(params.device)
