"""The steps on rows that never repeat. There is no fixed objective, so they never converge."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch_alas.core.records import saved
from torch_alas.data.task import Task
from torch_alas.step.take import Groups
from torch_alas.training.interface import Progress, Stepper
from torch_alas.training.model import trainable
from torch_alas.training.pace import Pace
from torch_alas.training.windows import Windows

# The loss on rows that have not been trained on is level once it has not fallen by this share in
# so many windows.
_GAIN, _PATIENCE = 2e-3, 10


@saved
class FreshState(NamedTuple):
    """The ``rows`` and the ``losses`` are those of the steps on this window."""

    inner: Any
    rows: int = 0
    losses: tuple[float, ...] = ()
    pace: Pace = Pace()

    @property
    def chosen(self) -> float:
        return self.inner.chosen


class FreshStepper(Stepper[FreshState]):
    """Another stepper takes the steps, and is given a new window whenever it has used one up.

    If it ``may_end``, it does once the loss on new rows is level.
    """

    def __init__(
        self,
        windows: Windows,
        first: Task,
        make: Callable[[Task], Stepper[Any]],
        groups: Groups,
        may_end: bool,
    ) -> None:
        self._windows, self._make, self._groups, self._may_end = windows, make, groups, may_end
        self._use(first)

    def start(self) -> FreshState:
        return FreshState(self._inner.start())

    def verdict(self, state: FreshState) -> str:
        return "validation" if self._may_end and state.pace.is_level(_PATIENCE) else ""

    def finish(self, state: FreshState) -> None:
        self._inner.finish(state.inner)

    def step(self, state: FreshState) -> tuple[Progress, FreshState]:
        if state.rows >= self._total or self._trainable != trainable(self._groups):
            self._use(self._windows.next())
            state = state._replace(rows=0, losses=())
        progress, inner = self._inner.step(state.inner)
        rows, losses, pace = (
            state.rows + progress.rows,
            (*state.losses, progress.record.loss),
            state.pace,
        )
        if rows >= self._total:
            mean = sum(losses) / len(losses)
            pace = pace.after(mean, 1 - math.copysign(_GAIN, mean))
        return progress._replace(reason=""), FreshState(inner, rows, losses, pace)

    def _use(self, task: Task) -> None:
        self._inner, self._total = self._make(task), task.total
        self._trainable = trainable(self._groups)
