"""The loss on points that are never trained on, and what it says about the solution."""

import math

from torch import Tensor

from torch_alas.data.equations import Problem
from torch_alas.training.weights import BestWeights

HELD_OUT_POINTS = 1000  # They stay the same, so that two steps' losses differ by no sampling noise.
_PROGRESS = 0.7  # The loss is still falling if it has reached this share of an earlier best.
_STEPS = 50  # It has this many steps to do so, which outlast a wave equation's plateau.
_SHARE = 0.3  # Or it has this share of the run, since progress slows as that goes on.
_FAR_FROM_ZERO = 1e-4  # Of the first loss. The error is then about 1% or more.
_LAST_CHECKS = 16  # Further sets of points, which find a thin layer that the held-out ones miss.


class HeldOutPoints:
    """A `HeldOut`. The starting weights count as a candidate."""

    def __init__(self, problem: Problem, best: BestWeights, may_end: bool) -> None:
        self._problem, self.best, self._may_end = problem, best, may_end
        self._points = problem.draw(HELD_OUT_POINTS)
        self._first = self._mark = self._loss(self._points)
        self._steps = self._mark_step = 0
        best.offer(self._first)

    @property
    def has_ended(self) -> bool:
        return self._may_end and self.has_levelled_off

    @property
    def has_levelled_off(self) -> bool:
        return self._steps - self._mark_step >= max(_STEPS, _SHARE * self._steps)

    def after_step(self, rows: int, is_last: bool) -> float:
        loss, self._steps = self._loss(self._points), self._steps + 1
        self.best.offer(loss)
        if loss < _PROGRESS * self._mark:
            self._mark, self._mark_step = loss, self._steps
        return loss

    def remaining(self) -> float | None:
        """The share of the first loss that is left on many new points, if it is far from zero."""
        losses = (self._loss(self._problem.draw(HELD_OUT_POINTS)) for _ in range(_LAST_CHECKS))
        loss = max(self.best.loss, sum(losses) / _LAST_CHECKS)
        return None if loss <= _FAR_FROM_ZERO * self._first else loss / (self._first or math.nan)

    def is_constant(self) -> bool:
        """Whether most points have the very same loss, as they do where the net is flat."""
        counts = self._problem.by_point(self._points).unique(return_counts=True)[1]
        return bool(counts.max() > HELD_OUT_POINTS / 2)

    def _loss(self, points: Tensor) -> float:
        return (self._problem.by_point(points).mean() + self._problem.of_conditions()).item()
