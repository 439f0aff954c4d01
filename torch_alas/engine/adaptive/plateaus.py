"""Points that the gradient and the Hessian take for a minimum, though they are none.

A saturated activation hides the loss's slope from both. A bound hides negative curvature, if the
gradient presses a coordinate against it only weakly.
"""

import math
from collections import deque

import torch
from torch import Tensor

from torch_alas.core import advice
from torch_alas.engine.adaptive.models.interface import Setting
from torch_alas.engine.adaptive.stationarity import UNREACHABLE, Stationarity
from torch_alas.engine.batch.outcome import Outcome, Trial
from torch_alas.engine.curvature.saturation import find_saturation
from torch_alas.report import StepKind, StepStatus

# Parameters shrink by 2 to these powers, which reach from a slight overshoot to zero. A Newton
# step on a plateau's tiny curvature can leave them at any size.
_HALVINGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, math.inf)
_MOST_SETS = 16  # Of coordinates that may leave their bounds. Trying all would be exponential.


def look_again(setting: Setting, outcome: Outcome) -> Outcome:
    """After an ``outcome`` that has not moved, give a step to a lower loss, or else the verdict."""
    batch = setting.batch
    if batch.active_set is not None and (escape := _leave_bounds(setting)):
        return escape
    is_upstream, blocker = batch.measure(find_saturation)
    if is_upstream is not None:
        is_upstream = batch.parameters.without_hooks(is_upstream)
        is_idle = Stationarity(setting).idle()
        if escape := _shrink(setting, is_upstream) or _shrink(setting, is_upstream & is_idle):
            return escape
    if blocker is None:
        return outcome
    batch.warn("plateau", advice.PLATEAU.format(name=blocker))
    return outcome._replace(status=StepStatus.NO_DECREASE)


def _shrink(setting: Setting, is_shrunk: Tensor) -> Outcome | None:
    """Scale some parameters down together, which brings their activation's input towards zero."""
    batch = setting.batch
    point = setting.batch.point
    is_shrunk = batch.agree(is_shrunk.to(point.x)) > 0
    if not batch.read(is_shrunk.sum())[0]:
        return None
    best = None
    least = point.loss - math.sqrt(point.precision) * abs(point.loss)
    for number, halvings in enumerate(_HALVINGS):
        x = batch.trial_point(torch.where(is_shrunk, point.x * 0.5**halvings, point.x))
        loss = batch.loss_at(x)
        if -math.inf < loss < least:
            trial = Trial(x, loss, 1 - 0.5**halvings)
            least = loss - UNREACHABLE * abs(loss)
            best = Outcome(StepKind.GRADIENT, StepStatus.ACCEPTED, None, trial, number)
    return best


def _leave_bounds(setting: Setting) -> Outcome | None:
    """Give a step along negative curvature that points into the box.

    The lowest eigenvector may point out of it in some coordinates, whichever its sign. Those are
    then held, and the eigenvector of the others is tried.
    """
    batch = setting.batch
    x = setting.batch.point.x
    assert batch.active_set is not None
    is_held = ~batch.active_set.is_free
    batch.hold(torch.zeros_like(is_held))
    (low, high), is_free = batch.active_set
    if batch.read((is_free & (is_held | (x == low) | (x == high))).sum())[0]:
        pending = deque([is_held & Stationarity(setting).is_steep()])
        for _ in range(_MOST_SETS):
            if not pending:
                break
            is_held = batch.agree(pending.popleft().to(x)) > 0
            batch.hold(is_held)
            exact = Stationarity(setting)
            if (step := exact.down_the_saddle()) is None:
                continue
            if escape := exact.leave_saddle():
                return escape
            for blocked in (batch.active_set.blocked(x, sign * step.to(x)) for sign in (1, -1)):
                pending += [is_held | blocked] if batch.read(blocked.sum())[0] else []
    batch.hold_at_bounds()
    return None
