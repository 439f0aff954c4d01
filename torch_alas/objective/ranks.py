"""Averaging over the ranks of a data-parallel job, so that all take the same decisions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_alas.options import is_number
from torch_alas.parameters import FlatParameters, narrow, widen

Shape = tuple[int, ...]


class Ranks:
    """The processes that share one step. Without a group, that is this process alone."""

    def __init__(self, group: Any, weight: float, parameters: FlatParameters) -> None:
        self.group = group
        self.weight = weight
        self._parameters = parameters

    def check_weight(self) -> None:
        if not (is_number(self.weight) and self.weight >= 0):
            raise ValueError(
                "weight must be a finite number, 0 or more, such as this rank's row count, but "
                f"is {self.weight!r}."
            )
        self.weight = float(self.weight)

    def mean(
        self, compute: Callable[[], Sequence[Tensor] | None], *shapes: Shape
    ) -> Sequence[Tensor] | None:
        """The weighted mean of ``compute()`` over the ranks, in one all-reduce.

        A rank whose ``compute`` returns None counts for nothing; if all do, the mean is None.
        A rank whose ``compute`` raises still joins the all-reduce, which is why the shapes are
        needed. It sends a flag, so that every rank raises and none is left waiting.
        ``compute`` may set `group`.
        """
        try:
            values = compute()
        except BaseException:
            if self.group is not None:
                self._sum(None, shapes, failed=True)
            raise
        if self.group is None:
            return values if self.weight else None
        sums = self._sum(values if self.weight else None, shapes, failed=False)
        weight, failures = sums[-2:].tolist()
        if failures:
            raise RuntimeError(
                "The step failed on another rank; that rank's error gives the cause. The "
                "parameters are unchanged on every rank."
            )
        if weight == 0:
            return None
        pieces = (sums[:-2] / weight).split([math.prod(shape) for shape in shapes])
        like = self._parameters.zeros()
        # Scalars are losses, which stay wide: the search compares their last digits.
        return [
            narrow(piece.view(shape), like) if shape else piece[0]
            for piece, shape in zip(pieces, shapes, strict=True)
        ]

    def _sum(
        self, values: Sequence[Tensor] | None, shapes: Sequence[Shape], failed: bool
    ) -> Tensor:
        message = widen(self._parameters.zeros(sum(map(math.prod, shapes)) + 2))
        if values is not None:
            message[:-2] = torch.cat([widen(value).reshape(-1) for value in values]) * self.weight
            message[-2] = self.weight
        message[-1] = failed
        dist.all_reduce(message, group=self.group)
        return message

    def agree(self, vector: Tensor) -> Tensor:
        """The first rank's ``vector``. Ranks with other CPUs or thread counts round differently."""
        if self.group is not None:
            message = vector.to(copy=True, memory_format=torch.contiguous_format)
            dist.broadcast(message, dist.get_global_rank(self.group, 0), group=self.group)
            return message
        return vector

    def read(self, *scalars: Tensor) -> list[float]:
        """Numbers to branch on: the same on every rank, for one wait for the device."""
        if len(scalars) == 1 and self.group is None:
            return [scalars[0].item()]
        return self.agree(torch.stack(scalars)).tolist()
