"""`solve`'s steps, on points that follow the residuals and grow in number with the net's needs."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.adaptive.models.gauss_newton import GaussNewtonState
from torch_alas.core.messages import Warner
from torch_alas.core.records import saved
from torch_alas.data.equations import Problem
from torch_alas.report import StepRecord, StepStatus
from torch_alas.step.state import State
from torch_alas.step.take import Groups, take_step
from torch_alas.training.interface import Progress, Stepper

FIRST_POINTS = 256  # A crude net has far fewer directions than this to fit.
MAX_POINTS = 16_384  # It bounds the memory.
_ROWS_PER_DIMENSION = 4  # Residuals for each effective dimension. Fewer are overfitted.
_RENEWED = 0.1  # Of the points, at each step. With many more, the last step's direction is lost.
# Candidates for each new point. With few, a shock can steepen between the points faster than they
# find it.
_POOL = 8
_LEAST_POOL = 500  # It finds a feature that takes up a fraction of a percent of the domain.
_OVERFITTED = 2  # The pool's loss over the training points', above which there are too few.
_GROWTH = 1.1  # The points then grow by this factor.
_RELEASE = 0.99  # Otherwise that demand fades, since one steep residual may have caused it.


@saved
class PointsState(NamedTuple):
    """What `solve`'s steps carry.

    Attributes:
        points: Those of the last step, or else of the first.
        least: The fewest that overfitting has shown to be needed.
        pools: The size of each pool that has been drawn.
    """

    points: Tensor
    least: float
    optimizer: State = State()
    pools: tuple[int, ...] = ()


class PointsStepper(Stepper[PointsState]):
    """``per_point`` is the number of residuals at each of the first ``points``."""

    def __init__(self, problem: Problem, groups: Groups, points: Tensor, per_point: int) -> None:
        self._problem, self._groups = problem, groups
        self._first, self._per_point = points, per_point
        # A step that fails only calls for other points, and the held-out loss judges a stall.
        self._tell = partial(Warner().tell, muted=(StepStatus.NO_DECREASE, "saturated"))

    def start(self) -> PointsState:
        return PointsState(self._first, float(len(self._first)))

    def resume(self, state: PointsState) -> None:
        """``draw`` may have a generator of its own, which only the same calls can bring forward."""
        for count in state.pools:
            self._problem.sampler(count)

    def step(self, state: PointsState) -> tuple[Progress, PointsState]:
        if (last := state.optimizer.last_step) is not None:
            state = self._renewed(state, last)
        closure = partial(self._problem.loss, state.points)
        taken = take_step(self._groups, state.optimizer, closure, tell=self._tell, is_solving=True)
        return Progress(taken.record, len(state.points)), state._replace(optimizer=taken.state)

    def _renewed(self, state: PointsState, last: StepRecord) -> PointsState:
        problem, points, least = self._problem, state.points, state.least
        renewed = round(_RENEWED * len(points))
        pool = problem.draw(_POOL * renewed + _LEAST_POOL)
        losses = problem.by_point(pool)
        numbers = losses.mean(), problem.of_conditions(), losses.isfinite().sum().to(losses)
        pool_loss, of_conditions, usable = torch.stack(numbers).tolist()
        is_overfitted = pool_loss > _OVERFITTED * (last.new_loss - of_conditions)
        least = max(least, len(points)) * _GROWTH if is_overfitted else least * _RELEASE
        dimension = sum(state.optimizer.memory.state(GaussNewtonState).sketch.dimensions)
        wanted = max(FIRST_POINTS, least, _ROWS_PER_DIMENSION * dimension / self._per_point)
        size = round(min(max(wanted, len(points) - renewed), MAX_POINTS))
        if not math.isfinite(last.loss):  # A point at which the residual is singular must go.
            points = points[problem.by_point(points).isfinite().to(points.device)]
        points = torch.cat([points, _chosen(pool, losses, min(renewed, int(usable)))])[-size:]
        return state._replace(points=points, least=least, pools=(*state.pools, len(pool)))


def _chosen(pool: Tensor, losses: Tensor, count: int) -> Tensor:
    """With probability in proportion to r² / mean r² + 1, so half are where the net is wrong."""
    sizes = losses.nan_to_num(0, 0)
    weights = (sizes / sizes.mean()).nan_to_num(0) + losses.isfinite()
    return pool[torch.multinomial(weights, count).to(pool.device)] if count else pool[:0]
