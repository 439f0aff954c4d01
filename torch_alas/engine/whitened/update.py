"""One update of the fast weights: its direction, and the move along it."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from torch_alas.core import foreach
from torch_alas.engine.closures.precision import full_precision
from torch_alas.engine.whitened.average import Average
from torch_alas.engine.whitened.metric import directions
from torch_alas.engine.whitened.state import WhitenedState
from torch_alas.engine.whitened.weights import NetParameters

_WORTH_SHRINKING = 0.02  # A smaller share waits, since applying it takes a pass over the weights.
_NUDGE = 0.01  # An entry that the user holds moves by this share of a whole step.


class Update:
    """The direction that follows from the ``sums`` of some batches' gradients."""

    def __init__(
        self, weights: NetParameters, state: WhitenedState, sums: Sequence[Tensor], average: Average
    ) -> None:
        self._weights = weights
        self._state = state
        self._start = average.start
        blocks = weights.blocks
        whole = [block.stacked(sums, weights.dtype) for block in blocks]
        # Whitening mixes the entries, so those that are held must stay out of it.
        gradients = whole
        if weights.is_bounded:
            fast = self._fast()
            gradients = [g * weights.free(fast, g, b) for g, b in zip(whole, blocks, strict=True)]
        undone = average.undone() if state.is_edited else []
        if undone:
            pairs = zip(gradients, blocks, strict=True)
            gradients = [g.masked_fill(b.stacked(undone, torch.bool), 0) for g, b in pairs]
        with full_precision() if state.clock.refreshes else nullcontext():
            self._directions = directions(blocks, state.metrics, gradients, state.clock)
        for place, found in enumerate(self._directions):
            if weights.is_bounded or undone or weights.is_masked(blocks[place]):
                found.whitened.mul_(gradients[place] != 0)
            if undone:  # They move a little, which shows whether the user still holds them.
                nudge = _NUDGE * found.metric.size[:, None, None] / found.factor
                found.whitened.addcmul_(whole[place].sign() * (gradients[place] == 0), nudge)

    def along(
        self, is_head: bool, gradients: Sequence[Tensor]
    ) -> tuple[list[int], list[Tensor], Tensor]:
        """Give the head's or the body's places, its direction, and the slope along it."""
        places = list[int]()
        parts = list[Tensor]()
        slopes = []
        for block, found in zip(self._weights.blocks, self._directions, strict=True):
            if block.is_head == is_head:
                stack = found.whitened * found.factor
                places += block.places
                parts += block.split(stack)
                slopes.append(stack.view(-1).dot(block.stacked(gradients, stack.dtype).reshape(-1)))
        return places, parts, torch.stack(slopes).sum()

    def applied(self, lengths: Mapping[bool, float], shrinkage: float) -> WhitenedState:
        """Move the fast weights by the head's and the body's ``lengths``. It uses up the update."""
        weights = self._weights
        state = self._state
        offsets = list(state.offsets)
        owed = state.owed + shrinkage
        fast = self._fast() if owed >= _WORTH_SHRINKING else []
        scales = [-lengths[block.is_head] for block in weights.blocks]
        factors = foreach.mul([found.factor for found in self._directions], scales)
        for block, found, factor in zip(weights.blocks, self._directions, factors, strict=True):
            move = found.whitened.mul_(factor)
            if fast and not (block.is_vectors or block.is_head or weights.is_masked(block)):
                is_used = (found.metric.square > 0)[:, None, None]
                move.addcmul_(block.stacked(fast, move.dtype), is_used, value=math.expm1(-owed))
            for place, part in zip(block.places, block.split(move), strict=True):
                offsets[place] = part
        foreach.add_(offsets, state.offsets, alpha=state.fade)
        if weights.is_bounded:
            foreach.add_(offsets, self._start)
            weights.clip_(offsets)
            foreach.add_(offsets, self._start, alpha=-1)
        return state._replace(
            clock=state.clock.advanced(),
            metrics=[found.metric for found in self._directions],
            offsets=offsets,
            fade=1.0,
            sums=[],
            batches=0,
            owed=0.0 if fast else owed,
        )

    def _fast(self) -> list[Tensor]:
        return foreach.add(self._start, self._state.offsets, alpha=self._state.fade)
