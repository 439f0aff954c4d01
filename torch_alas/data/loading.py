"""A `Dataset` or a `DataLoader`, as passes over batches of ``(x, y)``."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
)

from torch_alas.core.arrays import as_tensor
from torch_alas.core.internals import collate, default_collate_fn_map
from torch_alas.core.limits import require_rows
from torch_alas.data.inputs import Inputs
from torch_alas.data.rows import Rows

_BATCH_ROWS = 64  # Of a bare dataset. So many large images are still few bytes.
_WORKER_OPTIONS = "num_workers", "worker_init_fn", "multiprocessing_context", "timeout"
_FORM = (
    "Each of the data's rows must be a pair (x, y), where y is a number or an array, and x is an "
    "array, or a tuple or dict of them. {fault} Convert the rows in the dataset, or in collate_fn."
)
READ_ONCE = (
    "The data can be read only once, but fit needs many passes. Pass a Dataset, or an "
    "IterableDataset whose __iter__ starts again from the beginning, and not a generator."
)


class Batch(NamedTuple):
    """Some rows, on the host."""

    x: Inputs
    y: Tensor

    @property
    def tables(self) -> list[Tensor]:
        return [*self.x.tables, self.y]  # type: ignore[list-item]

    def with_tables(self, tables: Sequence[Any]) -> "Batch":
        return Batch(self.x._replace(tables=tuple(tables[:-1])), tables[-1])


def is_dataset(data: object) -> bool:
    return isinstance(data, Dataset | DataLoader)


class Streamed:
    """Rows that come only in the order that their source gives."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        self._loader = loader
        self.has_length = hasattr(loader.dataset, "__len__")

    def batches(self) -> Iterator[Batch]:
        return _checked(self._loader)


class _Wanted:
    """A batch sampler that can be pointed at other rows, so that one set of workers serves."""

    indices: Sequence[Any] = ()
    size = 1

    def __iter__(self) -> Iterator[list[Any]]:
        indices, size = self.indices, self.size
        return (list(indices[start : start + size]) for start in range(0, len(indices), size))


class Indexed:
    """Rows that can be read in any order, through the ``loader``'s workers and its ``collate_fn``.

    Attributes:
        indices: The dataset's, of the rows that the loader's sampler gives.
        is_resampled: It gives other rows in each pass.
    """

    def __init__(self, loader: DataLoader[Any]) -> None:
        self._sampler, self.dataset = loader.batch_sampler, loader.dataset
        self._size = loader.batch_size or _BATCH_ROWS
        self.indices, self.is_resampled = _indices(loader)
        self._wanted = _Wanted()
        # The workers' seeds must not come from torch's own stream, which a step replays.
        seed = int(torch.randint(2**62, (), device="cpu"))
        self._generator = torch.Generator().manual_seed(seed)
        self._loader = DataLoader(
            loader.dataset,
            batch_sampler=self._wanted,
            collate_fn=loader.collate_fn,
            generator=self._generator,
            prefetch_factor=loader.prefetch_factor,
            persistent_workers=loader.num_workers > 0,
            **{name: getattr(loader, name) for name in _WORKER_OPTIONS},
        )
        self._failure: Exception | None = None

    def batches(self, rows: Rows = slice(None), at_once: bool = False) -> Iterator[Batch]:
        """``rows`` are places among the ``indices``."""
        if isinstance(rows, slice):
            return self._read(self.indices[rows], at_once)
        return self._read([self.indices[place] for place in rows.tolist()], at_once)

    def shuffled(self) -> Iterator[Batch]:
        if self.is_resampled:
            return self._read([index for batch in self._sampler or () for index in batch], False)
        order = torch.randperm(len(self.indices), generator=self._generator, device="cpu")
        return self.batches(order)

    def _read(self, indices: Sequence[Any], at_once: bool) -> Iterator[Batch]:
        if self._failure is not None:  # A probe has swallowed it, and a dead worker never answers.
            raise self._failure
        shared = -(-len(indices) // max(1, self._loader.num_workers))
        size = max(1, len(indices) if at_once else min(self._size, shared))
        self._wanted.indices, self._wanted.size = indices, size
        try:
            yield from _checked(self._loader)
        except RuntimeError as error:
            self._failure = error if "DataLoader worker" in str(error) else None
            raise


def open_source(data: Any) -> Streamed | Indexed:
    if isinstance(data, Dataset):
        if not (isinstance(data, IterableDataset) or hasattr(data, "__len__")):
            raise TypeError(f"The {type(data).__name__} has no length. Give it a __len__ method.")
        data = DataLoader(data, batch_size=_BATCH_ROWS, collate_fn=_collate)
    for counted in data.dataset, data.sampler:
        require_rows("The dataset", len(counted) if isinstance(counted, Sized) else 0)
    # A subclass may change the batches as it gives them, and with no sampler the rows are batches.
    is_plain = type(data).__iter__ is DataLoader.__iter__ and data.batch_sampler is not None
    is_indexed = is_plain and not isinstance(data.dataset, IterableDataset)
    return Indexed(data) if is_indexed else Streamed(data)


def _collate(rows: list[Any]) -> Any:
    """Torch's default, which would drop an array's mask and refuse a reversed one."""

    def join(arrays: list[Any], collate_fn_map: Any) -> Tensor:
        return _as_tensor("the dataset's array", list(arrays))

    return collate(rows, collate_fn_map=default_collate_fn_map | {numpy.ndarray: join})


def _indices(loader: DataLoader[Any]) -> tuple[Sequence[Any], bool]:
    """With the last batch even if the loader drops it, since its rows change as it shuffles."""
    sampler = getattr(loader.batch_sampler, "sampler", None)
    if type(sampler) is DistributedSampler:  # Its padding would count some rows twice.
        return range(sampler.rank, len(loader.dataset), sampler.num_replicas), False  # type: ignore[arg-type]
    plain: Any = sampler if type(sampler) in (SequentialSampler, RandomSampler) else None
    if plain and len(plain) == len(plain.data_source) and not getattr(plain, "replacement", False):
        return range(len(plain)), False  # A list of a long dataset's indices would be large.

    def one_pass() -> list[Any]:
        batches = [loader.sampler] if loader.batch_size else loader.batch_sampler or []
        return [i.item() if isinstance(i, Tensor) else i for batch in batches for i in batch]

    first, second = one_pass(), one_pass()
    if first and not second:
        raise ValueError(READ_ONCE)
    if first != second:
        first.sort()
        if first != sorted(second):
            return first, True
    return range(len(first)) if first == list(range(len(first))) else first, False


def _checked(batches: Iterable[Any]) -> Iterator[Batch]:
    try:
        with torch.device("cpu"):  # A loader draws its workers' seed on the default device.
            batches = iter(batches)
        for batch in batches:
            if batch is not None and len((found := _as_batch(batch)).y):
                yield found
    except (TypeError, RuntimeError) as error:
        if not any(text in str(error) for text in ("collate", "equal size", "not resizable")):
            raise
        cause = str(error).strip().splitlines()[-1]
        raise (
            error if "pair (x, y)" in cause else _refusal(f"Joining them failed: {cause}.")
        ) from None


def _as_batch(batch: Any) -> Batch:
    if not (isinstance(batch, tuple | list) and len(batch) == 2):
        count = f" of {len(batch)}" if isinstance(batch, tuple | list | Mapping) else ""
        raise _refusal(f"But a batch of them is a {type(batch).__name__}{count}.")
    x, y = batch[0], _as_tensor("y", batch[1])
    if isinstance(x, Mapping):
        inputs = Inputs(tuple(_as_tensor(f"x[{k!r}]", v) for k, v in x.items()), dict, tuple(x))
    elif isinstance(x, tuple | list):
        inputs = Inputs(tuple(_as_tensor(f"x[{i}]", v) for i, v in enumerate(x)), tuple)
    else:
        inputs = Inputs((_as_tensor("x", x),))
    if any(table.shape[0] != len(y) for table in inputs.tables):
        shapes = ", ".join(str(tuple(table.shape)) for table in inputs.tables)
        raise _refusal(f"But a batch has {len(y)} targets, and an x of shape {shapes}.")
    return Batch(inputs, y)


def _as_tensor(name: str, value: Any) -> Tensor:
    try:
        tensor = as_tensor(name, value).cpu().to_dense()
    except (TypeError, ValueError) as error:
        raise _refusal(f"But {error}") from None
    if not tensor.dim():
        raise _refusal(
            f"But a batch's {name} is a single number, so the loader needs a batch_size."
        )
    return tensor


def _refusal(fault: str) -> TypeError:
    return TypeError(_FORM.format(fault=fault))
