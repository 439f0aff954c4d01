"""The model's weights, which are the average of the fast weights, during one step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_alas.core import foreach
from torch_alas.engine.whitened.state import WhitenedState
from torch_alas.engine.whitened.weights import NetParameters


class Average:
    """The live parameters during a step, which move towards the fast weights and back.

    Attributes:
        start: A copy of the parameters, as the step found them. It overwrites the ``room``.
    """

    def __init__(self, weights: NetParameters, room: list[Tensor]) -> None:
        self._weights = weights
        self._values = weights.values()
        self.start = room
        foreach.copy_(room, self._values)
        self._is_undone: Tensor | None = None

    def restore(self) -> None:
        foreach.copy_(self._values, self.start)

    def shift(self, state: WhitenedState, share: float) -> None:
        """Go that ``share`` of the way from the start, where the parameters must be."""
        foreach.add_(self._values, state.offsets, alpha=share * state.fade)
        self._weights.clip_(self._values)

    def advance(self, state: WhitenedState, share: float) -> WhitenedState:
        """Leave the next average in the parameters, which is that ``share`` of the way."""
        self.restore()
        if self._weights.is_narrow:
            state = state._replace(remainders=self._shift_narrow(state, share))
        else:
            self.shift(state, share)
        return state._replace(fade=state.fade * (1 - share))

    def origin(self) -> Tensor:
        """Give what `without_undone` needs at the next step."""
        start = self._flat(self.start)
        is_still = start == self._flat(self._values)
        if self._is_undone is not None:
            is_still &= ~self._is_undone
        return start.masked_fill_(is_still, torch.nan)

    def without_undone(self, state: WhitenedState) -> tuple[WhitenedState, Tensor]:
        """Reset the fast weights whose last move the user has undone, and say if there are any.

        Under a pruning mask or a clamp they would drift away, and so would the gradient's point.
        """
        assert state.origin is not None
        self._is_undone = self._flat(self.start) == state.origin
        kept = self._flat(state.offsets).masked_fill_(self._is_undone, 0)
        state = state._replace(offsets=self._split(kept), origin=None)
        return state, self._is_undone.any().to(kept.dtype)

    def undone(self) -> list[Tensor]:
        """Mark those entries."""
        return [] if self._is_undone is None else self._split(self._is_undone)

    def _shift_narrow(self, state: WhitenedState, share: float) -> list[Tensor]:
        """Half precision would round the average's small moves away, so this carries them over."""
        exact = foreach.mul(state.offsets, share * state.fade)
        foreach.add_(exact, self.start)
        if state.remainders:
            foreach.add_(exact, state.remainders)
        self._weights.clip_(exact)
        foreach.copy_(self._values, exact)
        remainders = [torch.empty_like(value) for value in self._values]
        foreach.copy_(remainders, foreach.add(exact, self._values, alpha=-1))
        return remainders

    def _flat(self, tensors: Sequence[Tensor]) -> Tensor:
        return foreach.joined(tensors).to(self._weights.dtype)

    def _split(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split_with_sizes(self._weights.flat.sizes)
        return [part.view(value.shape) for part, value in zip(parts, self._values, strict=True)]
