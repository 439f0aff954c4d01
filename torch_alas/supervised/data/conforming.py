"""Giving each of a loader's batches the form that its first one was found to need."""

from torch import Tensor, nn

from torch_alas.core.ranks import Ranks
from torch_alas.core.rows import is_inexact
from torch_alas.supervised.data.batch import Minibatch
from torch_alas.supervised.data.inputs import Inputs
from torch_alas.supervised.data.packing import UnpackingLoss, packed
from torch_alas.supervised.data.preparation import PROBE_ROWS, prepare
from torch_alas.supervised.data.task import LossFunction, Task


class Conformer:
    """The conversion of a loader's batches to tasks.

    It checks the ``first`` batch in full, and a later one if that has indices of a new range.

    Attributes:
        first: That batch's task.
    """

    def __init__(
        self,
        model: nn.Module,
        loss_fn: LossFunction,
        first: Minibatch,
        like: Tensor,
        ranks: Ranks,
        trains: bool = True,
    ) -> None:
        self._model = model
        self._loss_fn = loss_fn
        self._like = like
        self._trains = trains
        self.first = self.checked(first)._replace(ranks=ranks)
        # An accelerator cannot recover from an index that is out of range.
        is_indices = [not (like.is_cpu or is_inexact(table)) for table in first.tables]
        self._ranges = {i: _range(t) for i, t in enumerate(first.tables) if is_indices[i]}
        place = len(first.x.tables)
        if set(_range(first.tables[place])) <= {0, 1}:  # A binary loss takes any label in silence.
            self._ranges[place] = 0, 1

    def checked(self, batch: Minibatch) -> Task:
        """Raise whatever these rows would as tables."""
        data = batch.x, batch.y, batch.weights
        rows = min(PROBE_ROWS, batch.size)
        return prepare(
            self._model, self._loss_fn, data, self._like, trains=self._trains, probe_rows=rows
        )

    def __call__(self, batch: Minibatch) -> Task:
        self._check_ranges(batch)
        task = self.first
        if isinstance(task.loss_fn, UnpackingLoss):
            loss_fn, y = packed(task.loss_fn, _formed(batch.y, task.loss_fn.layout))
            task = task._replace(loss_fn=loss_fn, y=y)
        else:
            given = batch.y.tables[0]
            task = task._replace(y=_like(given, task.y), given_y=None)
            if self.first.given_y is not None:
                task = task._replace(given_y=_like(given, self.first.given_y))
        weights = None if batch.weights is None else batch.weights.to(self._like.device)
        return task._replace(x=self.inputs(batch), weights=weights, total=batch.size)

    def inputs(self, batch: Minibatch) -> Inputs:
        return _formed(batch.x, self.first.x)

    def _check_ranges(self, batch: Minibatch) -> None:
        tables = batch.tables if self._ranges else []
        wider = {}
        for place, (low, high) in self._ranges.items():
            own_low, own_high = _range(tables[place])
            wider[place] = min(low, own_low), max(high, own_high)
        if wider != self._ranges:
            self.checked(batch)
            self._ranges = wider


def _range(table: Tensor) -> tuple[float, float]:
    if table.is_complex() or not table.numel():
        return -1, -1
    low, high = table.aminmax()
    return float(low), float(high)


def _formed(given: Inputs, like: Inputs) -> Inputs:
    pairs = zip(given.tables, like.tables, strict=True)
    return like._replace(tables=tuple(_like(table, first) for table, first in pairs))


def _like(table: Tensor, first: Tensor) -> Tensor:
    """A vector may have become a column, a column a vector, and one-hot rows their labels."""
    if table.dim() < first.dim():
        table = table[..., None]
    elif table.dim() > first.dim():
        is_column = 1 in (table.shape[1], table.shape[-1])
        table = (
            table.squeeze(-1 if table.shape[-1] == 1 else 1)
            if is_column
            else table.long().argmax(1)
        )
    return table.to(first.dtype).to(first.device)
