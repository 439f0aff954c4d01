"""From a source's batches to tables, if two whole passes give the same rows.

A small source is cached. A large one stays where it is if it can be read in any order, and is
otherwise copied to a temporary file.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.messages import LOG
from torch_alas.data.loading import READ_ONCE, Batch, Indexed, Streamed
from torch_alas.data.mapped import HELD_BYTES, Spool, room
from torch_alas.data.rows import Rows, RowSource, joint_hashes, source_of
from torch_alas.data.tables import Scan

ENDLESS = 2**22  # A stream with no length is taken to have no end after this many rows.
_EMPTY = "The data is empty. Give at least one row."
_UNEVEN = (
    "The data's batches differ in the shape of {name}. Pad it to one length, in the dataset or in "
    "collate_fn. Only the x of a map-style Dataset, or that before a frozen backbone, may vary."
)


class Collected(NamedTuple):
    """What a source has shown.

    Attributes:
        rows: None unless they are the same in each pass, and can be kept.
        size: Their number, or None if the source has no end.
        is_in_order: They are in the order that the source gives them.
    """

    rows: Batch | None
    size: int | None
    is_in_order: bool = True


class Joiner:
    """Spools the tables of batches that have one form."""

    def __init__(self) -> None:
        self._first: Batch | None = None
        self.rows = self.bytes = 0

    def fits(self, batch: Batch) -> bool:
        return self._first is None or _form(batch) == _form(self._first)

    def add(self, batch: Batch) -> None:
        if self._first is None:
            self._first, self._spools = batch, [Spool() for _ in batch.tables]
        elif not self.fits(batch):
            raise ValueError(
                _UNEVEN.format(name="x" if batch.y[:0].equal(self._first.y[:0]) else "y")
            )
        for spool, table in zip(self._spools, batch.tables, strict=True):
            spool.add(table)
        self.rows += len(batch.y)
        self.bytes += sum(table.nbytes for table in batch.tables)

    def joined(self) -> Batch:
        if self._first is None:
            raise ValueError(_EMPTY)
        return self._first.with_tables([spool.table() for spool in self._spools])


def collect(source: Streamed | Indexed, must_repeat: bool = True) -> Collected:
    """Unless they ``must_repeat``, as held-out rows need not, one pass's rows are taken."""
    if isinstance(source, Indexed):
        return _indexed(source, must_repeat)
    return _streamed(source, must_repeat)


def _indexed(source: Indexed, must_repeat: bool) -> Collected:
    size = len(source.indices)
    firsts = [
        [joint_hashes(b.tables).tolist() for b in islice(source.batches(), 1)] for _ in range(2)
    ]
    if must_repeat and (source.is_resampled or firsts[0] != firsts[1]):
        return _changing(size)
    cache: Joiner | None = Joiner()
    targets, scans, seen, is_even, form = Joiner(), list[Scan](), [], True, None
    for batch in source.batches():
        scans = scans or [Scan("The data's x") for _ in batch.x.tables]
        for scan, table in zip(scans, batch.tables, strict=False):
            scan.add(table)
        targets.add(Batch(batch.x._replace(tables=()), batch.y))
        seen.append(int(joint_hashes(batch.tables).cumsum(0).sum()))
        is_even = is_even and _form(batch) == (form := form or _form(batch))
        if cache and is_even and cache.bytes <= HELD_BYTES:
            cache.add(batch)
        else:
            cache = None
    y = targets.joined().y
    again = (int(joint_hashes(each.tables).cumsum(0).sum()) for each in source.batches())
    if must_repeat and any(a != b for a, b in zip_longest(seen, again)):
        return _changing(size)
    if cache:
        return Collected(cache.joined(), size)
    if len(y) != size:  # A collate_fn has dropped rows, so an index is no row's place.
        return _streamed(source, False)
    LOG.info("The dataset's %d rows are read again whenever they are needed.", size)
    tables = _unread(source, batch, is_even)
    marked = [replace(t, extremes=scan.extremes) for t, scan in zip(tables, scans, strict=True)]
    return Collected(batch.with_tables([*marked, y]), size)


def _unread(source: Indexed, like: Batch, is_even: bool) -> Iterator[RowSource]:
    """A table for each input. They share one reading of the rows that each is asked for in turn."""
    last: list[tuple[Rows, list[Tensor]]] = []

    def read(rows: Rows, place: int) -> Tensor:
        if not (place and last and last[0][0] is rows):
            parts = (batch.tables for batch in source.batches(rows, at_once=not is_even))
            last[:] = [(rows, [torch.cat(each) for each in zip(*parts, strict=True)])]
        return last[0][1][place]

    for place, table in enumerate(like.tables[:-1]):
        shape = (len(source.indices), *table.shape[1:])
        yield RowSource(lambda r, p=place: read(r, p), shape, table.dtype, table.device, False)  # type: ignore[misc]


def _streamed(source: Streamed | Indexed, must_repeat: bool) -> Collected:
    kept: Joiner | None = Joiner()
    seen, size, most = Spool(), 0, room() / 2
    for batch in source.batches():
        seen.add(joint_hashes(batch.tables))
        if (size := size + len(batch.y)) > ENDLESS and not getattr(source, "has_length", True):
            return Collected(None, None)
        if kept and (not must_repeat or kept.fits(batch)) and kept.bytes < most:
            kept.add(batch)
        else:
            kept = None
    if not size:
        raise ValueError(_EMPTY)
    if not must_repeat:
        return Collected(kept.joined() if kept else None, size)
    first, second = seen.table(), _all_hashes(source.batches())
    if kept is None:
        LOG.info("The stream's rows are not kept: they differ in shape, or would fill the disk.")
        return Collected(None, size)
    if torch.equal(first, second):
        return Collected(kept.joined(), size)
    first, order = first.sort(stable=True)
    if not torch.equal(first, second.sort()[0]):
        return _changing(size)
    # An order of their own makes the rows the same in each run, as a checkpoint needs.
    rows = kept.joined()
    x = [
        t[order] if t.nbytes <= HELD_BYTES else source_of(t).subset(order) for t in rows.tables[:-1]
    ]
    return Collected(rows.with_tables([*x, rows.y[order]]), size, False)


def _changing(size: int) -> Collected:
    LOG.info("The data's rows differ from pass to pass, so each step gets fresh ones.")
    return Collected(None, size)


def _all_hashes(batches: Iterable[Batch]) -> Tensor:
    if not (found := [joint_hashes(batch.tables) for batch in batches]):
        raise ValueError(READ_ONCE)
    return torch.cat(found)


def _form(batch: Batch) -> list[object]:
    return [batch.x.names, *((table.shape[1:], table.dtype) for table in batch.tables)]
