"""The loss and the user's metric on rows that are not trained on."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.internals import tree_leaves, tree_map_only
from torch_alas.core.messages import Warner
from torch_alas.core.pace import is_check_due
from torch_alas.core.records import saved
from torch_alas.core.rows import Rows, joined, take
from torch_alas.engine.closures.trials import error_of
from torch_alas.run.modes import evaluating
from torch_alas.run.weights import Score
from torch_alas.supervised.data.anchor import Scored
from torch_alas.supervised.data.packing import users_targets
from torch_alas.supervised.data.partition import Coupling, Splitter, Splitting
from torch_alas.supervised.data.task import Chunk, Task
from torch_alas.supervised.metric import Metric, measure_metric

# Outputs are joined for one call of the loss, up to so many rows and numbers.
_JOINED_ROWS = 2**13
_JOINED_NUMBERS = 2**22
_NOT_FINITE = (
    "ALAS's fit measured a validation {name} that is not finite ({value}), and ignores such "
    "measurements. If none is finite, the model keeps its last weights. Check the held-out rows "
    "for values that the model or the loss cannot take, such as the log of a negative number."
)


@saved
class Measurements(NamedTuple):
    """How the held-out rows may be split, how often they have been measured, and their number."""

    splitting: Splitting
    total: int = 0
    rows: int = 0


class HeldOutLoss(ABC):
    """The loss of a ``task``'s model in evaluation mode, which is measured without a trace."""

    def __init__(self, task: Task, metric: Metric | None, warner: Warner) -> None:
        self._task = task
        self._metric = metric
        self._warner = warner

    @abstractmethod
    def start(self) -> Measurements: ...

    def measure(self, state: Measurements, warns: bool = True) -> tuple[Score, Measurements]:
        with evaluating(self._task.model):
            score, state = self._measure(state)
        name, value = ("loss", score.loss) if score.metric is None else ("metric", score.metric)
        if warns and not math.isfinite(value):
            self._warner.tell({"validation": _NOT_FINITE.format(name=name, value=value)})
        return score, state._replace(total=state.total + 1)

    @abstractmethod
    def _measure(self, state: Measurements) -> tuple[Score, Measurements]: ...

    def _metric_of(self, parts: Sequence[tuple[Any, list[Any]]]) -> float:
        """It gets all the rows at once, since one such as AUC is no sum over them."""
        assert self._metric is not None
        ranks = self._task.ranks
        try:
            outputs, forms = joined(ranks.gather(joined(parts)))
        except RuntimeError as error:
            if "Sizes of tensors" not in str(error):
                raise
            raise ValueError(
                "metric gets all the held-out rows at once, but their outputs or targets differ in "
                "shape from batch to batch. Pad them to one length."
            ) from None
        return ranks.first(measure_metric(self._metric, outputs, forms))


class TableLoss(HeldOutLoss):
    """The held-out loss on tables.

    It runs in chunks only where they are shown to add up to the loss on all the rows.
    """

    def start(self) -> Measurements:
        with evaluating(self._task.model):
            return Measurements(Splitter(self._task, None).first_look())

    def _measure(self, state: Measurements) -> tuple[Score, Measurements]:
        task = self._task
        splitting = state.splitting
        splitter = Splitter(task, None)
        # Also at the second, since zero weights can hide that the rows interact.
        if state.total == 1 or is_check_due(state.total):
            splitting = splitter.confirmed(splitting)
        splitting = splitter.with_whole(splitting)
        assert splitting.whole is not None
        score = Score(splitter.value(splitting, task.value(splitting.whole)))
        pieces = task.pieces() if splitting.coupling is Coupling.NONE else [task.all_rows]

        def metric() -> float:
            outputs = (tree_map_only(Tensor, Tensor.detach, task.output(rows)) for rows in pieces)
            forms = (_target_forms(task, rows) for rows in pieces)
            return self._metric_of(list(zip(outputs, forms, strict=True)))

        score = score if self._metric is None else score._replace(metric=task.quietly(metric))
        return score, Measurements(splitting, state.total, task.total)


class BatchedLoss(HeldOutLoss):
    """The held-out loss from one pass over some ``batches``, which are like the ``task``.

    Their outputs are joined where they can be, so that a weighted or masked mean is exact.
    """

    def __init__(
        self,
        task: Task,
        batches: Callable[[], Iterable[Task]],
        splitting: Splitting,
        metric: Metric | None,
        warner: Warner,
    ) -> None:
        super().__init__(task, metric, warner)
        self._batches = batches
        self._splitting = splitting

    def start(self) -> Measurements:
        return Measurements(self._splitting)

    def _measure(self, state: Measurements) -> tuple[Score, Measurements]:
        is_summed = self._splitting.is_summed
        kept = list[tuple[Any, list[Any]]]()

        def measure() -> tuple[Score, Measurements]:
            total = 0.0
            rows = 0
            for task, (output, y, weights) in self._groups(kept):
                loss = task._replace(y=y, weights=weights).loss(output, slice(None))
                total += loss.item() * (1 if is_summed else len(y))
                rows += len(y)
            total, count = self._task.ranks.sum(total, rows)
            metric = None if self._metric is None else self._metric_of(kept)
            score = Score(total if is_summed else total / count, metric)
            return score, state._replace(rows=round(count))

        return self._task.quietly(measure)

    def _groups(self, kept: list[tuple[Any, list[Any]]]) -> Iterator[tuple[Task, Scored]]:
        """Give the loss's arguments, and keep the metric's."""
        group: list[Scored] = []
        rows = numbers = 0
        last = self._task
        form = None
        for task in self._batches():
            weights = None if task.weights is None else take(task.weights, task.all_rows)
            own = Scored(task.output(task.all_rows), take(task.y, task.all_rows), weights)
            if self._metric is not None:  # The loss may work in place.
                output = tree_map_only(Tensor, lambda each: each.detach().clone(), own.output)
                kept.append((output, _target_forms(task, task.all_rows)))
            tensors = [each for each in tree_leaves(own) if isinstance(each, Tensor)]
            is_by_row = all(each.shape[:1] == (len(own.y),) for each in tensors)
            is_free = is_by_row and self._splitting.coupling is not Coupling.TOTAL
            is_free &= not self._task.has_graph  # Each graph must be freed before the next.
            own_form = [each.shape[1:] for each in tensors] if is_free else None
            is_full = rows >= _JOINED_ROWS or numbers >= _JOINED_NUMBERS
            if group and (is_full or form is None or own_form != form):
                yield last, joined(group)
                group = []
                rows = 0
                numbers = 0
            group.append(own)
            rows += len(own.y)
            numbers += sum(map(torch.numel, tensors))
            last = task
            form = own_form
        yield last, joined(group)


def _target_forms(task: Task, rows: Rows) -> list[Any]:
    """Give the targets as the user shaped them, and as the loss takes them."""
    forms = [task.y] if task.given_y is None else [task.given_y, task.y]
    return [users_targets(task.loss_fn, take(form, rows, copy=True)) for form in forms]


def without_graph(task: Task) -> Task:
    """Give the task with autograd off, unless its model or its loss needs that in evaluation."""
    plain = task._replace(has_graph=False)
    rows = task.all_rows if task.probe is None else task.few_rows
    with evaluating(task.model):
        return (
            task
            if error_of(lambda: plain.value([Chunk(rows)]), "validation with no graph")
            else plain
        )
