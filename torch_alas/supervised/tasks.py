"""From the data of a call of `fit` to the rows that it trains on, and those that it holds out."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from torch_alas.core.messages import Warner
from torch_alas.core.options import is_number
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.ranks import Ranks
from torch_alas.core.rows import Rows
from torch_alas.engine.closures.trials import is_out_of_memory
from torch_alas.engine.step.take import Groups
from torch_alas.run.fingerprints import SAMPLE_ROWS, draws_of
from torch_alas.run.identity import RunInputs
from torch_alas.run.modes import evaluating
from torch_alas.supervised.arguments import is_held_out_dataset
from torch_alas.supervised.choice import may_have_solver
from torch_alas.supervised.data.collecting import (
    CACHED_ROWS,
    Unkept,
    cached,
    whole,
    without_padding,
)
from torch_alas.supervised.data.conforming import Conformer
from torch_alas.supervised.data.holding_out import find_originals, split_by_share
from torch_alas.supervised.data.loading import Indexed, Source, open_source
from torch_alas.supervised.data.packing import users_loss
from torch_alas.supervised.data.partition import Coupling, Splitter
from torch_alas.supervised.data.preparation import prepare
from torch_alas.supervised.data.supply import batch_rows, in_pieces
from torch_alas.supervised.data.tables import read_weights
from torch_alas.supervised.data.task import Chunk, LossFunction, Task
from torch_alas.supervised.held_out import BatchedLoss, HeldOutLoss, TableLoss, without_graph
from torch_alas.supervised.metric import Metric

_NEEDS_ALL_ROWS = (
    "The model or the loss runs only on all {rows} training rows at once, as when it holds a "
    "tensor with an entry for each row. Pass such a tensor among the inputs X, as a column of y, "
    "or as sample_weight, so that it is split with the rows; or leave out validation."
)
_NO_PLACES = (
    "sample_weight needs the same rows in the same order in each pass, and this data's change. "
    "Put the weights in a column of y, and apply them in the loss."
)
_NO_SHARE = (
    "This data gives other rows in each pass, so no share of them can be held out. Pass a dataset "
    "of its own as validation."
)


class Loaded(NamedTuple):
    """A source that is read as the run goes, and what gives its batches their form."""

    source: Source
    conformer: Conformer

    def tasks(self) -> Iterator[Task]:
        """Give one pass. A stream with no length may have no end, so only its start is read."""
        rows = 0
        for batch in self.source.batches():
            yield self.conformer(batch)
            rows += batch.size
            if rows >= max(CACHED_ROWS, self.source.size or 0):
                break


class Tasks(NamedTuple):
    """The rows to train on, and any that are held out."""

    training: Task | Loaded
    held_out: Task | Loaded | None

    @property
    def first(self) -> Task:
        """Give the training rows, or their first batch."""
        return _first(self.training)

    def held_out_loss(
        self, groups: Groups, metric: Metric | None, warner: Warner
    ) -> HeldOutLoss | None:
        """A net's held-out rows take one pass, as checks of their chunks would cost several."""
        held_out = self.held_out
        if held_out is None:
            return None
        task = _first(held_out)
        if isinstance(held_out, Task) and may_have_solver(groups):
            return TableLoss(task, metric, warner)
        with evaluating(task.model):
            splitting = Splitter(task, None).glance()
        if isinstance(held_out, Loaded):
            return BatchedLoss(task, held_out.tasks, splitting, metric, warner)
        is_whole = splitting.coupling is Coupling.TOTAL
        pieces = [task] if is_whole else in_pieces(task, batch_rows(self.first, task.total))
        return BatchedLoss(task, lambda: pieces, splitting, metric, warner)

    def call(self, name: str, groups: Groups, is_loader: bool) -> RunInputs:
        """Describe what a checkpoint must have been saved for."""
        task = self.first
        data = [_facts(each) for each in self]
        if isinstance(self.training, Task):
            rows = _spread_rows(task)

            def loss(_: None) -> float:
                return task.value([Chunk(task.all_rows if task.probe is None else task.probe)])

            def terms(_: None) -> list[Tensor]:
                return [task.loss(task.output(rows), rows)]

            return RunInputs(name, groups, data, terms, loss, is_loader=is_loader)
        source, conformer = self.training
        first = source.ahead(0, 0)[0][0]

        def losses(tables: list[Tensor]) -> list[Tensor]:
            own = conformer(first.with_tables(table.cpu() for table in tables))
            return [own.loss(own.output(slice(None)), slice(None))]

        draws = draws_of(source.batches)
        return RunInputs(name, groups, data, losses, lambda _: 0.0, first.tables, None, draws, True)


def tasks_of(
    trained: tuple[nn.Module, LossFunction, Groups],
    data: Sequence[Any],
    validation: Any,
    ranks: Ranks,
    sees_copies: bool,
) -> Tasks:
    """``data`` is X, y and any weights. With no y, X is a dataset or a loader.

    If it ``sees_copies``, a held-out share has all the copies of each of its rows.
    """
    model, loss_fn, groups = trained
    X, y, weights = data
    like = FlatParameters(groups).tensors[0]
    if y is None and type(X) is TensorDataset and len(X.tensors) == 2:
        data = *X.tensors, weights
    elif y is None:
        source = _opened(X, weights, is_number(validation), like)
        data = _tables(source, weights, is_number(validation), groups, ranks)
        if not data:
            if is_number(validation):
                source, validation = _held_back(source, validation)
            training = _loaded(source, model, loss_fn, like, ranks, trains=True)
            return Tasks(
                training, None if validation is None else _given(_first(training), validation, like)
            )
    task = prepare(model, loss_fn, data, like, ranks)
    if is_number(validation):
        return Tasks(*_split(task, validation, sees_copies))
    return Tasks(task, None if validation is None else _given(task, validation, like))


def _first(rows: Task | Loaded) -> Task:
    return rows if isinstance(rows, Task) else rows.conformer.first


def _facts(rows: Task | Loaded | None) -> Any:
    if isinstance(rows, Loaded):
        return rows.source.size, getattr(rows.source, "weights", None)
    return rows and (rows.x.tables, rows.y, rows.weights, rows.rows)


def _spread_rows(task: Task) -> Rows:
    """Give rows from all through the task, or all of them if the model needs that."""
    if task.probe is None:
        return task.all_rows
    count = min(SAMPLE_ROWS, task.size, task.chunk_rows)
    return task.rows_at(torch.arange(count, device="cpu") * task.size // count)


def _opened(data: Any, weights: Any, has_share: bool, like: Tensor) -> Source:
    source = open_source(data, needs_places=has_share or weights is not None)
    if weights is not None and isinstance(source, Indexed):  # They are the dataset's.
        own = read_weights(weights, len(source.loader.dataset), like)[list(source.indices)].cpu()  # type: ignore[arg-type]
        source.weights = own
    return source


def _tables(source: Source, weights: Any, has_share: bool, groups: Groups, ranks: Ranks) -> Any:
    """Give X, y and any weights, if every rank's rows are to be kept as tables from the start."""
    found = None
    if isinstance(source, Indexed):
        found = cached(source) if source.is_bare or has_share or may_have_solver(groups) else None
    elif has_share or weights is not None:  # Neither has a meaning until the stream has ended.
        try:
            found = whole(source)
        except Unkept as error:
            name, advice = ("validation", _NO_SHARE) if has_share else ("sample_weight", _NO_PLACES)
            raise ValueError(
                f"{name} needs all the rows, but {error}. {advice.partition('. ')[2]}"
            ) from None
        if weights is not None and not (found and found.is_in_order):
            raise ValueError(_NO_PLACES)
        if found is None:
            raise ValueError(_NO_SHARE)
        found = found._replace(rows=found.rows._replace(weights=weights))
    elif may_have_solver(groups):
        found = cached(source)
    return without_padding(found, source, ranks) if ranks.all(found) and found else None


def _loaded(
    source: Source,
    model: nn.Module,
    loss_fn: LossFunction,
    like: Tensor,
    ranks: Ranks,
    trains: bool,
) -> Loaded:
    first = source.ahead(0, 0)[0][0]
    conformer = Conformer(model, loss_fn, first, like, ranks, trains)
    if isinstance(source, Indexed) and source.weights is not None and not conformer.first.is_summed:
        total, rows = ranks.sum(source.weights.sum().item(), source.size)
        source.weights = source.weights * (rows / total)
    return Loaded(source, conformer)


def _held_back(source: Source, share: float) -> tuple[Source, Source]:
    if not isinstance(source, Indexed):
        raise ValueError(_NO_SHARE)
    order = torch.randperm(source.size, generator=_generator(), device="cpu")
    firsts: dict[Any, int] = {}  # A sampler may give an index several times.
    originals = [firsts.setdefault(index, place) for place, index in enumerate(source.indices)]
    copies = torch.tensor(originals, device="cpu") if len(firsts) < source.size else None
    training, held_out = map(source.subset, split_by_share(order, share, copies))
    return training, held_out


def _split(task: Task, share: float, sees_copies: bool) -> tuple[Task, Task]:
    if task.probe is None:
        raise ValueError(_NEEDS_ALL_ROWS.format(rows=task.size))
    originals = find_originals(task.x.tables, task.y) if sees_copies else None
    parts = split_by_share(task.shuffled(_generator()), share, originals)
    training, held_out = map(task.subset, parts)
    return training, without_graph(held_out)


def _generator() -> torch.Generator:
    """A share is drawn the same way every time."""
    return torch.Generator().manual_seed(1)


def _given(task: Task, data: Any, like: Tensor) -> Task | Loaded:
    model = task.model
    loss_fn = users_loss(task.loss_fn)
    ranks = task.ranks
    try:
        with evaluating(model):
            if isinstance(data, Indexed) or is_held_out_dataset(data):
                source = data if isinstance(data, Indexed) else open_source(data)
                found = cached(source, must_repeat=False)
                if not ranks.all(found) or found is None:
                    return _loaded(source, model, loss_fn, like, ranks, trains=False)
                data = found.rows
            held_out = prepare(model, loss_fn, data, like, ranks, trains=False)
    except Exception as error:
        if is_out_of_memory(error):
            raise
        cause = f" {_NEEDS_ALL_ROWS.format(rows=task.size)}" if task.probe is None else ""
        kind = type(error) if type(error) in (TypeError, RuntimeError) else ValueError
        raise kind(f"In validation: {error}{cause}") from error
    if held_out.probe is None:
        return held_out
    # With no graph to count, the activations are taken to be those of training.
    chunk_rows = min(held_out.chunk_rows, task.chunk_rows)
    return held_out._replace(chunk_rows=chunk_rows, activations=task.activations)
