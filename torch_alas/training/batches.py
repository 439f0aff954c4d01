"""`fit`'s steps for any model: `ALAS` on batches that grow as their noise hides the progress."""

import math
from functools import partial

import torch

from torch_alas.adaptive import plan
from torch_alas.closures.runner import Closure
from torch_alas.closures.trials import error_of, is_out_of_memory
from torch_alas.core.parameters import FlatParameters
from torch_alas.data.partition import Coupling, Cutter
from torch_alas.data.task import MIN_ROWS, Cut, Task
from torch_alas.optimizer import ALAS
from torch_alas.report import StepRecord, StepStatus
from torch_alas.training.hints import Hints

_FIRST_SHARE = 0.05  # Of the rows, in the exact Hessian's first batch. It is the paper's.
_MAX_FIRST_ROWS = 5000  # This many give a good first direction.
_HESSIAN_SHARE = 0.2  # Of the batch. Curvature needs fewer rows than the gradient does.
_LINEAR_HESSIAN_ROWS = 15_000  # With this many, a linear model's Newton steps end in a handful.
_CARRY_OVER = 0.3  # The share of a batch's decrease that other rows must confirm.
# Unlike a net, a linear model gains nothing from many noisy steps. On a net's rules, it takes 1.8
# times as long.
_LINEAR_CARRY_OVER = 0.7
_GROWTH_RATE = 0.7  # A batch whose decrease does not carry over at all doubles.
_LEAP = 4  # The growth when a batch size has nothing more to give.
# The structured models' steps are too cheap to watch, so they follow a schedule: the first rows,
# and the growth at each step. Gauss-Newton on Kronecker's would take three times as long.
_SCHEDULES = {plan.KRONECKER: (1000, 1.008), plan.GAUSS_NEWTON: (256, 1.001)}
# Up to this many rows, they take them all. On 10,000, Gauss-Newton's sketch then ends five times
# lower than its small batches do; on 20,000 the two are level.
_FEW_ROWS = {plan.KRONECKER: 2500, plan.GAUSS_NEWTON: 12_000}
_NEARLY_ALL = 0.6  # Past this share of the rows, exactness is cheap.


class GrowingBatches:
    """Takes the steps. The optimizer's plan says which method runs, and this gives it its rows.

    Attributes:
        size: The rows in the next batch.
    """

    def __init__(
        self,
        optimizer: ALAS,
        task: Task,
        cutter: Cutter,
        hints: Hints,
        parameters: FlatParameters,
        is_whole: bool,
    ) -> None:
        self._optimizer, self._task, self._cutter, self._hints = optimizer, task, cutter, hints
        group, self._parameters = optimizer.param_groups[0], parameters
        self._is_adaptive, self._method = group["variant"] == "adaptive", plan.EXACT
        if self._is_adaptive:
            self._method = plan.expected_method(group["hessian"], parameters)
        self._generator = torch.Generator().manual_seed(0)
        self._unseen = torch.empty(0, dtype=torch.long)
        self._witness: Cut | None = None
        self._resize(task.size if is_whole or cutter.coupling is Coupling.TOTAL else self._first())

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
        if not is_whole and self._method not in _SCHEDULES and self._witness is None:
            self._witness = self._draw(rows)
            self._witness_loss = self._task.value(self._witness)
        # A sample with no usable row, or on which no step gains, only calls for a larger one.
        self._optimizer._muted = () if is_whole else (StepStatus.NONFINITE, StepStatus.NO_DECREASE)
        self._optimizer.step(self._task.closure(self._draw(rows)), self._curvature_closure())
        record = self._optimizer.last_step
        assert record is not None
        latest, previous = self._optimizer._state.memory.plan, self._method
        self._method = latest.method if latest else previous
        if not is_whole:
            self._grow(record, is_new_method=self._method != previous)
        return record, rows

    def _first(self) -> float:
        size = self._task.size
        if self._method not in _SCHEDULES:
            return min(max(_FIRST_SHARE * size, MIN_ROWS), _MAX_FIRST_ROWS)
        return self._schedule[0] if size > _FEW_ROWS[self._method] else size

    @property
    def _schedule(self) -> tuple[int, float]:
        """Rows that interact must reach the whole set, which the slower schedule may never do."""
        interact = self._cutter.coupling is not Coupling.NONE
        return _SCHEDULES[plan.KRONECKER if interact else self._method]

    def _curvature_closure(self) -> Closure | None:
        task, hints, memory = self._task, self._hints, self._optimizer._state.memory
        rows = _LINEAR_HESSIAN_ROWS if hints.is_linear else MIN_ROWS
        rows = max(rows, round(_HESSIAN_SHARE * self.size))
        if self._cutter.coupling is Coupling.TOTAL or (hints.is_linear and rows >= self.size):
            return None
        if not self._is_adaptive or self._method != plan.EXACT:
            return None
        now = plan.Situation(self._parameters, remaining=memory.trend.remaining)
        if self.size == task.size and memory.plan and plan.is_near_zero(memory.plan, now):
            return None  # A sample would keep the plan from Gauss-Newton, which goes furthest.
        return task.closure(self._draw(rows), hints.has_gauss_newton)

    def _grow(self, record: StepRecord, is_new_method: bool) -> None:
        if record.status is not StepStatus.ACCEPTED:
            self._resize(_LEAP * self.size)
        elif self._method in _SCHEDULES:
            self._resize(self._first() if is_new_method else self._wanted * self._schedule[1])
        elif self._witness is not None:  # Grow if too little of the decrease carried over.
            before, self._witness_loss = self._witness_loss, self._task.value(self._witness)
            carried = (before - self._witness_loss) / (record.loss - record.new_loss)
            if self._hints.is_linear and not carried >= _LINEAR_CARRY_OVER:
                self._resize(_LEAP * self.size)
            elif not carried >= _CARRY_OVER:
                self._resize(self.size * math.exp(_GROWTH_RATE * min(1.0, _CARRY_OVER - carried)))

    def _resize(self, size: float) -> None:
        total, self._wanted, self._witness = self._task.size, size, None
        self.size = total if size > _NEARLY_ALL * total else round(size)

    def _draw(self, size: int) -> Cut:
        if size >= self._task.size:
            return self._cutter.whole()
        if len(self._unseen) < size:
            self._unseen = self._task.shuffled(self._generator)
        rows, self._unseen = self._unseen[:size], self._unseen[size:]
        self._samples.append(self._cutter.batch(rows))
        return self._samples[-1]
