"""The ranks of a data-parallel job, and all that passes between them.

Between steps, every exchange begins with an all-reduce of one fixed size. So a rank that fails
anywhere can join whichever exchange the others come to next, and tell them. None may be made where
an error is swallowed. `added_up`, `traded`, `agree` and `read` have no such check, and serve within
a step.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial, reduce
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_alas.core.devices import widen
from torch_alas.core.internals import tree_map_only

_Value = TypeVar("_Value")
# Up to this many numbers, each rank sends its own straight to the others. That is one hop, where
# gloo's ring takes two for each rank.
_DIRECT = 2**18
_SLOTS = 8  # That all-reduce has a slot for the count of failures, and room for a few numbers.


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
    """Give the default group, or None outside a distributed job."""
    return dist.group.WORLD if dist.is_available() else None


class Ranks:
    """The processes that train together, and every exchange between them.

    Without a group, it is this process alone, and each exchange gives back what it was given.
    Within it as a context, an error on one rank is raised on all.
    """

    def __init__(self, group: Any = None, device: torch.device | None = None) -> None:
        self.group = group
        self._device = device
        self._failure: Exception | None = None

    @property
    def rank(self) -> int:
        return 0 if self.group is None else dist.get_rank(self.group)

    @property
    def size(self) -> int:
        return 1 if self.group is None else dist.get_world_size(self.group)

    @staticmethod
    def of(model: Any, group: Any) -> tuple[Any, "Ranks"]:
        """Give the model without any DDP wrapper, and the ranks that share it."""
        check_group(group)
        if isinstance(model, DistributedDataParallel):
            group = group or model.process_group
            model = model.module
        first = next(model.parameters(), None) if isinstance(model, nn.Module) else None
        is_shared = group is not None and dist.get_world_size(group) > 1
        return model, Ranks(group if is_shared else None, None if first is None else first.device)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if error is None:
            self.check()
        elif self.group is not None and self._failure is None:
            with suppress(RuntimeError):  # The others may be dead.
                self._begin((), f"{type(error).__name__}: {error}")

    def regroup(self, error: BaseException) -> None:
        """Tell the others of an ``error``, and allow exchanges again, if every rank calls this."""
        self.__exit__(type(error), error, None)
        if self.group is not None and self._failure is None:
            raise RuntimeError("The other ranks do not answer.")
        self._failure = None

    def check(self) -> None:
        """Raise if another rank has failed. This must come before each step."""
        self.sum()

    def sum(self, *numbers: float) -> list[float]:
        return list(numbers) if self.group is None else self._begin(numbers)

    def any(self, flag: object) -> bool:
        return bool(self.sum(bool(flag))[0])

    def all(self, flag: object) -> bool:
        return not self.any(not flag)

    def total(self, tensor: Tensor) -> Tensor:
        """Give the sum of the ranks' tensors. It may overwrite this one."""
        self.check()
        return self.added_up(tensor)

    def gather(self, value: _Value) -> list[_Value]:
        """Give each rank's ``value``, with any tensors of a device on this rank's device."""
        if self.group is None:
            return [value]
        found: list[Any] = [None] * self.size
        return self._exchanged(partial(dist.all_gather_object, found, _sent(value)), found)

    def gather_first(self, value: _Value) -> list[_Value]:
        """Gather as `gather` does, but on rank 0 alone. The others get an empty list."""
        if self.group is None:
            return [value]
        found: list[Any] = [] if self.rank else [None] * self.size
        exchange = partial(dist.gather_object, _sent(value), found or None, self._root)
        return self._exchanged(exchange, found)

    def scatter(self, values: list[_Value] | None) -> _Value:
        """Give this rank its own entry of rank 0's ``values``."""
        found: list[Any] = [None]
        if self.group is None:
            return (values or found)[0]
        exchange = partial(dist.scatter_object_list, found, _sent(values), self._root)
        return self._exchanged(exchange, found)[0]

    def joined(self, rows: Tensor, for_all: bool = True) -> Tensor:
        """Give every rank's ``rows``, in turn.

        Unless they are ``for_all``, only rank 0 gets them.
        """
        if self.group is None:
            return rows
        counts, forms = zip(
            *self.gather((len(rows), repr((rows.shape[1:], rows.dtype)))), strict=True
        )
        if len(set(forms)) > 1:
            raise ValueError(f"The ranks' rows differ in form: {', '.join(sorted(set(forms)))}.")
        takers = self.size if for_all else 1
        sizes = [count * (self.rank < takers) for count in counts]
        found = rows.new_empty(sum(sizes), *rows.shape[1:])
        sent = torch.cat([rows] * takers)
        parts = [len(rows) * (rank < takers) for rank in range(self.size)]
        dist.all_to_all_single(found, sent, sizes, parts, self.group)
        return found

    def first(self, value: _Value) -> _Value:
        """Give rank 0's ``value``. Ranks with other CPUs or thread counts round differently."""
        if self.group is None:
            return value
        found = [None if self.rank else _sent(value)]
        return self._exchanged(partial(dist.broadcast_object_list, found, self._root), found)[0]

    @torch.no_grad()
    def share(self, tensors: Iterable[Tensor]) -> list[tuple[Tensor, Tensor]]:
        """Give the ``tensors`` rank 0's values. Returns those that changed, with their old ones."""
        changed = []
        for tensor in tensors if self.group is not None else ():
            if not nn.parameter.is_lazy(tensor) and tensor.layout == torch.strided:
                message = tensor.detach().clone(memory_format=torch.contiguous_format)
                self.check()
                dist.broadcast(message, self._root, group=self.group)
                if not torch.equal(message, tensor):
                    changed.append((tensor, tensor.clone()))
                    tensor.copy_(message)
        return changed

    def added_up(self, tensor: Tensor) -> Tensor:
        """Give the sum over the ranks, which is the same on each. It may overwrite ``tensor``."""
        if self.group is None:
            return tensor
        if not (tensor.is_cpu and tensor.numel() * self.size <= _DIRECT):
            total = tensor.contiguous()
            dist.all_reduce(total, group=self.group)
            return total
        sent = tensor.expand(self.size, *tensor.shape).contiguous()
        found = torch.empty_like(sent)
        dist.all_to_all_single(found, sent, group=self.group)
        return reduce(Tensor.add_, found)  # A vectorised sum's order would depend on the CPU.

    def traded(self, rows: Tensor, counts: Sequence[int]) -> Tensor:
        """Trade this rank's ``rows`` of a matrix for all the rows of its block of the columns.

        ``counts`` has each rank's number of rows.
        """
        blocks = rows.tensor_split(self.size, 1)
        sent = rows.new_empty(rows.numel())
        width = blocks[self.rank].shape[1]
        sizes = [block.numel() for block in blocks]
        for place, block in zip(sent.split(sizes), blocks, strict=True):
            place.view_as(block).copy_(block)
        found = rows.new_empty(sum(counts), width)
        dist.all_to_all_single(found.view(-1), sent, [n * width for n in counts], sizes, self.group)
        return found

    def agree(self, vector: Tensor) -> Tensor:
        """Give the first rank's ``vector``.

        Ranks with other CPUs or thread counts round differently.
        """
        if self.group is not None:
            message = vector.to(copy=True, memory_format=torch.contiguous_format)
            dist.broadcast(message, self._root, group=self.group)
            return message
        return vector

    def read(self, *scalars: Tensor) -> list[float]:
        """Read numbers to branch on.

        They are the same on every rank, and take one wait for the device.
        """
        if len(scalars) == 1 and self.group is None:
            return [scalars[0].item()]
        return self.agree(torch.stack(scalars)).tolist()

    @property
    def _root(self) -> int:
        return dist.get_global_rank(self.group, 0)

    def _on_device(self) -> Any:
        """NCCL sends objects through the current device, which need not be the model's."""
        return torch.cuda.device_of(torch.empty(0, device=self._device))

    def _exchanged(self, exchange: Callable[..., object], found: list[Any]) -> list[Any]:
        """Run an ``exchange`` of objects, which fills ``found``."""
        self.check()
        with self._on_device():
            exchange(group=self.group)
        return tree_map_only(_Sent, lambda each: each.received(self._device), found)

    def _begin(self, numbers: tuple[float, ...], failure: str = "") -> list[float]:
        if self._failure is not None:
            raise self._failure
        padded = [bool(failure), *numbers, *[0.0] * (_SLOTS - 1 - len(numbers))]
        message = widen(torch.zeros(0, device=self._device)).new_tensor(padded)
        failures, *sums = self.added_up(message).tolist()
        if failures:
            texts: list[Any] = [None] * self.size
            with self._on_device():
                dist.all_gather_object(texts, failure, group=self.group)
            rank, text = next(pair for pair in enumerate(texts) if pair[1])
            self._failure = RuntimeError(f"The run failed on rank {rank}, with {text}")
            raise self._failure
        return sums[: len(numbers)]


class _Sent:
    """A tensor in the form in which it goes to another rank.

    A pickled tensor would arrive on its sender's device, and a view with all its storage.
    """

    def __init__(self, tensor: Tensor) -> None:
        self._values = tensor.detach().to("cpu", copy=True)
        self._is_cpu = tensor.is_cpu

    def received(self, device: torch.device | None) -> Tensor:
        return self._values if self._is_cpu else self._values.to(device)


def _sent(value: Any) -> Any:
    return tree_map_only(Tensor, _Sent, value)


ALONE = Ranks()
