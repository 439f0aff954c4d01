"""`fit`'s stepper: the solver for heads where that is proved to apply, and otherwise batches."""

from typing import NamedTuple

from torch_alas.core.messages import Warner
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.records import saved
from torch_alas.data.task import Task
from torch_alas.heads.detection import find_head
from torch_alas.heads.holding import hold
from torch_alas.step.take import Groups
from torch_alas.training.batches import BatchState, BatchStepper
from torch_alas.training.head import HeadRun, HeadStepper, is_for_head_solver
from torch_alas.training.hints import Hints, find_hints
from torch_alas.training.interface import Progress, Stepper


@saved
class ModelState(NamedTuple):
    """The steps are a head's until there are ``batches``.

    Attributes:
        trainable: Each parameter's ``requires_grad``. If a callback changes one, all starts afresh.
        is_whole: Any batches begin with all the rows, as the weights are already near the optimum.
        reason: Why the last step was the last, if it was.
    """

    trainable: tuple[bool, ...] = ()
    hints: Hints = Hints()
    head: HeadRun | None = None
    batches: BatchState | None = None
    is_whole: bool = False
    reason: str = ""


class ModelStepper(Stepper[ModelState]):
    """A caller that has already found the head passes its stepper. A head's rows ``are_fixed``."""

    def __init__(
        self,
        task: Task,
        groups: Groups,
        warner: Warner,
        head: HeadStepper | None = None,
        are_fixed: bool = True,
    ) -> None:
        self._are_fixed = are_fixed
        self._task, self._groups, self._warner, self._head = task, groups, warner, head

    def start(self) -> ModelState:
        return ModelState()

    def verdict(self, state: ModelState) -> str:
        return state.reason if state.trainable == trainable(self._groups) else ""

    def step(self, state: ModelState) -> tuple[Progress, ModelState]:
        if state.trainable != trainable(self._groups):
            state = self._planned()
        elif state.head and not state.batches and not self._head:  # The run has been loaded.
            self._head = self._find_head()
        if state.head and not state.batches and self._head:
            progress, head = self._head.step(state.head, self._groups)
            state = state._replace(head=head)
            if progress is not None:
                return progress, state._replace(reason=progress.reason)
        self._head = None  # The plain computation has the last word, and needs no stored features.
        stepper = BatchStepper(self._task, self._groups, self._warner, state.hints)
        progress, batches = stepper.step(state.batches or stepper.start(state.is_whole))
        return progress, state._replace(batches=batches, reason=progress.reason)

    def _planned(self) -> ModelState:
        hints = self._task.team.first(find_hints(self._task, FlatParameters(self._groups).tensors))
        is_suited = self._are_fixed and is_for_head_solver(self._groups, self._task, hints)
        self._head = self._find_head() if is_suited else None
        head = HeadRun() if self._head else None
        return ModelState(trainable(self._groups), hints, head, is_whole=head is not None)

    def _find_head(self) -> HeadStepper | None:
        parameters = FlatParameters(self._groups)
        head = find_head(self._task, parameters)
        held = head and hold(head, parameters)
        return HeadStepper(head, held, self._groups, self._warner) if head and held else None


def trainable(groups: Groups) -> tuple[bool, ...]:
    return tuple(p.requires_grad for group in groups for p in group["params"])
