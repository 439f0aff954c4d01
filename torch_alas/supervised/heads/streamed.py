"""Directions for a head that is read in passes: the gradient is exact, and the curvature sampled.

A sample's Newton step alone converges only linearly. So it is the first guess of L-BFGS, whose
pairs of gradients bring in the curvature of all the rows.
"""

import torch
from torch import Tensor

from torch_alas.core.active_set import ActiveSet
from torch_alas.core.rows import moments
from torch_alas.supervised.heads import secant
from torch_alas.supervised.heads.design import Design, Loss
from torch_alas.supervised.heads.hessians import Hessian, by_autograd
from torch_alas.supervised.heads.newton import (
    SAMPLED,
    SECANT,
    Directions,
    conjugate_gradients,
    system_of,
)
from torch_alas.supervised.heads.objective import HeadObjective, HeadPoint
from torch_alas.supervised.heads.softmax import Odds, Softmax, find_softmax

# A larger sample saves no pass over the rows.
_ROWS_PER_WEIGHT = 0.16
_FEWEST_ROWS = 8000
_KEPT_POINTS = 8  # The curvature changes too fast for older ones to help.
_UNSEEN = 0.3  # A column with less than this share of its variance in the sample is a rare one.


def streamed_direction(
    objective: HeadObjective,
    last: Directions,
    point: HeadPoint,
    gradient: Tensor,
    shifts: Tensor,
    active: ActiveSet | None,
) -> tuple[Tensor, None, Directions]:
    """It takes `find_direction`'s place. After a search that failed, it forgets the pairs."""
    problem = objective.problem
    weights = point.weights
    assert problem.stream is not None and point.gradient is not None
    count = max(_FEWEST_ROWS, int(_ROWS_PER_WEIGHT * weights.numel()))
    sample, factors = problem.stream.draw(weights, count, last.steps)
    design = problem.design.on(sample.features)
    is_softmax = objective.softmax is not None
    form = _curvature(design, sample.loss, design.logits(weights), factors, is_softmax, last)
    hessian, precondition, last = system_of(design, last, form, len(weights), shifts, active)
    floor = _unseen(design) * hessian.sizes.sum() / len(weights)

    def solve(vector: Tensor) -> Tensor:
        gain = objective.sure_gain(point._replace(gradient=-vector - objective.rates * weights))
        return conjugate_gradients(hessian, shifts + floor, precondition, -vector, gain)[0]

    is_stuck = last.path and torch.equal(last.path[-1][0], weights)
    earlier = () if is_stuck or active is not None else last.path
    path = (*earlier, (weights, point.gradient))[-_KEPT_POINTS:]
    last = last._replace(method=SECANT if earlier else SAMPLED, path=path)
    # On uncorrelated features, the sample's products would only add their noise.
    guess = precondition if last.is_diagonal and earlier else solve
    return secant.direction(path, shifts, guess, gradient), None, last


def _curvature(
    design: Design, loss: Loss, logits: Tensor, factors: Tensor, is_softmax: bool, last: Directions
) -> Odds | Hessian:
    """Give the curvature of the sample's loss, with each row's times its factor."""
    if is_softmax and (found := find_softmax(loss, torch.zeros_like(logits))):
        softmax = Softmax(found.targets * factors, found.weights * factors)
        return softmax.odds(softmax.evaluate(logits)[1], last.towards_target)
    roots = factors.sqrt()
    return by_autograd(design, lambda z: loss(logits + roots * (z - logits)), logits, last.steps)


def _unseen(design: Design) -> Tensor:
    """Give each column's variance that the sample misses. Without it, a rare one's step is huge."""
    mean, variance = design.columns
    seen_mean, seen = moments(design.features)
    seen = seen + (seen_mean - mean).square()
    unseen = (variance - seen) * (seen < _UNSEEN * variance) * ~design.columns.is_constant
    return torch.nn.functional.pad(unseen, (0, int(design.has_bias)))
