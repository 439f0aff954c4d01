"""`fit`'s steps for any model: `ALAS` on batches that grow as their noise hides the progress."""

import math
from functools import partial

import torch

from torch_alas.adaptive.contest import NEAR_ZERO
from torch_alas.closures.runner import Closure
from torch_alas.closures.trials import error_of, is_out_of_memory
from torch_alas.fit.cuts import Coupling, Cutter
from torch_alas.fit.hints import Hints
from torch_alas.fit.task import MIN_ROWS, Cut, Task
from torch_alas.optimizer import ALAS
from torch_alas.options import INEXACT, STRUCTURED
from torch_alas.report import StepRecord, StepStatus

# With the exact Hessian:
FIRST_SHARE, MAX_FIRST_ROWS = 0.05, 5000
HESSIAN_SHARE, LINEAR_HESSIAN_ROWS = 0.2, 15_000
# The share of a batch's decrease that other rows must confirm. A net gains from many noisy steps,
# while a linear model is done with a batch size as soon as noise shows.
CARRY_OVER, LINEAR_CARRY_OVER = 0.3, 0.7
_GROWTH_RATE, _LEAP = 0.7, 4
# With a structured model, whose steps are cheap: the first rows, and the growth at each step.
_SCHEDULES = {"kronecker": (1000, 1.008), "gauss-newton": (256, 1.001)}
_SMALL_SCHEDULE = (1000, 1.03)  # For a model that a dense Hessian would fit.
_FEW_ROWS = 2500  # Up to this many, those models take them all.
_NEARLY_ALL = 0.6  # Past this share of the rows, exactness is cheap.


class GrowingBatches:
    """Takes the steps.

    Attributes:
        size: The rows in the next batch.
    """

    def __init__(
        self,
        optimizer: ALAS,
        task: Task,
        cutter: Cutter,
        hints: Hints,
        is_small: bool,
        is_whole: bool,
    ) -> None:
        """``is_small`` says that there are few enough parameters for a dense Hessian."""
        self._optimizer, self._task, self._cutter, self._hints = optimizer, task, cutter, hints
        group = optimizer.param_groups[0]
        self._is_adaptive = group["variant"] == "adaptive"
        self._method: str | None = group["hessian"]
        if self._is_adaptive and self._method == "auto" and not is_small:
            self._method = "kronecker"
        self._generator = torch.Generator().manual_seed(0)
        self._unseen = torch.empty(0, dtype=torch.long)
        self._schedules = dict.fromkeys(STRUCTURED, _SMALL_SCHEDULE) if is_small else _SCHEDULES
        self._may_shrink = group["hessian"] == "auto" and not is_small
        self._first_loss, self._remaining = 0.0, 1.0
        self._witness: Cut | None = None
        first = min(max(FIRST_SHARE * task.size, MIN_ROWS), MAX_FIRST_ROWS)
        if self._method in _SCHEDULES:
            first = self._schedules[self._method][0] if task.size > _FEW_ROWS else task.size
        self._resize(task.size if is_whole or cutter.coupling is Coupling.TOTAL else first)

    def step(self) -> tuple[StepRecord, int]:
        """The step's record, and its rows."""
        self._samples: list[Cut] = []
        try:
            return self._step()
        except Exception as error:
            # An error that belongs to the cut of the rows is no error, but the end of cutting.
            is_cut = self._cutter.coupling is not Coupling.TOTAL and not is_out_of_memory(error)
            if not (is_cut and any(error_of(partial(self._task.value, c)) for c in self._samples)):
                raise
        self._cutter.give_up(Coupling.TOTAL)
        self._resize(self._task.size)
        return self._step()

    def _step(self) -> tuple[StepRecord, int]:
        rows, is_whole = self.size, self.size == self._task.size
        if not is_whole and self._method not in STRUCTURED and self._witness is None:
            self._witness = self._draw(rows)
            self._witness_loss = self._task.value(self._witness)
        # A sample with no usable row, or on which no step gains, only calls for a larger one.
        self._optimizer._muted = () if is_whole else (StepStatus.NONFINITE, StepStatus.NO_DECREASE)
        self._optimizer.step(self._task.closure(self._draw(rows)), self._curvature_closure())
        record = self._optimizer.last_step
        assert record is not None
        if self.size < self._task.size:
            self._grow(record)
        self._first_loss = self._first_loss or record.loss
        self._remaining = record.new_loss / (self._first_loss or 1.0)
        self._method = record.hessian or self._method
        return record, rows

    def _curvature_closure(self) -> Closure | None:
        task = self._task
        # A linear model's Newton steps end in a handful, if the Hessian is good enough.
        rows = LINEAR_HESSIAN_ROWS if self._hints.is_linear else MIN_ROWS
        rows = max(rows, round(HESSIAN_SHARE * self.size))
        is_small = task.size <= MIN_ROWS or (self._hints.is_linear and rows >= self.size)
        is_near_zero = self._remaining < NEAR_ZERO and self.size == task.size
        if is_near_zero and self._is_squares and not self._hints.is_linear:
            return None  # Gauss-Newton on all the rows goes furthest.
        if (
            is_small
            or self._cutter.coupling is Coupling.TOTAL
            or not self._is_adaptive
            or self._method in INEXACT
        ):
            return None
        return task.closure(self._draw(rows), self._hints.has_gauss_newton)

    def _grow(self, record: StepRecord) -> None:
        if record.status is not StepStatus.ACCEPTED:
            self._resize(_LEAP * self.size)
        elif record.hessian in _SCHEDULES:
            # Gauss-Newton does best on few rows, and only on few does "auto" try it at once.
            is_due = self._is_squares and self._remaining < NEAR_ZERO and self._may_shrink
            self._may_shrink &= not is_due
            growth = self._schedules[record.hessian][1]
            self._resize(_SCHEDULES["gauss-newton"][0] if is_due else self._wanted * growth)
        elif self._witness is not None:  # Grow if too little of the decrease carried over.
            before, self._witness_loss = self._witness_loss, self._task.value(self._witness)
            carried = (before - self._witness_loss) / (record.loss - record.new_loss)
            if self._hints.is_linear and not carried >= LINEAR_CARRY_OVER:
                self._resize(_LEAP * self.size)
            elif not carried >= CARRY_OVER:
                self._resize(self.size * math.exp(_GROWTH_RATE * min(1.0, CARRY_OVER - carried)))

    def _resize(self, size: float) -> None:
        total, self._wanted, self._witness = self._task.size, size, None
        self.size = total if size > _NEARLY_ALL * total else round(size)

    @property
    def _is_squares(self) -> bool:
        return bool(self._optimizer._state.memory.carried.get("plan", {}).get("is_contested"))

    def _draw(self, size: int) -> Cut:
        if size >= self._task.size:
            return self._cutter.whole()
        if len(self._unseen) < size:
            self._unseen = self._task.shuffled(self._generator)
        rows, self._unseen = self._unseen[:size], self._unseen[size:]
        self._samples.append(self._cutter.batch(rows))
        return self._samples[-1]
