"""Checking indices before a kernel sees them.

On a GPU, an index out of range is an assert that ends every later operation of the process. A model
that holds edges between its rows meets one as soon as it is tried on a few of them.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_alas.core.internals import TorchDispatchMode, named_arguments

# These count a negative index from the end.
_WRAPPING = {"index", "index_put", "index_put_impl", "index_fill", "put", "take"}


class IndexGuard(TorchDispatchMode):
    """A mode that checks indices before a device's kernel would assert on them.

    Raises ``IndexError``, as the CPU would. Each check waits for the device.

    Attributes:
        lengths: Those of the axes that have been indexed.
    """

    supports_higher_order_operators = True

    def __init__(self) -> None:
        super().__init__()
        self.lengths: set[int] = set()

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name, arguments = named_arguments(func, args, kwargs or {})
        for indices, length in _indexed_axes(name, arguments):
            self.lengths.add(length)
            lowest = -length if name in _WRAPPING else 0
            is_wrong = (indices < lowest) | (indices >= length)
            if is_wrong.any():
                raise IndexError(
                    f"index {indices[is_wrong][0].item()} is out of bounds for an axis of size "
                    f"{length}, in {name}"
                )
        return func(*args, **(kwargs or {}))


def _indexed_axes(name: str, arguments: dict[str, Any]) -> Iterator[tuple[Tensor, int]]:
    """Give each tensor of indices that an operation takes, and the length of its axis."""
    source = arguments.get("self")
    index = arguments.get("index")
    if name.startswith("embedding") and "weight" in arguments:
        yield arguments["indices"], len(arguments["weight"])
    elif not isinstance(source, Tensor):
        return
    elif name in ("nll_loss_forward", "nll_loss2d_forward"):
        labels = arguments["target"]
        classes = source.shape[min(1, source.dim() - 1)]
        yield labels.masked_fill(labels == arguments["ignore_index"], 0), classes
    elif isinstance(index, Tensor):
        is_flat = "dim" not in arguments or not source.dim()
        yield index, source.numel() if is_flat else source.shape[arguments["dim"]]
    elif name in _WRAPPING:
        axis = 0
        for each in arguments["indices"]:
            is_mask = each is not None and each.dtype in (torch.bool, torch.uint8)
            if each is not None and not is_mask:
                yield each, source.shape[axis]
            axis += each.dim() if is_mask else 1
