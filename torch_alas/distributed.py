"""Averaging over the ranks of a data-parallel job, so that all take the same decisions."""

import gc
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torch_alas.parameters import FlatParameters, narrow, widen

Shape = tuple[int, ...]


class Ranks:
    """The processes that share one step. Without a group, that is this process alone."""

    def __init__(self, group: Any, weight: float, parameters: FlatParameters) -> None:
        self.group = group
        self.weight = weight
        self._parameters = parameters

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
            vector = vector.clone()
            dist.broadcast(vector, dist.get_global_rank(self.group, 0), group=self.group)
        return vector


def check_group(group: object) -> None:
    if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise ValueError(
            "process_group must be None or a group that this rank belongs to, such as "
            f"torch.distributed.group.WORLD, but is {group!r}."
        )


def portable(group: Any) -> Any:
    """A group cannot be pickled, but the default one can be found again by `resolve`."""
    return "world" if group is not None and group is world() else group


def resolve(group: Any) -> Any:
    return world() if isinstance(group, str) else group


def world() -> Any:
    """The default group, or None outside a distributed job."""
    return dist.group.WORLD if dist.is_available() else None


def group_of(wrappers: Iterable[DistributedDataParallel], parameters: FlatParameters) -> Any:
    """The group of the first wrapper that holds any of ``parameters``, or None."""
    for wrapper in wrappers:
        if any(p in parameters.offsets for p in wrapper.parameters()):
            return wrapper.process_group
    return None


def live_wrappers() -> list[DistributedDataParallel]:
    """Every wrapper in this process: the slow way, for a closure that never reached its own."""
    if world() is None:
        return []
    found = (item for item in gc.get_objects() if issubclass(type(item), DistributedDataParallel))
    return [wrapper for wrapper in found if hasattr(wrapper, "reducer")]
