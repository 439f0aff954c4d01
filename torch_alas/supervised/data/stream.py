"""A source's batches as they come, pass after pass."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from itertools import chain, count, pairwise
from typing import Any

import torch
from torch import Tensor

from torch_alas.core.mapped import HELD_BYTES, Spool
from torch_alas.supervised.data.batch import Minibatch, joined
from torch_alas.supervised.data.collecting import Hasher
from torch_alas.supervised.data.conforming import Conformer
from torch_alas.supervised.data.loading import READ_ONCE, Indexed, Source
from torch_alas.supervised.data.order import Order
from torch_alas.supervised.data.partition import Coupling, Splitter
from torch_alas.supervised.data.supply import Aside, Supply, batch_rows, most_held_out
from torch_alas.supervised.data.task import MIN_ROWS, Task

_JOINED_BYTES = 2**22  # Batches with more are worth a step each.


class FirstPass:
    """What a source's first pass has shown so far.

    Attributes:
        hashes: Those of its rows, if they are wanted.
    """

    def __init__(self, hasher: Hasher, hashes: Spool | None) -> None:
        self.hasher = hasher
        self.hashes = hashes
        self.order = Order()
        self.rows = 0
        self.has_ended = False

    def watching(self, batches: Iterable[Minibatch]) -> Iterator[Minibatch]:
        """It reads one batch ahead, so that the end is known with the last batch."""
        copies = (batch.copied() for batch in batches)  # A stream may use its memory again.
        for batch, following in pairwise(chain(copies, [None])):
            assert batch is not None
            self.order.add(batch.y.tables[0])
            if self.hashes is not None:
                self.hashes.add(self.hasher(batch))
            self.rows += batch.size
            self.has_ended = following is None
            yield batch


class Stream(Supply):
    """The batches of a loader or a dataset.

    A loader keeps its own batches, while those of a bare dataset are chosen here. Each goes
    ``through`` a function before the ``conformer``. If it ``joins`` small batches, a small model's
    Newton steps have enough rows.
    """

    def __init__(
        self,
        source: Source,
        conformer: Conformer,
        through: Callable[[Minibatch], Minibatch],
        joins: bool,
        first_pass: FirstPass,
    ) -> None:
        self.source = source
        self._conformer = conformer
        self._through = through
        self._joins = joins
        self._first_pass = first_pass
        task = conformer.first
        ranks = conformer.first.ranks
        self.splitting = Splitter(task, None).glance()
        self.total = round(ranks.sum(source.size or 0)[0])
        self._rows = task.size
        if isinstance(source, Indexed) and source.is_bare:
            self._rows = -(-batch_rows(task, self.total) // ranks.size)
        # Batch normalisation cannot take one row.
        has_norms = any("BatchNorm" in type(each).__name__ for each in task.model.modules())
        self._fewest = 2 if has_norms and task.size > 1 else 1
        self._left_out: Tensor | None = None
        self._batches: Iterator[Minibatch] | None = None
        self._sample: list[Minibatch] = []

    def batch(self, step: int) -> Task:
        self._batches = self._batches or self._passes(step)
        parts = list[Minibatch]()
        rows = 0
        size = 0
        had_ended = self._first_pass.has_ended
        while not parts or (self._joins and rows < MIN_ROWS and size < _JOINED_BYTES):
            batch = self._without_held_out(next(self._batches))
            if batch.size >= self._fewest:
                rows += batch.size
                size += batch.bytes
                part = self._through(batch)
                parts = [*parts, part] if not parts or part.form == parts[0].form else [part]
                if (
                    self.splitting.coupling is Coupling.TOTAL
                    or had_ended != self._first_pass.has_ended
                ):
                    break
        self._last = joined(parts)
        return self._conformer(self._last)

    def begin_pass(self) -> None:
        self._batches = None

    def on(self, source: Source, left_out: Tensor | None = None) -> "Stream":
        """Give the same kind of batches from another ``source``, without rows of some hashes."""
        other = copy(self)
        vars(other).update(source=source, _left_out=left_out, _batches=None, _sample=[])
        return other

    def check_last(self) -> None:
        try:
            self._conformer.checked(self._last)
        except ValueError as error:
            raise ValueError(f"In one of the data's batches: {error}") from None

    def sample(self) -> Sequence[Task]:
        if not self._sample:
            self._sample = self.source.ahead(most_held_out(self._rows), HELD_BYTES)[0]
        return self._tasks(self._sample)

    def set_aside(self, saved: Any) -> Aside:
        """A loader's held-out rows are its first, which later passes are then searched for."""
        source = self.source
        left_out = None
        wanted = most_held_out(self._rows, source.size or math.inf)
        if isinstance(source, Indexed):
            order = torch.randperm(
                source.size, generator=torch.Generator().manual_seed(1), device="cpu"
            )
            held_out = source.subset(order[:wanted]).ahead(wanted, 2 * HELD_BYTES)[0]
            rest = self.on(source.subset(order[wanted:].sort()[0]))
            return Aside(rest, self._tasks(held_out), rest.sample())
        if saved is None:
            ahead, has_ended = source.ahead((2 if source.size else 4) * wanted, 4 * HELD_BYTES)
            rows = sum(batch.size for batch in ahead)
            wanted = most_held_out(self._rows, rows) if has_ended else min(wanted, rows // 2)
            taken = max(1, round(len(ahead) * wanted / rows))
            saved = [
                [each.tables for each in part] for part in (ahead[:taken], ahead[taken:][:taken])
            ]
        like = source.ahead(0, 0)[0][0]
        held_out, trained = ([like.with_tables(t.cpu() for t in each) for each in p] for p in saved)
        if trained and self.splitting.coupling is not Coupling.TOTAL:
            hashes = torch.cat([self._first_pass.hasher(each) for each in held_out + trained])
            # Rows that recur by chance, as on a few categories, must still be trained on.
            values, counts = hashes.unique(return_counts=True)
            own = hashes[: sum(batch.size for batch in held_out)]
            left_out = own[torch.isin(own, values[counts == 1])]
        rest = self.on(source, left_out)
        return Aside(rest, self._tasks(held_out), self._tasks(trained or held_out), saved)

    def _tasks(self, batches: Iterable[Minibatch]) -> list[Task]:
        return [self._conformer(self._through(batch)) for batch in batches]

    def _without_held_out(self, batch: Minibatch) -> Minibatch:
        if self._left_out is None:
            return batch
        is_out = torch.isin(self._first_pass.hasher(batch), self._left_out)
        return batch.take(~is_out) if is_out.any() else batch

    def _passes(self, step: int) -> Iterator[Minibatch]:
        source = self.source
        first_pass = self._first_pass
        for number in count():
            batches: Iterator[Minibatch]
            if isinstance(source, Indexed) and first_pass.hashes is None:
                batches = source.shuffled(self._rows, step)
            elif isinstance(source, Indexed):
                batches = source.shuffled(self._rows, number * source.in_pass(self._rows), passes=1)
            else:
                batches = source.batches()
            if (first := next(batches, None)) is None:
                raise ValueError(READ_ONCE)
            batches = chain([first], batches)
            yield from batches if first_pass.has_ended else first_pass.watching(batches)
