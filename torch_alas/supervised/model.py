"""The steps that end at an optimum: a head's solver, or Newton's on batches that grow."""

from typing import NamedTuple

from torch_alas.core.messages import Warner
from torch_alas.core.records import saved
from torch_alas.engine.step.take import Groups
from torch_alas.run.interface import Progress, Stepper
from torch_alas.supervised.batches import BatchState, BatchStepper
from torch_alas.supervised.data.task import Task
from torch_alas.supervised.head import HeadRun, HeadStepper
from torch_alas.supervised.hints import Hints


@saved
class ModelState(NamedTuple):
    """The state of a run that ends at an optimum. Its steps are a head's until it has ``batches``.

    Attributes:
        is_whole: Any batches begin with all the rows, as the weights are already near the optimum.
        reason: Why the last step was the last, if it was.
    """

    hints: Hints = Hints()
    head: HeadRun | None = None
    batches: BatchState | None = None
    is_whole: bool = False
    reason: str = ""


class ModelStepper(Stepper[ModelState]):
    """The steps of a ``head``'s solver, or steps on batches if there is none or it gives up."""

    def __init__(
        self, task: Task, groups: Groups, warner: Warner, hints: Hints, head: HeadStepper | None
    ) -> None:
        self._task = task
        self._groups = groups
        self._warner = warner
        self._hints = hints
        self._head = head

    def start(self) -> ModelState:
        head = HeadRun() if self._head else None
        return ModelState(self._hints, head, is_whole=head is not None)

    def verdict(self, state: ModelState) -> str:
        return state.reason

    def step(self, state: ModelState) -> tuple[Progress, ModelState]:
        if state.head and not state.batches and self._head:
            progress, head = self._head.step(state.head, self._groups)
            state = state._replace(head=head)
            if progress is not None:
                return progress, state._replace(reason=progress.reason)
        self._head = None  # The plain computation has the last word, and needs no stored features.
        stepper = BatchStepper(self._task, self._groups, self._warner, state.hints)
        progress, batches = stepper.step(state.batches or stepper.start(state.is_whole))
        return progress, state._replace(batches=batches, reason=progress.reason)
