"""The published backtracking search, on the batch that chose the direction."""

import math

from torch_alas.batch import Batch, Outcome, Trial
from torch_alas.options import Options
from torch_alas.parameters import widen
from torch_alas.published.directions import Direction
from torch_alas.report import StepStatus


def required_decrease(length: float, options: Options) -> float:
    """Cubic in the step's length for Algorithm 1, and quadratic for Algorithm 2."""
    square = length * length  # Unlike **, a product overflows to inf without raising.
    if options.variant == "theory":
        return options.eta / 6 * square * length
    return options.eta / 2 * square


def backtrack(batch: Batch, direction: Direction, options: Options) -> Outcome:
    """Take the first of the step sizes lr·θʲ, j = 0 … max_backtracks, that decreases enough."""
    kind, vector, lowest = direction
    norm = widen(vector).norm().item()
    if not math.isfinite(norm):
        return Outcome(kind, StepStatus.NONFINITE, lowest)
    for backtracks in range(options.max_backtracks + 1):
        step_size = options.lr * options.theta**backtracks
        x = batch.point.x + step_size * vector
        loss = batch.loss_at(x)
        decrease = batch.point.loss - loss
        if 0 < decrease < math.inf and decrease >= required_decrease(step_size * norm, options):
            return Outcome(kind, StepStatus.ACCEPTED, lowest, Trial(x, loss, step_size), backtracks)
    return Outcome(kind, StepStatus.NO_DECREASE, lowest, None, options.max_backtracks)
