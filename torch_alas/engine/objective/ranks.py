"""Averaging a batch over the ranks of a data-parallel job."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen
from torch_alas.core.options import is_number
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.ranks import Ranks
from torch_alas.engine.closures.graph import NoSecondDerivative

Shape = tuple[int, ...]


_DECLINED = 1  # Flags add up over the ranks.
# Each is more than all the ranks can reach by the last.
_NO_CURVATURE = 2**16
_FAILED = 2**32
_OTHER_RANK = (
    "The step failed on another rank; that rank's error gives the cause. The parameters are "
    "unchanged on every rank."
)


class NotApplicable(ValueError):
    """The closure breaks a premise of a curvature method. The message says which."""


class BatchRanks(Ranks):
    """The ranks within one step, each with the ``weight`` of its part of the batch.

    A step is too short for a separate check before each exchange. So a failure travels in the
    all-reduce of `mean` or `summed`, and whatever can fail on one rank must run inside those.

    Attributes:
        total_weight: All the ranks' weights together, as of the latest `mean`.
    """

    def __init__(self, group: Any, weight: float, parameters: FlatParameters) -> None:
        super().__init__(group, parameters.device)
        self.weight = weight
        self.total_weight = 1.0
        self._parameters = parameters

    @property
    def weight_share(self) -> float:
        return 1.0 if self.group is None else self.weight / self.total_weight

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
        """Give the weighted mean of ``compute()`` over the ranks, in one all-reduce.

        A rank whose ``compute`` returns None counts for nothing; if all do, the mean is None.
        A rank whose ``compute`` raises still joins the all-reduce, which is why the shapes are
        needed. It sends a flag, so that every rank raises and none is left waiting.
        ``compute`` may set `group`.
        """
        values, weight = self._reduce(compute, shapes, is_weighted=True)
        if values is None or not weight:
            return None
        if self.group is None:
            return values
        self.total_weight = weight
        like = self._parameters.zeros()
        # Scalars are losses, which stay wide: the search compares their last digits.
        return [narrow(value / weight, like) if value.dim() else value / weight for value in values]

    def summed(self, compute: Callable[[], Sequence[Tensor]], *shapes: Shape) -> Sequence[Tensor]:
        """Exchange as `mean` does, but give a plain sum in float64, in which every rank counts."""
        return self._reduce(compute, shapes, is_weighted=False)[0] or []

    def _reduce(
        self,
        compute: Callable[[], Sequence[Tensor] | None],
        shapes: Sequence[Shape],
        is_weighted: bool,
    ) -> tuple[Sequence[Tensor] | None, float]:
        try:
            values = compute()
        except BaseException as error:
            if self.group is not None:
                flag = _DECLINED if isinstance(error, NotApplicable) else _FAILED
                flag = _NO_CURVATURE if isinstance(error, NoSecondDerivative) else flag
                if self._exchange(None, 0.0, shapes, flag)[-1] >= _FAILED > flag:
                    raise RuntimeError(_OTHER_RANK) from None
            raise
        if self.group is None:
            return values, self.weight
        sums = self._exchange(values, self.weight if is_weighted else 1.0, shapes, 0)
        weight, flags = sums[-2:].tolist()
        if flags >= _FAILED:
            raise RuntimeError(_OTHER_RANK)
        if flags >= _NO_CURVATURE:
            raise NoSecondDerivative(_OTHER_RANK)
        if flags:
            raise NotApplicable("another rank's closure breaks a premise; its error says which")
        pieces = sums[:-2].split([math.prod(shape) for shape in shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)], weight

    def _exchange(
        self, values: Sequence[Tensor] | None, weight: float, shapes: Sequence[Shape], flag: int
    ) -> Tensor:
        message = widen(self._parameters.zeros(sum(map(math.prod, shapes)) + 2))
        if values and weight:
            message[:-2] = torch.cat([widen(value).reshape(-1) for value in values]) * weight
            message[-2] = weight
        message[-1] = flag
        return self.added_up(message)
