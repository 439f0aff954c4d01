"""Noticing a coefficient that runs off to infinity, as for a category whose counts are all zero.

The loss then has an exponential tail, down which the steps go until rounding hides their gain. It
stays level further along the last steps, and rises ever faster behind them. Around a minimiser, it
rises on both sides alike.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

from torch import Tensor

from torch_alas.core.noise import random_vector
from torch_alas.engine.objective.rounding import MARGIN

NO_MINIMISER = (
    "ALAS's fit has stopped because the model separates the training rows, or some of them, as "
    "when a category has only one label or only zero counts. Without a weight decay the loss then "
    "has no minimiser, and further steps would only make some weights larger. Pass "
    'weight_decay="auto", or a number.'
)
KEPT_POINTS = 4  # The last step may only tidy up the other weights, so a few are tried.
# These are multiples of a step, which moves a runaway logit by about 1, or by less.
_REACHES = (2, 4, 8, 16, 32, 64)
_LOPSIDED = 100  # The rise behind, over that ahead and over the loss's rounding.
_STEEPER = 8  # Twice as far behind, a square's rise is 4 times as large, and a kink's twice.


def runs_off(loss_at: Callable[[Tensor], float], path: Sequence[Tensor], precision: float) -> bool:
    """``path`` has the last points of a run that has converged."""
    if len(path) < 2:
        return False
    x = path[-1]
    loss = loss_at(path[-1])
    # At an exact fit, the loss is all rounding, which moving the weights a little shows.
    nudged = loss_at(x + x * random_vector(x, seed=0) * (MARGIN * precision))
    rounding = max(precision * abs(loss), abs(nudged - loss))
    level = precision**0.5 * abs(loss)
    for start, end in pairwise(path):
        nearer = math.inf
        for reach in _REACHES:
            ahead = loss_at(x + reach * (end - start)) - loss
            if not ahead <= level:
                break
            behind = loss_at(x - reach * (end - start)) - loss
            if behind > max(_LOPSIDED * max(ahead, rounding), _STEEPER * nearer):
                return True
            nearer = behind
    return False
