"""Held-out rows: when to measure them, when to stop, and the best weights so far."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_alas.fit.task import Task
from torch_alas.options import is_number

_SPACING = 1.25  # Rows trained between measurements, for each held-out row. A step costs far more.
# It stops when the best is this many measurements and steps old, and this share of the run.
_MEASUREMENTS, _STEPS, _SHARE = 6, 20, 0.3


def check_validation(validation: Any) -> None:
    is_share = is_number(validation) and 0 < validation < 1
    is_pair = isinstance(validation, tuple | list) and len(validation) in (2, 3)
    if not (validation is None or is_share or is_pair):
        shown = repr(validation) if is_number(validation) else f"a {type(validation).__name__}"
        raise ValueError(
            "validation must be a fraction strictly between 0 and 1, or a pair (X, y), not "
            f"{shown}."
        )


def split(
    task: Task, validation: Any, prepare: Callable[[Sequence[Any]], Task]
) -> tuple[Task, Task]:
    """The training rows and the held-out ones. A fraction is drawn the same way every time."""
    if not is_number(validation):
        try:
            return task, prepare(validation)
        except (ValueError, TypeError, RuntimeError) as error:
            raise type(error)(f"In validation: {error}") from error
    count = max(1, round(float(validation) * task.size))
    if count >= task.size:
        raise ValueError(
            f"validation={validation} leaves none of the {task.size} rows to train on."
        )
    order = torch.randperm(task.size, generator=torch.Generator().manual_seed(1), device="cpu")
    training, held_out = (
        rows.sort()[0].to(task.y.device) for rows in (order[count:], order[:count])
    )
    return task.subset(training), task.subset(held_out)


class Validation:
    """The starting weights count as a candidate."""

    def __init__(self, task: Task, trained: Sequence[Tensor]) -> None:
        self._task, self._trained = task, trained
        self._best_loss = math.inf
        self._steps = self._best_step = self._rows = self._misses = 0
        self._best = self._copy()
        self._measure()

    @property
    def has_ended(self) -> bool:
        waited = self._steps - self._best_step
        return self._misses >= _MEASUREMENTS and waited >= max(_STEPS, _SHARE * self._steps)

    def after_step(self, rows: int, is_last: bool) -> float | None:
        """The held-out loss, if it is due."""
        self._steps, self._rows = self._steps + 1, self._rows + rows
        return self._measure() if is_last or self._rows >= _SPACING * self._task.size else None

    def finish(self) -> None:
        """Put the best weights and buffers back."""
        if self._rows:
            self._measure()
        with torch.no_grad():
            for tensor, best in zip(self._tensors(), self._best, strict=True):
                tensor.data = best if tensor.shape != best.shape else tensor.data.copy_(best)

    def _measure(self) -> float:
        modes = {
            module: module.training
            for module in self._task.model.modules()
            if hasattr(module, "training")
        }
        try:
            for module in modes:
                module.training = False
            loss = self._task.measure(self._task.closure())
        finally:
            for module, mode in modes.items():
                module.training = mode
        self._rows, self._misses = 0, self._misses + 1
        if loss < self._best_loss:
            self._best_loss, self._best_step, self._misses = loss, self._steps, 0
            self._best = self._copy()
        return loss

    def _tensors(self) -> list[Tensor]:
        return [*self._trained, *self._task.model.buffers()]

    def _copy(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self._tensors()]
