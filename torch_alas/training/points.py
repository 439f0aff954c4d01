"""`solve`'s steps, on points that follow the residuals and grow in number with the net's needs."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torch_alas.adaptive.models.gauss_newton import GaussNewtonState
from torch_alas.data.equations import Problem
from torch_alas.optimizer import ALAS
from torch_alas.training.interface import Progress

FIRST_POINTS = 256  # A crude net has far fewer directions than this to fit.
MAX_POINTS = 16_384  # It bounds the memory.
_ROWS_PER_DIMENSION = 4  # Residuals for each effective dimension. Fewer are overfitted.
_RENEWED = 0.1  # Of the points, at each step. With many more, the last step's direction is lost.
# Candidates for each new point, and in all. With a quarter as many, a shock steepens between the
# points faster than they find it, and two runs in three fail on Burgers' equation.
_POOL = 8
_LEAST_POOL = 500  # It finds a feature that takes up a fraction of a percent of the domain.
_OVERFITTED = 2  # The pool's loss over the training points', above which there are too few.
_GROWTH = 1.1  # The points then grow by this factor.
_RELEASE = 0.99  # Otherwise that demand fades, since one steep residual may have caused it.


def steps(optimizer: ALAS, problem: Problem, points: Tensor, per_point: int) -> Iterator[Progress]:
    """``per_point`` is the number of residuals at each point."""
    least = float(len(points))
    while True:
        optimizer.step(partial(problem.loss, points))
        record = optimizer.last_step
        assert record is not None
        yield Progress(record, len(points))
        renewed = round(_RENEWED * len(points))
        pool = problem.draw(_POOL * renewed + _LEAST_POOL)
        losses = problem.by_point(pool)
        numbers = losses.mean(), problem.of_conditions(), losses.isfinite().sum().to(losses)
        pool_loss, of_conditions, usable = torch.stack(numbers).tolist()
        is_overfitted = pool_loss > _OVERFITTED * (record.new_loss - of_conditions)
        least = max(least, len(points)) * _GROWTH if is_overfitted else least * _RELEASE
        dimension = sum(optimizer._state.memory.state(GaussNewtonState).sketch.dimensions)
        wanted = max(FIRST_POINTS, least, _ROWS_PER_DIMENSION * dimension / per_point)
        size = round(min(max(wanted, len(points) - renewed), MAX_POINTS))
        if not math.isfinite(record.loss):  # A point at which the residual is singular must go.
            points = points[problem.by_point(points).isfinite().to(points.device)]
        points = torch.cat([points, _chosen(pool, losses, min(renewed, int(usable)))])[-size:]


def _chosen(pool: Tensor, losses: Tensor, count: int) -> Tensor:
    """With probability in proportion to r² / mean r² + 1, so half are where the net is wrong."""
    sizes = losses.nan_to_num(0, 0)
    weights = (sizes / sizes.mean()).nan_to_num(0) + losses.isfinite()
    return pool[torch.multinomial(weights, count).to(pool.device)] if count else pool[:0]
