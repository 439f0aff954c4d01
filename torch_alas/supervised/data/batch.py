"""One batch of a dataset or a loader, checked for its form."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torch_alas.core.arrays import as_tensor
from torch_alas.core.limits import HOST
from torch_alas.supervised.data.inputs import Inputs

_TARGET_NAMES = "y", "label", "labels", "target", "targets"
_FORM = (
    "Each of the data's rows must be a pair (x, y), where each is a number, an array, or a tuple "
    "or dict of those. {fault} Convert the rows in the dataset, or in collate_fn."
)


class Minibatch(NamedTuple):
    """Some rows, with their sample weights if there are any."""

    x: Inputs
    y: Inputs
    weights: Tensor | None = None

    @property
    def tables(self) -> list[Any]:
        return [*self.x.tables, *self.y.tables, *([] if self.weights is None else [self.weights])]

    @property
    def size(self) -> int:
        return self.y.tables[0].shape[0]

    @property
    def bytes(self) -> int:
        return sum(table.nbytes for table in self.tables)

    @property
    def form(self) -> list[object]:
        """Batches of one form can be joined."""
        return [self.x.names, self.y.names, *((t.shape[1:], t.dtype) for t in self.tables)]

    def with_tables(self, tables: Iterable[Any]) -> "Minibatch":
        rest = iter(tables)
        x = self.x._replace(tables=tuple(islice(rest, len(self.x.tables))))
        y = self.y._replace(tables=tuple(islice(rest, len(self.y.tables))))
        return Minibatch(x, y, next(rest, None))

    def copied(self) -> "Minibatch":
        return self.with_tables(table.clone() for table in self.tables)

    def take(self, rows: Tensor | slice) -> "Minibatch":
        return self.with_tables(table[rows] for table in self.tables)


def joined(batches: Sequence[Minibatch]) -> Minibatch:
    """Join a few batches of one form, in memory."""
    if len(batches) == 1:
        return batches[0]
    return batches[0].with_tables(map(torch.cat, zip(*(b.tables for b in batches), strict=True)))


def checked(loader: DataLoader[Any]) -> Iterator[Minibatch]:
    """Iterate over a ``loader``, leaving out any empty batch."""
    try:
        for batch in _drawn(loader):
            if batch is not None and (found := _as_batch(batch)).size:
                yield found
    except (TypeError, RuntimeError) as error:
        if not any(text in str(error) for text in ("collate", "equal size", "not resizable")):
            raise
        cause = str(error).strip().splitlines()[-1]
        raise (
            error if "pair (x, y)" in cause else _refusal(f"Joining them failed: {cause}.")
        ) from None


def batch_table(name: str, value: Any) -> Tensor:
    """Convert one of a batch's arrays to a tensor on the host."""
    try:
        tensor = as_tensor(name, value).cpu().to_dense()
    except (TypeError, ValueError) as error:
        raise _refusal(f"But {error}") from None
    if not tensor.dim():
        raise _refusal(
            f"But a batch's {name} is a single number, so the loader needs a batch_size."
        )
    return tensor


def _drawn(loader: DataLoader[Any]) -> Iterator[Any]:
    """A loader draws its order on the default device, which must be its generator's."""
    device = HOST if loader.generator is None else loader.generator.device
    default = torch.empty(0).device  # In torch 2.6, get_default_device misses a context's.
    scope = nullcontext() if default == device else device
    with scope:
        batches = iter(loader)
    while True:
        with scope:
            found = list(islice(batches, 1))
        if not found:
            return
        yield found.pop()


def _as_batch(batch: Any) -> Minibatch:
    if isinstance(batch, Mapping):
        batch = _as_pair(batch)
    if not (isinstance(batch, tuple | list) and len(batch) == 2):
        count = f" of {len(batch)}" if isinstance(batch, tuple | list) else ""
        raise _refusal(f"But a batch of them is a {type(batch).__name__}{count}.")
    found = Minibatch(_as_inputs("x", batch[0]), _as_inputs("y", batch[1]))
    if any(len(table) != found.size for table in found.tables):
        shapes = ", ".join(str(tuple(table.shape)) for table in found.tables)
        raise _refusal(f"But a batch has {found.size} targets, and arrays of the shapes {shapes}.")
    return found


def _as_pair(columns: Mapping[Any, Any]) -> tuple[Any, Any]:
    """A Hugging Face dataset's rows are dicts, in which only its name can mark the target."""
    targets = [name for name in columns if str(name).lower() in _TARGET_NAMES]
    if len(targets) != 1 or len(columns) < 2:
        raise _refusal(
            f"A dict serves if just one of its keys is among {', '.join(_TARGET_NAMES)}, and the "
            f"others are inputs. But a batch has the keys {list(columns)}."
        )
    x = {name: column for name, column in columns.items() if name != targets[0]}
    return x if len(x) > 1 else next(iter(x.values())), columns[targets[0]]


def _as_inputs(name: str, data: Any) -> Inputs:
    if isinstance(data, Mapping):
        tables = tuple(batch_table(f"{name}[{key!r}]", each) for key, each in data.items())
        return Inputs(tables, dict, tuple(data))
    if isinstance(data, tuple | list) and any(getattr(each, "shape", ()) for each in data):
        tables = tuple(batch_table(f"{name}[{place}]", each) for place, each in enumerate(data))
        return Inputs(tables, type(data) if hasattr(data, "_fields") else tuple)
    return Inputs((batch_table(name, data),))


def _refusal(fault: str) -> TypeError:
    return TypeError(_FORM.format(fault=fault))
