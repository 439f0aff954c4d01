"""The published backtracking search, on the batch that chose the direction."""

import math
from itertools import count

from torch_alas.core.devices import widen
from torch_alas.core.options import Options
from torch_alas.engine.batch.outcome import Outcome, Trial
from torch_alas.engine.batch.sampled import Batch
from torch_alas.engine.published.directions import Direction
from torch_alas.report import StepKind, StepStatus

_CURVING_DOWN = (StepKind.NEGATIVE_CURVATURE, StepKind.GRADIENT_CURVATURE)
_HIDDEN_AT_ZERO = 1e-32  # A loss of 0 hides nothing, so give up at this share of the first gain.


def required_decrease(length: float, options: Options) -> float:
    """Give the decrease, which is cubic in the length for Algorithm 1, and quadratic for 2."""
    square = length * length  # Unlike **, a product overflows to inf without raising.
    if options.variant == "theory":
        return options.eta / 6 * square * length
    return options.eta / 2 * square


def backtrack(batch: Batch, direction: Direction, options: Options) -> Outcome:
    """Take the first of the step sizes lr·θʲ that decreases enough.

    The algorithm boxes have no cap. Without ``max_backtracks``, only rounding ends the search.
    """
    kind, vector, lowest = direction
    point = batch.point
    vector = batch.agree(vector)
    wide = widen(vector)
    norm, derivative = batch.read(wide.norm(), wide.dot(widen(point.gradient)))
    if not math.isfinite(norm):
        return Outcome(kind, StepStatus.NONFINITE, lowest)
    concavity = norm * norm * norm if kind in _CURVING_DOWN else 0.0  # −dᵀHd

    def gain(step_size: float) -> float:
        return step_size * (abs(derivative) + step_size * concavity / 2)

    hidden = point.precision * abs(point.loss) / 2 or _HIDDEN_AT_ZERO * gain(options.lr)
    for backtracks in count():
        step_size = options.lr * options.theta**backtracks
        x = point.x + step_size * vector
        loss = batch.loss_at(x)
        decrease = point.loss - loss
        if 0 < decrease < math.inf and decrease >= required_decrease(step_size * norm, options):
            return Outcome(kind, StepStatus.ACCEPTED, lowest, Trial(x, loss, step_size), backtracks)
        if options.max_backtracks is None:
            if not gain(step_size) > hidden or (
                decrease == 0 and batch.read((x == point.x).all())[0]
            ):
                break
        elif backtracks == options.max_backtracks:
            break
    return Outcome(kind, StepStatus.NO_DECREASE, lowest, None, backtracks)
