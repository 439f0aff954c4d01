"""Held-out rows: when to measure them, when to stop, and the best weights so far."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_alas.closures.trials import error_of, is_out_of_memory
from torch_alas.core.messages import warn
from torch_alas.core.options import is_number
from torch_alas.data.partition import Cutter, is_check_due
from torch_alas.data.preparation import prepare
from torch_alas.data.task import Chunk, Task
from torch_alas.training.weights import BestWeights

_SPACING = 1.25  # Rows trained between measurements, for each held-out row. A step costs far more.
# A noisy loss has surely stopped improving only when its best is old by all of these measures.
_MEASUREMENTS = 6  # One or two misses happen by chance.
_STEPS = 20  # The damping needs this many to adapt.
_SHARE = 0.3  # Of the run, since progress slows as it goes on.
_NOT_FINITE = (
    "ALAS's fit measured a validation loss that is not finite ({loss}), and ignores such "
    "measurements. If none is finite, the model keeps its last weights. Check the held-out rows "
    "for values that the model or the loss cannot take, such as the log of a negative number."
)
_NEEDS_ALL_ROWS = (
    "The model or the loss runs only on all {rows} training rows at once, as when it holds a "
    "tensor with an entry for each row. Pass such a tensor among the inputs X, as a column of y, "
    "or as sample_weight, so that it is split with the rows; or leave out validation."
)


def check_validation(validation: Any) -> None:
    is_share = is_number(validation) and 0 < validation < 1
    is_pair = isinstance(validation, tuple | list) and len(validation) in (2, 3)
    if not (validation is None or is_share or is_pair):
        shown = repr(validation) if is_number(validation) else f"a {type(validation).__name__}"
        raise ValueError(
            "validation must be a fraction strictly between 0 and 1, or a pair (X, y), not "
            f"{shown}."
        )


def split(task: Task, validation: Any, like: Tensor) -> tuple[Task, Task]:
    """The training rows and the held-out ones. A fraction is drawn the same way every time."""
    if not is_number(validation):
        return task, _given(task, validation, like)
    if task.probe is None:
        raise ValueError(_NEEDS_ALL_ROWS.format(rows=task.size))
    count = max(1, round(float(validation) * task.size))
    if count >= task.size:
        raise ValueError(
            f"validation={validation} leaves none of the {task.size} rows to train on."
        )
    order = task.shuffled(torch.Generator().manual_seed(1))
    training, held_out = (task.subset(rows.sort()[0]) for rows in (order[count:], order[:count]))
    plain, sample = held_out._replace(has_graph=False), [Chunk(task.probe)]
    with _evaluating(task.model):
        return training, held_out if error_of(lambda: plain.value(sample)) else plain


def _given(task: Task, data: Sequence[Any], like: Tensor) -> Task:
    try:
        with _evaluating(task.model):
            held_out = prepare(task.model, task.loss_fn, data, like, trains=False)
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


class Validation:
    """A `HeldOut`. The starting weights count as a candidate."""

    def __init__(self, task: Task, optimizer: Optimizer) -> None:
        self._task, self.best = task, BestWeights(task.model, optimizer)
        self._steps = self._best_step = self._rows = self._misses = self._measurements = 0
        self._has_warned = False
        with _evaluating(task.model):
            self._cutter = Cutter(task, None)
        self.measure()

    @property
    def has_ended(self) -> bool:
        waited = self._steps - self._best_step
        return self._misses >= _MEASUREMENTS and waited >= max(_STEPS, _SHARE * self._steps)

    def after_step(self, rows: int, is_last: bool) -> float | None:
        self._steps, self._rows = self._steps + 1, self._rows + rows
        return self.measure() if is_last or self._rows >= _SPACING * self._task.size else None

    def finish(self) -> None:
        """Give the last weights their chance to be the best."""
        if self._rows:
            self.measure()

    def measure(self) -> float:
        with _evaluating(self._task.model):
            # Also after the first step, since zero weights can hide that the rows interact.
            if self._measurements == 1 or is_check_due(self._measurements):
                self._cutter.confirm()
            loss = self._task.value(self._cutter.whole())
        self._rows, self._measurements = 0, self._measurements + 1
        if self.best.offer(loss):
            self._best_step, self._misses = self._steps, 0
        elif math.isfinite(self.best.loss):
            self._misses += 1
        if self._steps and not (math.isfinite(loss) or self._has_warned):
            self._has_warned = True
            warn(_NOT_FINITE.format(loss=loss))
        return loss


@contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules() if hasattr(module, "training")}
    try:
        for module in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
