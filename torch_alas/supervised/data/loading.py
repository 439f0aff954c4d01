"""A dataset or a loader, as passes over its batches."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from copy import copy
from itertools import chain, count, islice, tee
from numbers import Number
from typing import Any

import numpy
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, default_collate

from torch_alas.core.internals import collate, default_collate_fn_map
from torch_alas.core.limits import require_rows
from torch_alas.supervised.data.batch import Minibatch, batch_table, checked

_BATCH_ROWS = 64  # A bare dataset is read so many rows at a time, which even large images allow.
_WORKER_OPTIONS = "num_workers", "worker_init_fn", "multiprocessing_context", "timeout"
_MOST_DRAWS = 100  # A sampler that draws each row more often than this in one pass has no end.
EMPTY = "The data is empty. Give at least one row."
READ_ONCE = (
    "The data can be read only once, but fit needs many passes. Pass a Dataset, or an "
    "IterableDataset whose __iter__ starts again from the beginning, and not a generator."
)


def is_dataset(data: object) -> bool:
    """Say whether it is a loader, or something that a loader takes and that is no array."""
    is_array = hasattr(data, "__array__") or hasattr(data, "tocsr") or isinstance(data, str)
    is_indexed = hasattr(data, "__getitem__") and not (is_array or isinstance(data, Mapping))
    return is_indexed or isinstance(data, DataLoader | IterableDataset)


class Streamed:
    """A loader's batches, as it gives them.

    Attributes:
        size: The rows of its dataset, if that has a length. A pass may have more or fewer.
        drops_rows: It leaves out a last, short batch, whose rows change as it shuffles.
    """

    def __init__(self, loader: DataLoader[Any]) -> None:
        self.size = len(loader.dataset) if isinstance(loader.dataset, Sized) else None
        self.drops_rows = loader.drop_last
        self.loader = loader
        self._begun: Iterator[Minibatch] | None = None

    def batches(self) -> Iterator[Minibatch]:
        """Give one pass."""
        begun = self._begun
        self._begun = None
        return begun or self.new_pass()

    def new_pass(self) -> Iterator[Minibatch]:
        return checked(self.loader)

    def ahead(self, rows: float, size: float) -> tuple[list[Minibatch], bool]:
        """Look at the next pass, up to so many ``rows`` and bytes, and say if that is all of it."""
        batches = self.batches()
        found, has_ended = _leading(batches, rows, size)
        self._begun = chain(_drained(deque(found)), batches)
        return found, has_ended


class Indexed:
    """The rows of a map-style dataset at some ``indices``, which can be read in any order.

    They go through the ``loader``'s workers and its ``collate_fn``. Any ``weights`` are by place.

    Attributes:
        is_bare: The user gave the dataset alone, and so no size for its batches.
    """

    drops_rows = False

    def __init__(
        self,
        loader: DataLoader[Any],
        indices: Sequence[Any],
        is_bare: bool,
        weights: Tensor | None = None,
    ) -> None:
        self.loader = loader
        self.indices = indices
        self.weights = weights
        self.is_bare = is_bare
        self.size = len(indices)

    def batches(self) -> Iterator[Minibatch]:
        """Give one pass, in order."""
        rows = self.loader.batch_size or _BATCH_ROWS
        return self._read(range(i, min(i + rows, self.size)) for i in range(0, self.size, rows))

    def ahead(self, rows: float, size: float) -> tuple[list[Minibatch], bool]:
        """Look at a pass in a random order, as `Streamed.ahead` does."""
        length = self.loader.batch_size or _BATCH_ROWS
        return _leading(self.shuffled(length, 0, passes=1), rows, size)

    def shuffled(self, rows: int, start: int, passes: int | None = None) -> Iterator[Minibatch]:
        """Give batches of about so many ``rows``, from the one numbered ``start`` on."""
        in_pass = self.in_pass(rows)

        def places() -> Iterator[list[int]]:
            for number in islice(count(start // in_pass), passes):
                generator = torch.Generator().manual_seed(number)
                order = torch.randperm(self.size, generator=generator, device="cpu")
                for part in range(max(0, start - number * in_pass), in_pass):
                    low, high = (self.size * end // in_pass for end in (part, part + 1))
                    yield order[low:high].tolist()

        return self._read(places(), start)

    def in_pass(self, rows: int) -> int:
        """Count the batches of about so many ``rows`` in a shuffled pass."""
        return max(1, round(self.size / rows))

    def subset(self, places: Tensor) -> "Indexed":
        weights = None if self.weights is None else self.weights[places]
        indices = [self.indices[place] for place in places.tolist()]
        return Indexed(self.loader, indices, self.is_bare, weights)

    def _read(self, batches: Iterable[Sequence[int]], seed: int = 0) -> Iterator[Minibatch]:
        asked, weighed = tee(batches)
        # The workers' seeds must not come from torch's own stream, which a checkpoint restores.
        generator = torch.Generator().manual_seed((torch.initial_seed() + seed) % 2**63)
        loader = DataLoader(
            self.loader.dataset,
            batch_sampler=([self.indices[place] for place in places] for places in asked),
            collate_fn=self.loader.collate_fn,
            generator=generator,
            prefetch_factor=self.loader.prefetch_factor,
            **{name: getattr(self.loader, name) for name in _WORKER_OPTIONS},
        )
        for batch, places in zip(checked(loader), weighed, strict=False):
            weights = None if self.weights is None else self.weights[list(places)]
            yield batch._replace(weights=weights)


Source = Streamed | Indexed


def open_source(data: Any, needs_places: bool = False) -> Source:
    """If the call ``needs_places`` for its rows, a loader's sampler must say which those are."""
    is_bare = not isinstance(data, DataLoader)
    if is_bare and not isinstance(data, IterableDataset | Sized):
        raise TypeError(f"The {type(data).__name__} has no length. Give it a __len__ method.")
    loader = DataLoader(data, _BATCH_ROWS) if is_bare else data
    if type(loader) is DataLoader and loader.collate_fn is default_collate:
        loader = copy(loader)
        loader.collate_fn = _collate
    source = Streamed(loader)
    require_rows("The dataset", source.size or 0)
    if source.size == 0:
        raise ValueError(EMPTY)
    if isinstance(loader.dataset, IterableDataset):
        return source
    if is_bare:
        return Indexed(loader, range(len(data)), is_bare=True)
    # A subclass may change the batches as it gives them, and with no sampler the rows are batches.
    is_plain = type(loader).__iter__ is DataLoader.__iter__ and loader.batch_sampler is not None
    indices = _indices(loader, source.size) if needs_places and is_plain and source.size else None
    return source if indices is None else Indexed(loader, indices, is_bare=False)


def _indices(loader: DataLoader[Any], size: int) -> list[Any] | None:
    """Give the indices of a pass, with any that are dropped, or None if the passes differ."""

    def one_pass() -> list[Any]:
        batches = [loader.sampler] if loader.batch_size else loader.batch_sampler or []
        indices = islice(chain.from_iterable(batches), _MOST_DRAWS * size)
        return [index.item() if isinstance(index, Tensor) else index for index in indices]

    first, second = one_pass(), one_pass()
    if first == second:
        return first
    return sorted(first) if sorted(first) == sorted(second) else None


def _leading(
    batches: Iterator[Minibatch], rows: float, size: float
) -> tuple[list[Minibatch], bool]:
    found = []
    for batch in batches:
        found.append(batch.copied())
        rows -= batch.size
        size -= batch.bytes
        if rows < 0 or size < 0:
            return found, False
    if not found:
        raise ValueError(EMPTY)
    return found, True


def _drained(batches: deque[Minibatch]) -> Iterator[Minibatch]:
    """Each batch is freed once it has been used."""
    while batches:
        yield batches.popleft()


def _collate(rows: list[Any]) -> Any:
    """Torch's default would drop an array's mask, and split a list of numbers into columns."""

    def join(arrays: list[Any], collate_fn_map: Any) -> Tensor:
        return batch_table("the dataset's array", list(arrays))

    def join_lists(lists: list[Any], collate_fn_map: Any) -> Any:
        if _holds_numbers(lists[0]):
            return join(lists, collate_fn_map)
        return collate([tuple(each) for each in lists], collate_fn_map=collate_fn_map)

    rows = [tuple(row) for row in rows] if type(rows[0]) is list else rows
    own = {numpy.ndarray: join, list: join_lists}
    return collate(rows, collate_fn_map=default_collate_fn_map | own)


def _holds_numbers(value: Any) -> bool:
    return isinstance(value, Number) or (type(value) is list and all(map(_holds_numbers, value)))
