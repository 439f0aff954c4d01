"""Rows that are drawn afresh in each pass, as under random augmentation, a window at a time.

A window is an ordinary `Task`. Before a head, it holds the frozen layers' output, so those run
once for each row that is drawn, however often a step evaluates it.
"""

from collections.abc import Iterator
from itertools import chain

from torch import Tensor, nn

from torch_alas.core.parameters import FlatParameters
from torch_alas.data.collecting import Joiner
from torch_alas.data.inputs import Inputs
from torch_alas.data.loading import READ_ONCE, Batch, Indexed, Streamed
from torch_alas.data.mapped import HELD_BYTES, room
from torch_alas.data.preparation import prepare
from torch_alas.data.rows import take
from torch_alas.data.task import MIN_ROWS, LossFunction, Task
from torch_alas.heads.detection import Head, find_head
from torch_alas.objective.team import Team
from torch_alas.step.take import Groups

_MOST_ROWS = 2**14  # In a window, unless it must hold a whole pass.


class Windows:
    """Each has as many rows as the first. ``size`` is that of a pass, or None if it has no end."""

    def __init__(
        self,
        source: Streamed | Indexed,
        size: int | None,
        trained: tuple[nn.Module, LossFunction, Groups],
        team: Team,
    ) -> None:
        self.source, self._size, self._team, self._rows = source, size, team, 0
        self._model, self._loss_fn, self._groups = trained
        self._batches = self._passes()
        self.total = round(team.sum(size or 2**53)[0])

    def next(self) -> Task:
        parameters, joiner, first = FlatParameters(self._groups), Joiner(), next(self._batches)
        like = parameters.tensors[0]
        head = find_head(prepare(self._model, self._loss_fn, first, like), parameters)
        for batch in chain([first], self._batches):
            batch = batch if head is None else _through(head, batch, parameters)
            self._rows = self._rows or self._length(batch)
            joiner.add(batch.with_tables([t[: self._rows - joiner.rows] for t in batch.tables]))
            if joiner.rows == self._rows:
                break
        model = self._model if head is None else head.alone()
        return prepare(model, self._loss_fn, joiner.joined(), like, self._team)

    def _length(self, batch: Batch) -> int:
        """A stream may be sorted, so only a whole pass is a fair sample of it."""
        row = sum(table.nbytes for table in batch.tables) / len(batch.y)
        if isinstance(self.source, Streamed) and self._size and 4 * self._size * row < room():
            return self._size
        return min(self._size or _MOST_ROWS, _MOST_ROWS, max(MIN_ROWS, int(HELD_BYTES / row)))

    def _passes(self) -> Iterator[Batch]:
        while True:
            source = self.source
            batches = source.shuffled() if isinstance(source, Indexed) else source.batches()
            if (first := next(batches, None)) is None:
                raise ValueError(READ_ONCE)
            yield from chain([first], batches)


def _through(head: Head, batch: Batch, parameters: FlatParameters) -> Batch:
    """The head's features, from inputs in the form that its task has them in."""

    def formed(table: Tensor, like: Tensor) -> Tensor:
        table = table[:, None] if table.dim() < like.dim() else table
        return table.to(like.dtype).to(like.device)

    likes = (take(table, slice(0)) for table in head.task.x.tables)
    x = head.task.x._replace(tables=tuple(map(formed, batch.tables, likes)))
    return Batch(Inputs((head.features_of(x, parameters),)), batch.y)
