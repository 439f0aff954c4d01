"""Passes over a head's rows, when they are on disk or shared among ranks.

Nothing of the logits' size is kept. Rank 0 alone runs the solver, and the others serve its passes
and its samples, so no rounding can part them.
"""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from torch_alas.core.devices import widen, work_size
from torch_alas.core.rows import is_sparse, spans, viewed
from torch_alas.engine.closures.trials import TrialErrors
from torch_alas.supervised.data.anchor import Anchor
from torch_alas.supervised.heads.design import Design
from torch_alas.supervised.heads.detection import Head
from torch_alas.supervised.heads.sampled import draw_rows

_Result = TypeVar("_Result")
_CHUNK = 2**22  # So many numbers are still in the last cache when their gradient is taken.
_EVEN = 0.25  # A row's chance of being drawn goes with its gradient, plus this share of the mean.
_DONE, _EVALUATE, _DRAW = range(3)  # What rank 0 asks of the others.


class Passes:
    """Passes over all of a head's rows.

    The ``design`` has the columns of the ``head``, whose loss the ``anchor`` has measured.
    """

    def __init__(self, head: Head, design: Design, anchor: Anchor) -> None:
        self._head = head
        self._design = design
        self._anchor = anchor
        task = head.task
        self._spans = spans(task.size, work_size(_CHUNK, task.y.device) // head.width)
        self._rows = [span if task.rows is None else task.rows[span] for span in self._spans]
        self._ranks = task.ranks
        self._sizes = [1.0] * len(self._rows)
        self._total = 1.0  # The denominator, of which the chunks have those sizes.
        if not anchor.is_summed:
            pairs = zip(self._rows, self._spans, strict=True)
            self._sizes = [self._denominator(head, r, span.stop - span.start) for r, span in pairs]
            (self._total,) = self._ranks.sum(sum(self._sizes))
        # The size of each row's gradient, and the weights of the pass that found them.
        self._slopes = head.layer.weight.new_zeros(task.size)
        self._last = widen(task.y.new_zeros(0))
        if is_sparse(head.features):  # Sorting its entries costs more than a pass.
            self._chunk = cache(self._chunk)  # type: ignore[method-assign]

    def lead(
        self, solve: Callable[[], _Result], like: Tensor, brief: Callable[[_Result], _Result]
    ) -> _Result:
        """Give rank 0's result, of which the others get the ``brief``. ``like`` is any weights."""
        if not self._ranks.rank:
            result = solve()
            self._ranks.sum(_DONE, 0, 0)
            self._ranks.first(brief(result))
            return result
        while (request := self._ranks.sum(0, 0, 0))[0] != _DONE:
            weights = self._ranks.total(torch.zeros_like(like))
            if request[0] == _EVALUATE:
                self._evaluate(weights)
            else:
                self._draw(weights, *map(round, request[1:]))
        return self._ranks.first(None)  # type: ignore[return-value]

    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Give the loss and its gradient. This and `draw` are for the ``solve`` of `lead`."""
        self._ranks.sum(_EVALUATE, 0, 0)
        return self._evaluate(self._ranks.total(weights.clone()))

    def draw(self, weights: Tensor, count: int, seed: int) -> tuple[Head, Tensor]:
        """Draw about ``count`` rows, with factors on their losses that estimate the whole."""
        count = min(count, self._head.most_rows)
        self._ranks.sum(_DRAW, count, seed)
        sample, chances = self._draw(self._ranks.total(weights.clone()), count, seed)
        size = (
            1.0 if self._anchor.is_summed else self._denominator(sample, slice(None), len(chances))
        )
        return sample, size / self._total / chances

    def _evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        zeros = torch.zeros_like(weights)
        found = TrialErrors().attempt(lambda: self._passed(weights), lambda: self._passed(zeros))
        found = weights.new_full((weights.numel() + 1,), torch.nan) if found is None else found
        found = self._ranks.total(found)
        return found[0], found[1:].view_as(weights)

    def _draw(self, weights: Tensor, count: int, seed: int) -> tuple[Head, Tensor]:
        """The doubtful rows are the likeliest, since only they shape a classifier's Hessian."""
        if not torch.equal(weights, self._last):
            self._passed(weights)
        ranks = self._ranks
        own = self._slopes.sum().item()
        even = _EVEN * ranks.sum(own)[0] / self._head.task.total or 1.0
        own += even * len(self._slopes)
        generator = torch.Generator().manual_seed(seed * ranks.size + ranks.rank)
        count = max(1, round(count * own / ranks.sum(own)[0]))
        places, chances = draw_rows(self._slopes + even, count, generator)
        return self._head.gathered(places, for_all=False), ranks.joined(chances)

    def _passed(self, weights: Tensor) -> Tensor:
        """Give this rank's share of the loss, and then of its gradient."""
        loss = weights.new_zeros(())
        gradient = torch.zeros_like(weights)
        self._last = weights[:0]
        for number, size in enumerate(self._sizes):
            if share := size / self._total:
                design = self._chunk(number)
                logits = design.logits(weights).requires_grad_()
                part = self._head.loss(logits, self._rows[number])
                (adjoint,) = torch.autograd.grad(part, logits)
                gradient.add_(design.pulled(adjoint), alpha=share)
                loss.add_(widen(part.detach()), alpha=share)
                self._slopes[self._spans[number]] = (
                    adjoint.abs().sum(0).mul_(share).nan_to_num_(0, 0)
                )
        self._last = weights
        return torch.cat([loss[None], gradient.flatten()])

    def _chunk(self, number: int) -> Design:
        return self._design.on(viewed(self._head.features, self._spans[number]))

    def _denominator(self, head: Head, rows: Tensor | slice, count: int) -> float:
        zeros = head.layer.weight.new_zeros(count, head.layer.out_features)
        return self._anchor.denominator(head.task, rows, head.output_of(zeros))
