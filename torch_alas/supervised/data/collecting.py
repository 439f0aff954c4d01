"""From a source's batches to tables, if its passes give the same rows."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.mapped import HELD_BYTES, NoRoom, Spool
from torch_alas.core.ranks import Ranks
from torch_alas.core.rows import joint_hashes
from torch_alas.supervised.data.batch import Minibatch
from torch_alas.supervised.data.loading import EMPTY, READ_ONCE, Source, Streamed

CACHED_ROWS = 2**15  # A loader gives so many small rows in a fraction of a second.
MOST_ROWS = 2**24  # A pass that must be read whole is taken to have no end after this many.
_QUIET_PASSES = 3  # One shuffle may drop a row again by chance, but hardly three.


class Unkept(ValueError):
    """A pass cannot be joined into tables. The message says why."""


class Collected(NamedTuple):
    """A loader's pass as tables.

    The ``rows`` are the same in each pass, and so is their order if it ``is_in_order``.
    """

    rows: Minibatch
    is_in_order: bool


class Hasher:
    """A hash of each row, which ignores what its batch has padded it to."""

    def __init__(self, first: Minibatch) -> None:
        self._pads = [_padding(table) for table in first.tables]

    def __call__(self, batch: Minibatch) -> Tensor:
        pairs = zip(batch.tables, self._pads, strict=True)
        return joint_hashes([table - pad if pad else table for table, pad in pairs])


class Joiner:
    """The tables that are being joined from batches of one form."""

    def __init__(self, batches: Iterable[Minibatch] = ()) -> None:
        self._first: Minibatch | None = None
        self.rows = 0
        for batch in batches:
            self.add(batch)

    def add(self, batch: Minibatch) -> None:
        if self._first is None:
            self._first = batch
            self._spools = [Spool() for _ in batch.tables]
        elif batch.form != self._first.form:
            raise Unkept("its batches differ in shape")
        self.rows += batch.size
        if self.rows > MOST_ROWS:
            raise Unkept(f"it goes on past {MOST_ROWS:,} rows")
        try:
            for spool, table in zip(self._spools, batch.tables, strict=True):
                spool.add(table)
        except NoRoom as error:
            raise Unkept(str(error)) from None

    def joined(self) -> Minibatch:
        if self._first is None:
            raise ValueError(EMPTY)
        return self._first.with_tables(spool.table() for spool in self._spools)


class Shuffled(Streamed):
    """A loader whose passes are read whole, and given in a random order."""

    def __init__(self, source: Streamed) -> None:
        super().__init__(source.loader)
        self._rows = source.ahead(0, 0)[0][0].size

    def new_pass(self) -> Iterator[Minibatch]:
        rows = Joiner(super().new_pass()).joined()
        order = torch.randperm(rows.size, device="cpu")
        return map(rows.take, order.tensor_split(-(-rows.size // self._rows)))


def cached(source: Source, must_repeat: bool = True) -> Collected | None:
    """Give the rows of a small source. Held-out rows need not repeat, as one pass serves."""
    (first, *_), _ = source.ahead(0, 0)
    if (source.size or 0) * max(1 / CACHED_ROWS, first.bytes / first.size / HELD_BYTES) > 1:
        return None
    batches, has_ended = source.ahead(CACHED_ROWS, HELD_BYTES) if not source.size else ([], True)
    if not has_ended or any(batch.form != first.form for batch in batches):
        return None
    hasher = Hasher(first)
    joiner = Joiner()
    hashes = []
    for batch in source.batches():
        if joiner.rows > CACHED_ROWS or batch.form != first.form:
            return None
        joiner.add(batch)
        hashes.append(hasher(batch))
    if not must_repeat:
        return Collected(joiner.joined(), True)
    return collect(source, hasher, torch.cat(hashes))


def collect(
    source: Source,
    hasher: Hasher,
    earlier: Tensor,
    through: Callable[[Minibatch], Minibatch] | None = None,
) -> Collected | None:
    """Read a pass into tables, if its rows have the hashes of an ``earlier`` pass.

    Each batch is first sent ``through`` any function. The result is None if the rows change, and
    the reading stops as soon as that shows.
    """
    joiner = Joiner()
    hashes = Spool()
    known = earlier.sort()[0]
    strangers = 0

    def keep(batch: Minibatch, own: Tensor) -> None:
        joiner.add(batch if through is None else through(batch))
        hashes.add(own)

    spare = 0  # The rows that a pass may leave out.
    for batch in source.batches():
        spare = spare or source.drops_rows * (batch.size - 1)
        own = hasher(batch)
        strangers += int(_are_new(own, known).sum())
        if strangers > spare or joiner.rows >= len(earlier):
            return None
        keep(batch, own)
    if not joiner.rows:
        raise ValueError(READ_ONCE)
    found = hashes.table()
    if torch.equal(found, earlier):
        return Collected(joiner.joined(), True)
    if not (spare or torch.equal(found.sort()[0], known)):
        return None
    quiet = 0
    while spare and quiet < (1 if joiner.rows == source.size else _QUIET_PASSES):
        known = hashes.table().sort()[0]
        before = joiner.rows
        for batch in source.batches():
            own = hasher(batch)
            is_new = _are_new(own, known)
            if is_new.any():
                keep(batch.take(is_new), own[is_new])
            if joiner.rows > len(earlier) + spare:
                return None
        quiet = quiet + 1 if joiner.rows == before else 0
    rows = joiner.joined()
    # An order of their own makes the rows the same in each run, as a checkpoint needs.
    return Collected(
        rows.take(hashes.table().argsort()) if rows.bytes <= HELD_BYTES else rows, False
    )


def whole(
    source: Source, through: Callable[[Minibatch], Minibatch] | None = None
) -> Collected | None:
    """Give the rows of a source of any size, or None if they change."""
    hasher = Hasher(source.ahead(0, 0)[0][0])
    hashes = Spool()
    rows = 0
    for batch in source.batches():
        hashes.add(hasher(batch))
        rows = rows + batch.size
        if rows > MOST_ROWS:
            raise Unkept(f"it goes on past {MOST_ROWS:,} rows")
    return collect(source, hasher, hashes.table(), through)


def without_padding(found: Collected, source: Source, ranks: Ranks) -> Minibatch:
    """Leave out the rows by which a ``DistributedSampler`` has made the ranks' passes equal."""
    rows = found.rows
    size = source.size or 0
    is_dealt = found.is_in_order and rows.size == -(-size // ranks.size)
    if ranks.all(is_dealt) and len(set(ranks.gather(size))) == 1:
        return rows.take(slice(len(range(ranks.rank, size, ranks.size))))
    return rows


def _are_new(hashes: Tensor, known: Tensor) -> Tensor:
    """Mark the ``hashes`` that are not among the sorted ``known`` ones."""
    return known[torch.searchsorted(known, hashes).clamp_(max=len(known) - 1)] != hashes


def _padding(table: Tensor) -> int:
    """Guess the index that rows are padded with. A hash ignores zeros at a row's end."""
    is_indices = table.dtype in (torch.int32, torch.int64) and table.dim() == 2 and table.numel()
    return int(table[:, -1].mode()[0]) if is_indices else 0
