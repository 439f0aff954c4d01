"""Where a net's minibatches come from, and how many rows they have."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import work_size
from torch_alas.core.rows import subset
from torch_alas.supervised.data.holding_out import folds_of
from torch_alas.supervised.data.partition import Coupling, Splitting
from torch_alas.supervised.data.task import Task

# A batch has this many rows, over the cube root of a row's activations and the fourth root of its
# targets. Cheap rows must outweigh a step's fixed cost, and one with many targets is less noisy.
_ROWS = 4000
_MOST_ROWS = 1024  # Larger batches would leave too few steps.
_MOST_ACTIVATIONS = 2**24  # That is 64 MiB in float32.
# Fewer give too noisy a gradient to whiten.
_FEWEST_ROWS = 16
_FEWEST_SEQUENCES = 4
# The noise of several batches in a pass regularises.
_SMALL_SET_ROWS = 32
_BATCHES_IN_PASS = 8
_HELD_OUT_SHARE = 0.2  # It is one fold of five, as in the search for a head's decay.
# More would cost more than they tell.
_MOST_HELD_OUT_ROWS = 2000
_MOST_HELD_OUT_BATCHES = 32


class Aside(NamedTuple):
    """Some rows have been set aside, to tell when to stop and how much to decay.

    Attributes:
        rest: The batches that remain.
        held_out, trained: The rows that are set aside, and about as many of the others.
        saved: Whatever would be needed to set the same rows aside again.
    """

    rest: "Supply"
    held_out: Sequence[Task]
    trained: Sequence[Task]
    saved: Any = None


class Supply(ABC):
    """An endless series of batches.

    Attributes:
        total: The rows of all the ranks, or 0 if that is not known.
        splitting: What a glance at the loss has shown.
        is_whole: Every batch has all the rows.
    """

    total: int
    splitting: Splitting
    is_whole = False

    @abstractmethod
    def batch(self, step: int) -> Task:
        """Give this rank's rows for a ``step``."""

    @abstractmethod
    def sample(self) -> Sequence[Task]:
        """Give some of the rows that are trained on."""

    @abstractmethod
    def set_aside(self, saved: Any) -> Aside:
        """Hold some rows out: those that were ``saved``, if any were."""

    def check_last(self) -> None:  # noqa: B027
        """Raise if the latest batch has a gap, or anything else that tables are refused for."""


class TableSupply(Supply):
    """Shuffled batches of a task's rows, or all of them if their order matters."""

    def __init__(self, task: Task, splitting: Splitting, rows: int) -> None:
        self._task = task
        self._rows = rows
        self.total = task.total
        self.splitting = splitting
        batches = 1 if splitting.coupling is Coupling.TOTAL else max(1, round(task.total / rows))
        self._in_pass = min(batches, task.size)
        self.is_whole = batches == 1
        self._shuffled: tuple[int, Tensor] | None = None

    def batch(self, step: int) -> Task:
        task = self._task
        if self.is_whole:
            return task
        number, part = divmod(step, self._in_pass)
        if self._shuffled is None or self._shuffled[0] != number:
            self._shuffled = number, task.shuffled(torch.Generator().manual_seed(number))
        low, high = (task.size * end // self._in_pass for end in (part, part + 1))
        return task._replace(rows=self._shuffled[1][low:high])

    def sample(self) -> Sequence[Task]:
        task = self._task
        if self.splitting.coupling is Coupling.TOTAL:
            return [task]
        order = task.shuffled(torch.Generator().manual_seed(0))
        return in_pieces(task._replace(rows=order[: most_held_out(self._rows)]), self._rows)

    def set_aside(self, saved: None) -> Aside:
        task = self._task
        count = round(max(1 / _HELD_OUT_SHARE, task.total / most_held_out(self._rows)))
        is_out = torch.zeros(0, dtype=torch.bool, device="cpu")
        if self.splitting.coupling is not Coupling.TOTAL:
            inputs = [
                each if task.rows is None else subset(each, task.rows) for each in task.x.tables
            ]
            is_out = folds_of(task, inputs, count) == count - 1
        if not task.ranks.all(is_out.any()):  # The training loss must serve.
            return Aside(self, self.sample(), self.sample())
        kept, left_out = (task.rows_at(mask.nonzero()[:, 0]) for mask in (~is_out, is_out))
        rest = TableSupply(task.subset(kept), self.splitting, self._rows)
        return Aside(rest, in_pieces(task._replace(rows=left_out), self._rows), rest.sample())


def in_pieces(task: Task, rows: int) -> list[Task]:
    """Cut a task into pieces that fit in memory, as a batch of so many ``rows`` does."""
    task = task._replace(chunk_rows=max(task.chunk_rows, rows))
    return [task._replace(rows=task.indices(piece)) for piece in task.pieces()]


def batch_rows(task: Task, total: int) -> int:
    """Choose the rows of a batch, on all the ranks, which have a ``total`` of them."""
    activations = max(1.0, task.activations / work_size(1, task.y.device))
    targets = 1 if task.y.dtype == torch.uint8 else task.y.shape[1:].numel()  # Bytes are packed.
    rows = min(_ROWS / activations ** (1 / 3) / targets ** (1 / 4), _MOST_ROWS)
    rows = min(rows, _MOST_ACTIVATIONS / max(1.0, task.activations))
    rows = max(rows, _FEWEST_ROWS / math.sqrt(targets), _FEWEST_SEQUENCES) * task.ranks.size
    return task.ranks.first(round(min(rows, max(_SMALL_SET_ROWS, total / _BATCHES_IN_PASS))))


def most_held_out(rows: int, size: float = math.inf) -> int:
    """Give the rows to set aside from a set of this ``size``, whose batches have so many."""
    return round(min(_MOST_HELD_OUT_ROWS, _MOST_HELD_OUT_BATCHES * rows, _HELD_OUT_SHARE * size))
