"""A head's line search. The logits are linear in the step, so a trial costs only the loss."""

import math
from typing import NamedTuple

from torch import Tensor

from torch_alas.supervised.heads.objective import HeadObjective, HeadPoint

_ARMIJO = 1e-4  # The usual share of the first-order gain that a step must achieve.
_FLAT_ENOUGH = 0.2  # With more of the derivative left than this, a secant step is worth a trial.
_LONGEST = 4  # A secant step goes at most this many times as far as the last trial.
_SECANTS = 2  # Each costs a loss and its gradient, and a third seldom gains.
# Secants fall short on a classifier's exponential tail. So an undamped step is at least doubled if
# that would gain this share of the loss to first order.
_STEEP = 0.5
_MAX_TRIALS = 30  # They span nine orders of magnitude.


class Searched(NamedTuple):
    """Where a search ended. ``length`` is 0 if it did not move, and ``gain`` is −gᵀd."""

    point: HeadPoint
    length: float = 0.0
    backtracks: int = 0
    gain: float = 0.0


def line_search(
    objective: HeadObjective,
    start: HeadPoint,
    direction: Tensor,
    change: Tensor,
    gain: float,
    is_damped: bool,
) -> Searched:
    """Backtrack to a sufficient decrease, and then refine the length by secants."""
    length = 1.0
    cap = objective.problem.options.max_backtracks
    for backtracks in range(_MAX_TRIALS):
        trial = objective.along(start, direction, change, length)
        if -math.inf < trial.loss < start.loss - _ARMIJO * length * gain:
            break
        excess = trial.loss - start.loss + length * gain
        length *= max(0.1, min(0.5, length * gain / (2 * excess))) if excess > 0 else 0.1
        if length * gain < objective.resolution(start) or backtracks in (cap, _MAX_TRIALS - 1):
            return Searched(start, 0.0, backtracks, gain)
    before = 0.0
    slope = -gain
    # With bounds the logits are not linear in the step, and with a stream a trial costs a pass.
    for _ in range(0 if objective.problem.box or objective.problem.stream else _SECANTS):
        derivative = trial.derivative
        is_steep = not is_damped and -derivative * length > _STEEP * trial.loss > 0
        if not (is_steep or abs(derivative) > _FLAT_ENOUGH * gain):
            break
        curvature = (derivative - slope) / (length - before)
        best = length - derivative / curvature if curvature > 0 else math.inf
        better = min(max(best, 2 * length * is_steep), _LONGEST * length)
        other = objective.along(start, direction, change, better)
        if not (better > 0 and better != length and -math.inf < other.loss < trial.loss):
            break
        trial = other
        before = length
        slope = derivative
        length = better
    return Searched(trial, length, backtracks, gain)
