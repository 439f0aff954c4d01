"""The active set: the coordinates that a step holds at their bounds.

A coordinate at its bound, whose gradient points outwards, is held for the step. See Bertsekas,
"Projected Newton methods for optimization problems with simple constraints".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.box import Box

# A coordinate counts as at its bound within this many roundings, both of the parameters and of the
# loss. No search could confirm the move there, so without a margin the steps would jam.
_MARGIN = 64


class ActiveSet(NamedTuple):
    """The coordinates that a step may move, and those that are held on their bounds.

    Held coordinates have both ends of the ``box`` where they are.
    """

    box: Box
    is_free: Tensor

    @staticmethod
    def at(box: Box, x: Tensor, gradient: Tensor, rounding: float) -> "ActiveSet":
        distance = (x - torch.where(gradient > 0, box.low, box.high)).abs()
        is_near = distance <= _MARGIN * torch.finfo(x.dtype).eps * x.abs().max()
        is_at = (distance == 0) | (is_near & (distance * gradient.abs() <= _MARGIN * rounding))
        return ActiveSet(box, box.low < box.high).holding(is_at & (gradient.abs() > 0), x)

    def holding(self, is_held: Tensor, where: Tensor) -> "ActiveSet":
        box = Box(*(torch.where(is_held, where, end) for end in self.box))
        return ActiveSet(box, self.is_free & ~is_held)

    def confine(self, vector: Tensor) -> Tensor:
        return torch.where(self.is_free.to(vector.device), vector, 0.0)

    def blocked(self, x: Tensor, step: Tensor) -> Tensor:
        """Mark the free coordinates on a bound that ``step`` would take out of the box."""
        low, high = self.box
        return self.is_free & ((step < 0) & (x == low) | (step > 0) & (x == high))

    def room(self, x: Tensor, step: Tensor) -> Tensor:
        """Give how many times ``step`` it takes to reach the nearest bound ahead."""
        lengths = (torch.where(step < 0, self.box.low, self.box.high) - x) / step
        return torch.where(lengths > 0, lengths, torch.inf).min()
