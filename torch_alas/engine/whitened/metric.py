"""A block's direction: its gradient, whitened on both sides and made as large as its weights."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.records import saved
from torch_alas.engine.whitened.blocks import Block
from torch_alas.engine.whitened.sides import TINY, Diagonal, LowRank, Side, Whole, is_live

_WHOLE = 160  # On a wider side, the root costs more time than it saves in steps.
_RANK = 16  # The top few directions give nearly all of a wide side's gain.
_WIDEST = 8192  # A wider side is a vocabulary, whose rows one batch hardly touches.
# Top directions go to the smallest matrices first, up to this many weights, plus so many for each
# activation. Beyond that their products would outweigh the gradient's.
_CHEAP = 2**21
_PER_ACTIVATION = 0.05
_ALLOWANCE = 2**22  # Numbers that the whole sides may hold, however small the model is.
_DAMPING = 5e-3  # This share of the mean variance is added, or 1 / measurements² if that is more.
# Whitening would let a head fit the noise in its features' weakest directions.
_HEAD_DAMPING = 0.3
_FIRST_HEAD_DAMPING = 6.0
_VECTOR_SIZE = 0.05  # A bias or a gain starts at 0 or 1, which says nothing of its steps.
_LEAST_SIZE = 0.6  # Weights that start at zero count as this share of torch's usual first ones.
_SHARE = 0.05  # Each measurement has this share in a covariance.
_MEASURE_EVERY = 8  # A covariance is measured once in so many updates, and at each refresh.
# Roots are refreshed a third of the run apart, up to 60 updates.
_SPACING = 3
_LONGEST = 60
# A running mean square moves by this share, and one square counts as at most so many times it.
_MATRIX_SHARE = 0.1
_MATRIX_SPIKE = 4.0
# One entry is far noisier than a matrix's norm.
_VECTOR_SHARE = 0.01
_VECTOR_SPIKE = 25.0
_ROUNDING = 1.4  # A variance under epsilon to this power, of the mean, may be rounding's.
_FIRST_SPIKE = 1e3  # It is loose, since one entry's second square may be tiny by chance.


@saved
class Metric(NamedTuple):
    """What a block knows of its gradients. Each of the last three has a number for each matrix.

    Attributes:
        size: The root mean square of a direction's entries.
        norm: The norm that gives that size to the entries that get a gradient.
        square: The running mean of the whitened gradient's squared norm.
    """

    rows: Side
    columns: Side
    size: Tensor
    norm: Tensor
    square: Tensor


class Whitened(NamedTuple):
    """A block's direction is ``whitened`` times ``factor``, which has a number for each matrix."""

    whitened: Tensor
    factor: Tensor
    metric: Metric


@saved
class Clock(NamedTuple):
    """When the covariances are measured, and their roots refreshed."""

    updates: int = 0
    measurements: int = 0
    next_refresh: int = 1

    @property
    def refreshes(self) -> bool:
        return self.updates + 1 >= self.next_refresh

    @property
    def measures(self) -> bool:
        return self.refreshes or not self.updates % _MEASURE_EVERY

    def advanced(self) -> "Clock":
        updates = self.updates + 1
        wait = min(1 + updates // _SPACING, _LONGEST)
        next_refresh = updates + wait if self.refreshes else self.next_refresh
        return Clock(updates, self.measurements + self.measures, next_refresh)


def first_metrics(
    blocks: Sequence[Block], weights: Sequence[Tensor], activations: float
) -> list[Metric]:
    """Start from each block's stack of ``weights``.

    The sides hold far fewer numbers than a large model, and cost little beside its gradient.
    """
    room = max(_ALLOWANCE, sum(math.prod(block.form) for block in blocks) // 2)
    whole = _WHOLE

    def held(block: Block) -> int:
        count, *sizes = block.form
        return count * sum(2 * size**2 for size in sizes if size <= whole)

    while sum(map(held, blocks)) > room:
        whole //= 2
    work = _CHEAP + _PER_ACTIVATION * activations
    metrics = {}
    for index, block in sorted(enumerate(blocks), key=lambda pair: math.prod(pair[1].form[1:])):
        work -= math.prod(block.form)
        metrics[index] = _first_metric(block, weights[index], whole, has_top=work >= 0)
    sizes = [metrics[i].size for i, block in enumerate(blocks) if not block.is_vectors]
    for i, block in enumerate(blocks):
        if block.is_vectors and sizes:  # A narrow net's biases need steps as long as its weights'.
            size = metrics[i].size.maximum(torch.cat(sizes).median())
            metrics[i] = metrics[i]._replace(size=size)
    return [metrics[index] for index in range(len(blocks))]


def _first_metric(block: Block, weights: Tensor, whole: int, has_top: bool) -> Metric:
    count, rows, columns = block.form

    def side(size: int) -> Side:
        if size <= whole and not block.is_vectors:
            return Whole.start(weights, count, size)
        if has_top and 2 * _RANK < size <= _WIDEST and not block.is_vectors:
            return LowRank.start(weights, count, size, _RANK)
        return Diagonal.start(weights, count, size)

    size = torch.linalg.vector_norm(weights, dim=(1, 2)) / math.sqrt(max(1, rows * columns))
    size = size.clamp(min=_LEAST_SIZE / math.sqrt(3 * columns))
    size = torch.full_like(size, _VECTOR_SIZE) if block.is_vectors else size
    zeros = torch.zeros_like(size)
    return Metric(side(rows), side(columns), size, size, zeros)


def directions(
    blocks: Sequence[Block], metrics: Sequence[Metric], gradients: Sequence[Tensor], clock: Clock
) -> list[Whitened]:
    """Whiten each block's stack of ``gradients``, which its metric also learns from."""
    triples = list(zip(blocks, metrics, gradients, strict=True))
    matrices = [_whitened(*each, clock) for each in triples if not each[0].is_vectors]
    scaled = iter(_scaled(matrices, clock) if matrices else ())
    return [
        _by_entry(metric, gradient, clock) if block.is_vectors else next(scaled)
        for block, metric, gradient in triples
    ]


def _whitened(
    block: Block, metric: Metric, gradient: Tensor, clock: Clock
) -> tuple[Tensor, Metric]:
    gradient = gradient.contiguous()
    count = clock.measurements + 1
    half = metric.columns.right(gradient)
    if clock.measures:
        metric = _measured(metric, gradient, half, count)
    if clock.refreshes:
        damping = max(_DAMPING, 1 / count**2)
        if block.is_head:
            damping = max(_HEAD_DAMPING, _FIRST_HEAD_DAMPING / count)
        metric = _refreshed(metric, damping)
        half = metric.columns.right(gradient)
    return metric.rows.left(half, may_overwrite=True), metric


def _scaled(whitened: Sequence[tuple[Tensor, Metric]], clock: Clock) -> list[Whitened]:
    """Find the factors that make the matrices as large as their weights, for all blocks at once."""
    stacks, metrics = zip(*whitened, strict=True)
    square = torch.cat([torch.linalg.vector_norm(each, dim=(1, 2)) for each in stacks]).square_()
    # A running mean keeps a rare, large gradient's weight, so the steps are not biased against it.
    share = max(_MATRIX_SHARE, 2 / (clock.updates + 2))
    mean = torch.cat([metric.square for metric in metrics])
    mean = _running_mean(mean, square, share, _MATRIX_SPIKE, clock)
    factor = torch.maximum(mean, square / _MATRIX_SPIKE).add_(TINY).rsqrt_()
    factor *= torch.cat([metric.norm for metric in metrics])
    counts = [stack.shape[0] for stack in stacks]
    factors = factor.view(-1, 1, 1).split_with_sizes(counts)
    means = mean.split_with_sizes(counts)
    learnt = [metric._replace(square=own) for metric, own in zip(metrics, means, strict=True)]
    return list(map(Whitened, stacks, factors, learnt))


def _by_entry(metric: Metric, gradient: Tensor, clock: Clock) -> Whitened:
    """A vector's entries are each divided by their own root mean square."""
    share = max(_VECTOR_SHARE, 1 / (clock.updates + 1))
    squares = gradient.square().view(1, -1)
    variances = _running_mean(metric.rows.variances, squares, share, _VECTOR_SPIKE, clock)
    # The gradient of a bias before a normalisation is all rounding, and must not move it.
    floor = variances.mean().mul_(torch.finfo(gradient.dtype).eps ** _ROUNDING).add_(TINY)
    root = torch.maximum(variances, squares / _VECTOR_SPIKE).add_(floor).rsqrt_()
    rows = Diagonal(variances, root)
    return Whitened(rows.left(gradient), metric.size, metric._replace(rows=rows))


def _running_mean(mean: Tensor, square: Tensor, share: float, spike: float, clock: Clock) -> Tensor:
    """It starts from the first ``square`` that is not zero, and limits a later one's ``spike``."""
    if clock.updates == 1:  # Only the second square can show that the first was a spike.
        mean = torch.minimum(mean, _FIRST_SPIKE * square)
    return torch.where(mean > 0, mean.lerp(torch.minimum(square, spike * mean), share), square)


def _measured(metric: Metric, gradient: Tensor, half: Tensor, count: int) -> Metric:
    """Each gradient counts alike, so that one spike does not fill the covariances."""
    share = max(_SHARE, 1 / count)
    scale = torch.linalg.vector_norm(gradient, dim=(1, 2)).square_().add_(TINY).reciprocal_()
    rows = metric.rows.measured(half, scale[:, None], share)
    columns = metric.columns.measured(metric.rows.left(gradient).mT, scale[:, None], share)
    return metric._replace(rows=rows, columns=columns)


def _refreshed(metric: Metric, damping: float) -> Metric:
    live = is_live(metric.rows.variances).sum(1) * is_live(metric.columns.variances).sum(1)
    return metric._replace(
        rows=metric.rows.refreshed(damping),
        columns=metric.columns.refreshed(damping),
        norm=metric.size * live.sqrt(),
    )
