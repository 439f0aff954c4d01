"""From the data of a call of `fit` to the rows that it trains on, and those that it holds out."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from torch_alas.closures.trials import error_of, is_out_of_memory
from torch_alas.core.messages import warn
from torch_alas.core.options import is_number
from torch_alas.core.parameters import FlatParameters
from torch_alas.data.collecting import ENDLESS, collect
from torch_alas.data.holding_out import find_originals, split_by_share
from torch_alas.data.loading import Indexed, Streamed, is_dataset, open_source
from torch_alas.data.preparation import prepare
from torch_alas.data.rows import Rows, take
from torch_alas.data.tables import read_weights
from torch_alas.data.task import Chunk, LossFunction, Task
from torch_alas.objective.team import Team
from torch_alas.step.take import Groups
from torch_alas.training.fingerprints import SAMPLE_ROWS, draws_of
from torch_alas.training.identity import Call
from torch_alas.training.validation import evaluating
from torch_alas.training.windows import Windows

_NEEDS_ALL_ROWS = (
    "The model or the loss runs only on all {rows} training rows at once, as when it holds a "
    "tensor with an entry for each row. Pass such a tensor among the inputs X, as a column of y, "
    "or as sample_weight, so that it is split with the rows; or leave out validation."
)
_NO_PLACES = (
    "sample_weight needs the same rows in the same order in each pass, and this data's change. "
    "Put the weights in a column of y, and apply them in the loss."
)


class Tasks(NamedTuple):
    """With ``windows``, the rows never repeat, and ``training`` is the first of those."""

    training: Task
    held_out: Task | None
    windows: Windows | None = None

    def call(self, name: str, groups: Groups) -> Call:
        """What a checkpoint must have been saved for."""
        task = self.training
        if self.windows is None:
            data: Any = [
                each and (each.x.tables, each.y, each.weights, each.rows) for each in self[:2]
            ]
            rows = _spread_rows(task)

            def loss(_: None) -> float:
                return task.value([Chunk(task.all_rows if task.probe is None else task.probe)])

            return Call(name, groups, data, lambda _: [task.loss(task.output(rows), rows)], loss)

        def losses(tables: list[Tensor]) -> list[Tensor]:
            own = task._replace(x=task.x._replace(tables=tuple(tables[:-1])), y=tables[-1])
            return [own.loss(own.output(slice(None)), slice(None))]

        tables = *task.x.tables, task.y
        data = [[tuple(table.shape) for table in tables], self.held_out is None]
        sample = [
            take(table, task.all_rows if task.probe is None else task.probe) for table in tables
        ]
        return Call(
            name, groups, data, losses, lambda _: 0.0, sample, draws=draws_of(self.windows.source)
        )


def tasks_of(
    trained: tuple[nn.Module, LossFunction, Groups],
    data: Sequence[Any],
    validation: Any,
    team: Team,
    sees_copies: bool,
) -> Tasks:
    """``data`` is X, y and any weights. With no y, X is a dataset or a loader.

    If it ``sees_copies``, a held-out share has all the copies of each of its rows.
    """
    (model, loss_fn, groups), (X, y, weights) = trained, data
    like, windows = FlatParameters(groups).tensors[0], None
    if y is None:
        X, y, source, size, weights = _read(X, weights, like, team)
        if y is None:
            if weights is not None:
                raise ValueError(_NO_PLACES)
            if is_number(validation):
                validation, size = _held_back(source, validation, sees_copies), len(source.indices)
            windows = Windows(source, size, trained, team)
    task = windows.next() if windows else prepare(model, loss_fn, (X, y, weights), like, team)
    if is_number(validation):
        return Tasks(*_split(task, validation, sees_copies))
    held_out = None if validation is None else _given(task._replace(model=model), validation, like)
    return Tasks(task, held_out, windows)


def _spread_rows(task: Task) -> Rows:
    """Rows from all through the task, or all of them if the model needs that."""
    if task.probe is None:
        return task.all_rows
    count = min(SAMPLE_ROWS, task.size, task.chunk_rows)
    return task.rows_at(torch.arange(count, device="cpu") * task.size // count)


def _read(data: Any, weights: Any, like: Tensor, team: Team) -> tuple[Any, ...]:
    """X and y, which are None unless every rank's are fixed; the source, its size, the weights."""
    source = open_source(data)
    is_tensors = type(data) is TensorDataset and len(data.tensors) == 2
    rows, size, is_in_order = (data.tensors, len(data), True) if is_tensors else collect(source)
    if size is None:
        warn(
            f"ALAS's fit has read {ENDLESS:,} rows of a stream with no length, and takes it to be "
            "endless. If it does end, give its dataset a __len__ method."
        )
    if weights is not None and not is_in_order:
        raise ValueError(_NO_PLACES)
    if weights is not None and isinstance(source, Indexed):  # They are the dataset's.
        weights = read_weights(weights, len(source.dataset), like)[list(source.indices)]  # type: ignore[arg-type]
    return *(rows if team.all(rows) and rows else (None, None)), source, size, weights


def _held_back(source: Streamed | Indexed, share: float, sees_copies: bool) -> Any:
    """One draw of a ``share`` of the rows, which the source then leaves out."""
    if isinstance(source, Streamed) or source.is_resampled:
        raise ValueError(
            "This data gives other rows in each pass, so no share of them can be held out. Pass "
            "a dataset of its own as validation."
        )
    other, indices = copy(source), source.indices
    order = torch.randperm(len(indices), generator=_generator(), device="cpu")
    firsts: dict[Any, int] = {}  # A sampler may give an index several times.
    originals = [firsts.setdefault(index, place) for place, index in enumerate(indices)]
    has_copies = sees_copies and len(firsts) < len(indices)
    parts = split_by_share(
        order, share, torch.tensor(originals, device="cpu") if has_copies else None
    )
    source.indices, other.indices = ([indices[place] for place in p.tolist()] for p in parts)
    return collect(other, must_repeat=False).rows


def _split(task: Task, share: float, sees_copies: bool) -> tuple[Task, Task]:
    if task.probe is None:
        raise ValueError(_NEEDS_ALL_ROWS.format(rows=task.size))
    originals = find_originals(task.x.tables, task.y) if sees_copies else None
    parts = split_by_share(task.shuffled(_generator()), share, originals)
    training, held_out = map(task.subset, parts)
    plain, sample = held_out._replace(has_graph=False), [Chunk(task.probe)]
    with evaluating(task.model):
        needs_graph = error_of(lambda: plain.value(sample), "validation with no graph")
    return training, held_out if needs_graph else plain


def _generator() -> torch.Generator:
    """A share is drawn the same way every time."""
    return torch.Generator().manual_seed(1)


def _given(task: Task, data: Any, like: Tensor) -> Task:
    try:
        if is_dataset(data) and not (data := collect(open_source(data), must_repeat=False).rows):
            raise ValueError("The rows cannot be kept. Pass fewer, or a map-style Dataset.")
        with evaluating(task.model):
            held_out = prepare(task.model, task.loss_fn, data, like, task.team, trains=False)
    except Exception as error:
        if is_out_of_memory(error):
            raise
        cause = f" {_NEEDS_ALL_ROWS.format(rows=task.size)}" if task.probe is None else ""
        kind = type(error) if type(error) in (TypeError, RuntimeError) else ValueError
        raise kind(f"In validation: {error}{cause}") from error
    if held_out.probe is None:
        return held_out
    # With no graph to count, the activations are taken to be those of training.
    return held_out._replace(chunk_rows=min(held_out.chunk_rows, task.chunk_rows))
