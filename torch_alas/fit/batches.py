"""`fit`'s batches, which grow when their noise starts to hide the progress."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from torch_alas.closures.parts import Part
from torch_alas.closures.replay import without_side_effects
from torch_alas.closures.runner import Closure
from torch_alas.fit.data import MIN_ROWS, LossFunction, Task
from torch_alas.report import StepRecord, StepStatus

FIRST_SHARE = 0.05
MAX_FIRST_ROWS = 5000
HESSIAN_SHARE = 0.2
LINEAR_HESSIAN_ROWS = 15_000
# The share of a batch's decrease that other rows must confirm. A net gains from many noisy steps,
# while a linear model is done with a batch size as soon as noise shows.
CARRY_OVER = 0.3
LINEAR_CARRY_OVER = 0.7

Rows = tuple[Tensor, Tensor]


class GrowingBatches:
    """The closures for each step.

    Attributes:
        size: The rows in the next batch.
    """

    def __init__(
        self, model: nn.Module, loss_fn: LossFunction, task: Task, subsample: bool
    ) -> None:
        self._model, self._loss_fn, self._task, self._subsample = model, loss_fn, task, subsample
        self._generator = torch.Generator().manual_seed(0)
        self._unseen = torch.empty(0, dtype=torch.long)
        self._witness_loss = math.nan
        self._resize(min(max(FIRST_SHARE * len(task.x), MIN_ROWS), MAX_FIRST_ROWS))

    @property
    def is_whole(self) -> bool:
        return self.size == len(self._task.x)

    def closures(self) -> tuple[Closure, Closure | None]:
        closure = partial(self._loss, self._draw(self.size))
        # A linear model's Newton steps end in a handful, if the Hessian is good enough.
        rows = LINEAR_HESSIAN_ROWS if self._task.is_linear else MIN_ROWS
        rows = max(rows, round(HESSIAN_SHARE * self.size))
        is_small = len(self._task.x) <= MIN_ROWS or (self._task.is_linear and rows >= self.size)
        if is_small or not self._subsample:
            return closure, None
        return closure, partial(self._curvature_loss, self._draw(rows))

    def update(self, record: StepRecord) -> None:
        """Grow if too little of the step's decrease carried over to other rows."""
        if self.is_whole:
            return
        if record.status is not StepStatus.ACCEPTED:
            self._resize(4 * self.size)
            return
        before, self._witness_loss = self._witness_loss, self._measure()
        carried = (before - self._witness_loss) / (record.loss - record.new_loss)
        if self._task.is_linear and not carried >= LINEAR_CARRY_OVER:
            self._resize(4 * self.size)
        elif not carried >= CARRY_OVER:
            self._resize(self.size * math.exp(0.7 * min(1.0, CARRY_OVER - carried)))

    def _resize(self, size: float) -> None:
        total = len(self._task.x)
        self.size = total if size > 0.6 * total else round(size)  # By then, exactness is cheap.
        if not self.is_whole:
            self._witness = self._draw(self.size)
            self._witness_loss = self._measure()

    def _measure(self) -> float:
        with without_side_effects(self._task.x.device), torch.enable_grad():
            return self._loss(self._witness).item()

    def _draw(self, size: int) -> Rows:
        x, y = self._task.x, self._task.y
        if size >= len(x):
            return x, y
        if len(self._unseen) < size:
            self._unseen = torch.randperm(len(x), generator=self._generator, device="cpu")
            self._unseen = self._unseen.to(x.device)
        rows, self._unseen = self._unseen[:size], self._unseen[size:]
        return x.index_select(0, rows), y.index_select(0, rows)

    def _loss(self, rows: Rows) -> Tensor:
        return self._evaluate(rows).loss

    def _curvature_loss(self, rows: Rows) -> Tensor | Part:
        result = self._evaluate(rows)
        return result if self._task.has_gauss_newton else result.loss

    def _evaluate(self, rows: Rows) -> Part:
        output = self._model(rows[0])
        loss = self._loss_fn(output, rows[1])
        if self._task.is_summed:
            loss = loss * (len(self._task.x) / len(rows[0]))
        return Part(loss, output)
