"""The loss on points that are never trained on, and what it says about the solution."""

import math
from typing import NamedTuple

from torch import Tensor

from torch_alas.core.records import saved
from torch_alas.data.equations import Problem
from torch_alas.training.interface import Monitor
from torch_alas.training.weights import Best, Score, Trained, Weights

HELD_OUT_POINTS = 1000  # They stay the same, so that two steps' losses differ by no sampling noise.
_PROGRESS = 0.7  # The loss is still falling if it has reached this share of an earlier best.
_STEPS = 50  # It has this many steps to do so, which outlast a wave equation's plateau.
_SHARE = 0.3  # Or it has this share of the run, since progress slows as that goes on.
_FAR_FROM_ZERO = 1e-4  # Of the first loss. The error is then about 1% or more.
_LAST_CHECKS = 16  # Further sets of points, which find a thin layer that the held-out ones miss.
_STUCK = (
    "ALAS's solve is stuck: on points that it has not trained on, the loss has stopped falling at "
    "{share:.1g} of its first value. {first} If the inputs are far from 1 in size, divide that "
    "layer's weights by each input's root mean square. Otherwise the equations and the conditions "
    "may conflict, the measurements may be noisy, or the net may be too small."
)
# A saturated net can jump to a trivial solution in a region that is too thin for any sample.
# Its loss then looks solved, so the warning above, which quotes that loss, would mislead.
_CONSTANT_NET = (
    "ALAS's solve is stuck on a net that is constant over most of the domain, and may jump between "
    "the points. The net's first layer started saturated: divide that layer's weights by each "
    "input's root mean square."
)


@saved
class HeldOutState(NamedTuple):
    """The points, their first loss, and the loss and the step of the last real progress."""

    points: Tensor
    first: float
    best: Best
    mark: float
    mark_step: int = 0
    steps: int = 0

    @property
    def has_levelled_off(self) -> bool:
        return self.steps - self.mark_step >= max(_STEPS, _SHARE * self.steps)


class HeldOutPoints(Monitor):
    """It keeps the best weights, of which the starting ones are a candidate."""

    def __init__(self, problem: Problem, trained: Trained, may_end: bool) -> None:
        self._problem, self._trained, self._may_end = problem, trained, may_end

    def start(self) -> HeldOutState:
        points = self._problem.draw(HELD_OUT_POINTS)
        loss = self._problem.value(points)
        return HeldOutState(points, loss, self._trained.better(Best(), Score(loss), 0), loss)

    def after_step(self, state: HeldOutState, rows: int) -> tuple[HeldOutState, Score]:
        loss, steps = self._problem.value(state.points), state.steps + 1
        state = state._replace(
            best=self._trained.better(state.best, Score(loss), steps), steps=steps
        )
        is_progress = loss < _PROGRESS * state.mark
        return state._replace(mark=loss, mark_step=steps) if is_progress else state, Score(loss)

    def has_ended(self, state: HeldOutState) -> bool:
        return self._may_end and state.has_levelled_off

    def best(self, state: HeldOutState) -> Weights | None:
        return state.best.weights

    def doubt(self, state: HeldOutState, is_saturated: bool) -> str | None:
        """Why a run whose loss has levelled off may not have found the solution."""
        if not state.has_levelled_off:
            return None
        problem = self._problem
        losses = (problem.value(problem.draw(HELD_OUT_POINTS)) for _ in range(_LAST_CHECKS))
        loss = max(
            state.best.score.loss if state.best.score else math.inf, sum(losses) / _LAST_CHECKS
        )
        if not loss <= _FAR_FROM_ZERO * state.first:
            first = f"The net's first layer {'started' if is_saturated else 'may be'} saturated."
            return _STUCK.format(share=loss / (state.first or math.nan), first=first)
        if not is_saturated:
            return None
        # Where the net is flat, most points have the very same loss.
        counts = problem.by_point(state.points).unique(return_counts=True)[1]
        return _CONSTANT_NET if counts.max() > HELD_OUT_POINTS / 2 else None
